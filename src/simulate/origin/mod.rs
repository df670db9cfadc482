//! An origin for load tests and replays: `/SIZE/ANYTHING` is `SIZE` cacheable bytes.

mod answer;
mod content;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::http::{HeadLimits, Request};
use crate::io::{self, Conn};
use answer::Answer;
pub(crate) use content::Content;

const BACKLOG: i32 = 4096;
const HEAD_LIMITS: HeadLimits = HeadLimits { head_bytes: 64 * 1024, fields: 256 };
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);
const SEND_TIMEOUT: Duration = Duration::from_secs(300);
const LINGER_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// Answers to pipelined requests are gathered up to this size. Larger bodies are sent without a copy.
const GATHER_BYTES: usize = 16 * 1024;

/// Hears the path and the body bytes of each answer before it is sent, and says how long to hold it back.
pub(crate) type Observer = Box<dyn Fn(&str, u64) -> Duration + Send + Sync>;

pub(crate) struct Origin {
    max_age: Duration,
    observer: Observer,
    requests: AtomicU64,
    body_bytes: AtomicU64,
    connections: AtomicU64,
}

#[derive(Debug, thiserror::Error)]
#[error("the origin cannot listen on {0}: {1}; choose a free port on an address of this machine")]
pub(crate) struct ListenError(SocketAddr, io::Error);

pub(crate) struct Running {
    pub(crate) address: SocketAddr,
    /// They end only if they fail to start.
    pub(crate) threads: Vec<JoinHandle<io::Result<()>>>,
}

impl Origin {
    pub(crate) fn new(max_age: Duration, observer: Observer) -> Self {
        let [requests, body_bytes, connections] = Default::default();
        Self { max_age, observer, requests, body_bytes, connections }
    }

    /// Serves until the process ends.
    pub(crate) fn start(self, address: SocketAddr, threads: usize) -> Result<Running, ListenError> {
        let origin = Arc::new(self);
        let start = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_tcp_nodelay(true)?;
            socket.bind(&address.into())?;
            socket.listen(BACKLOG)?;
            let spawn = |_| {
                let (origin, socket) = (Arc::clone(&origin), socket.try_clone()?);
                std::thread::Builder::new().name("origin".into()).spawn(move || origin.accept_on(socket))
            };
            let threads = (0..threads).map(spawn).collect::<io::Result<_>>()?;
            Ok(Running { address: socket.local_addr()?.as_socket().unwrap_or(address), threads })
        };
        start().map_err(|cause| ListenError(address, cause))
    }

    fn accept_on(self: Arc<Self>, socket: Socket) -> io::Result<()> {
        let runtime = io::Runtime::new(io::Backend::Uring(io::RingOptions::default()));
        runtime.or_else(|_| io::Runtime::new(io::Backend::Epoll))?.block_on(async {
            let mut listener = io::Listener::new(socket)?;
            loop {
                let Ok(socket) = listener.accept().await else {
                    io::sleep(ACCEPT_RETRY).await;
                    continue;
                };
                self.connections.fetch_add(1, Ordering::Relaxed);
                let (origin, mut conn) = (Arc::clone(&self), Conn::new(socket));
                io::spawn(async move {
                    if origin.converse(&mut conn).await.is_ok() {
                        conn.linger(LINGER_TIMEOUT).await;
                    }
                });
            }
        })
    }

    async fn converse(&self, conn: &mut Conn) -> io::Result<()> {
        loop {
            let (answer, head_bytes) = match Request::parse(conn.reader.input(), HEAD_LIMITS) {
                Ok(Some(request)) => (self.answer(&request, conn.writer.buffer()), request.head.len()),
                Err(bad) => (Answer::refusal(bad, conn.writer.buffer()), 0),
                Ok(None) => {
                    conn.writer.flush(SEND_TIMEOUT).await?;
                    if conn.reader.fill(IDLE_TIMEOUT).await? == 0 {
                        return Ok(());
                    }
                    continue;
                }
            };
            conn.reader.consume(head_bytes);
            if !answer.delay.is_zero() {
                io::sleep(answer.delay).await;
            }
            for piece in answer.body() {
                if conn.writer.buffered_bytes() + piece.len() <= GATHER_BYTES {
                    conn.writer.push(&piece);
                } else {
                    conn.writer.send(piece, SEND_TIMEOUT).await?;
                }
            }
            if !answer.keep_alive || conn.writer.buffered_bytes() > GATHER_BYTES {
                conn.writer.flush(SEND_TIMEOUT).await?;
            }
            if !answer.keep_alive {
                return Ok(());
            }
        }
    }
}
