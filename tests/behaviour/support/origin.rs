//! An origin on loopback that does what the test scripts, and remembers what it was asked.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::message::{Body, Uninterrupted};
use super::reply::Afterwards;
use super::{Head, Reply, eventually};

/// How an origin answers: a [`Reply`], an `Object`, or a closure `|seen: &Seen| -> Reply`.
pub(crate) trait Behaviour: Send + Sync + 'static {
    fn reply(&self, seen: &Seen) -> Reply;
}

impl<F: Fn(&Seen) -> Reply + Send + Sync + 'static> Behaviour for F {
    fn reply(&self, seen: &Seen) -> Reply {
        self(seen)
    }
}

/// One reply for each request, and the last one from then on.
pub(crate) fn in_turn<const COUNT: usize>(replies: [Reply; COUNT]) -> impl Behaviour {
    let turn = AtomicUsize::new(0);
    move |_: &Seen| replies[turn.fetch_add(1, Ordering::SeqCst).min(COUNT - 1)].clone()
}

/// A complete request as the origin saw it. It derefs to its [`Head`].
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub(crate) head: Head,
    pub(crate) body: Vec<u8>,
    pub(crate) trailers: Head,
    /// How many requests came before this one.
    pub(crate) number: usize,
    /// The same for requests that shared a connection.
    pub(crate) peer: SocketAddr,
}

impl Seen {
    pub(crate) fn method(&self) -> &str {
        self.word(0)
    }

    pub(crate) fn target(&self) -> &str {
        self.word(1)
    }

    /// The single range asked of an object of `length` bytes. It may pass the end.
    pub(crate) fn range(&self, length: u64) -> Option<Range<u64>> {
        match self.field("Range")?.strip_prefix("bytes=")?.split_once('-')? {
            ("", suffix) => Some(length.saturating_sub(suffix.parse().ok()?)..length),
            (first, "") => Some(first.parse().ok()?..length),
            (first, last) => Some(first.parse().ok()?..last.parse::<u64>().ok()?.saturating_add(1)),
        }
    }
}

impl Deref for Seen {
    type Target = Head;

    fn deref(&self) -> &Head {
        &self.head
    }
}

pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    listener: TcpListener,
    behaviour: Mutex<Arc<dyn Behaviour>>,
    seen: Mutex<Vec<Seen>>,
    connections: Mutex<Vec<Arc<TcpStream>>>,
    sent_bytes: AtomicU64,
    stopped: AtomicBool,
}

impl Origin {
    pub(crate) fn start(behaviour: impl Behaviour) -> Self {
        Self::start_on("127.0.0.1:0", behaviour)
    }

    pub(crate) fn start_on(address: &str, behaviour: impl Behaviour) -> Self {
        let listener = TcpListener::bind(address).expect("the origin can listen");
        socket2::SockRef::from(&listener).listen(4096).unwrap();
        let address = listener.local_addr().unwrap();
        let shared = Arc::new(Shared {
            listener,
            behaviour: Mutex::new(Arc::new(behaviour)),
            seen: Mutex::default(),
            connections: Mutex::default(),
            sent_bytes: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
        });
        std::thread::spawn({
            let shared = shared.clone();
            move || shared.accept()
        });
        Self { address, shared }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// Answers later requests this way.
    pub(crate) fn switch_to(&self, behaviour: impl Behaviour) {
        *self.shared.behaviour.lock() = Arc::new(behaviour);
    }

    pub(crate) fn requests(&self) -> Vec<Seen> {
        self.shared.seen.lock().clone()
    }

    pub(crate) fn request_count(&self) -> usize {
        self.shared.seen.lock().len()
    }

    #[track_caller]
    pub(crate) fn last_request(&self) -> Seen {
        self.shared.seen.lock().last().expect("the origin was asked something").clone()
    }

    #[track_caller]
    pub(crate) fn await_requests(&self, count: usize) {
        eventually(&format!("the origin has seen {count} requests"), || self.request_count() >= count);
    }

    /// Bytes of bodies handed to the kernel so far.
    pub(crate) fn sent_bytes(&self) -> u64 {
        self.shared.sent_bytes.load(Ordering::SeqCst)
    }

    pub(crate) fn open_connections(&self) -> usize {
        self.shared.connections.lock().len()
    }

    /// Closes every connection, and goes on accepting new ones.
    pub(crate) fn close_connections(&self) {
        for connection in self.shared.connections.lock().iter() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    /// From now on closes each connection unanswered. The port stays taken, so no other test gets it.
    pub(crate) fn stop(&self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        self.close_connections();
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
        // On Linux this wakes the thread that waits in `accept`.
        let _ = socket2::SockRef::from(&self.shared.listener).shutdown(Shutdown::Both);
    }
}

impl Shared {
    fn accept(self: Arc<Self>) {
        while let Ok((socket, peer)) = self.listener.accept() {
            let (shared, socket) = (self.clone(), Arc::new(socket));
            self.connections.lock().push(socket.clone());
            std::thread::spawn(move || {
                // An error only means that the proxy has gone away.
                let _ = shared.converse(&socket, peer);
                shared.connections.lock().retain(|other| !Arc::ptr_eq(other, &socket));
            });
        }
    }

    fn converse(&self, mut socket: &TcpStream, peer: SocketAddr) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let mut input = BufReader::new(Uninterrupted(socket.try_clone()?));
        while !self.stopped.load(Ordering::SeqCst) {
            let head = Head::read(&mut input)?;
            if head.field("Expect").is_some_and(|value| value.eq_ignore_ascii_case("100-continue")) {
                socket.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
            }
            let (mut reader, mut body) = (Body::announced_by(&head, Some(0)), Vec::new());
            reader.read_to_end(&mut input, &mut body)?;
            // Chosen before the request shows, so that a test may switch as soon as it has seen it.
            let behaviour = self.behaviour.lock().clone();
            let seen = self.record(Seen { head, body, trailers: reader.trailers, number: 0, peer });
            match behaviour.reply(&seen).send(socket, seen.method(), &self.sent_bytes)? {
                Afterwards::KeepAlive => {}
                Afterwards::Close => break,
                Afterwards::Echo => return io::copy(&mut input, &mut socket).map(drop),
            }
        }
        Ok(())
    }

    fn record(&self, mut seen: Seen) -> Seen {
        let mut all = self.seen.lock();
        seen.number = all.len();
        all.push(seen.clone());
        seen
    }
}
