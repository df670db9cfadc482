//! A shard's accept loops.

use std::cell::Cell;
use std::fs::File;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::select;

use crate::io::{self, Listener, Signal};
use crate::proxy::{self, Proxy};

/// The pause after an accept has failed, which it would do again at once.
const BACK_OFF: Duration = Duration::from_millis(20);
const MOST_TURNED_AWAY_AT_ONCE: usize = 256;

/// Shards that have given up their spare descriptor. Any other shard may be handed it for a new
/// connection, so until it is back, none is kept.
static SPARES_MISSING: AtomicUsize = AtomicUsize::new(0);

struct SpareMissing;

impl SpareMissing {
    fn give_up(spare: File) -> Self {
        SPARES_MISSING.fetch_add(1, SeqCst);
        drop(spare);
        Self
    }
}

impl Drop for SpareMissing {
    fn drop(&mut self) {
        SPARES_MISSING.fetch_sub(1, SeqCst);
    }
}

pub(super) struct Acceptors {
    proxy: Rc<Proxy>,
    /// Given up when descriptors run out, so that waiting clients can be told and do not hang.
    spare: Cell<Option<File>>,
    stopping: Cell<bool>,
    running: Cell<usize>,
    changed: Signal,
}

fn spare() -> Option<File> {
    File::open("/").ok()
}

impl Acceptors {
    pub(super) fn new(proxy: Rc<Proxy>) -> Rc<Self> {
        let (stopping, running, changed) = Default::default();
        Rc::new(Self { proxy, spare: Cell::new(spare()), stopping, running, changed })
    }

    pub(super) fn start(self: &Rc<Self>, index: usize, socket: socket2::Socket) -> io::Result<()> {
        let (this, mut listener) = (self.clone(), Listener::new(socket)?);
        self.running.update(|running| running + 1);
        io::spawn(async move {
            select(
                pin!(this.accept(&mut listener, index)),
                pin!(this.changed.until(|| this.stopping.get().then_some(()))),
            )
            .await;
            for socket in listener.close().await {
                io::spawn(proxy::serve(this.proxy.clone(), socket, index));
            }
            // The last connections list themselves before a drain can look.
            io::yield_now().await;
            this.running.update(|running| running - 1);
            this.changed.notify();
        });
        Ok(())
    }

    pub(super) async fn stop(&self) {
        self.stopping.set(true);
        self.changed.notify();
        self.changed.until(|| (self.running.get() == 0).then_some(())).await;
    }

    async fn accept(&self, listener: &mut Listener, index: usize) {
        loop {
            match listener.accept().await {
                Ok(socket) if SPARES_MISSING.load(SeqCst) > 0 => proxy::turn_away(&socket),
                Ok(socket) => io::spawn(proxy::serve(self.proxy.clone(), socket, index)),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                        self.shed(listener).await;
                    }
                    io::sleep(BACK_OFF).await;
                }
            }
        }
    }

    async fn shed(&self, listener: &Listener) {
        self.proxy.upstream.close_idle(Duration::ZERO);
        let Some(_missing) = self.spare.take().map(SpareMissing::give_up) else { return };
        let waiting = std::iter::from_fn(|| listener.socket().accept().ok());
        waiting.take(MOST_TURNED_AWAY_AT_ONCE).for_each(|(socket, _)| proxy::turn_away(&socket));
        loop {
            match spare() {
                None => io::sleep(BACK_OFF).await,
                regained => return self.spare.set(regained),
            }
        }
    }
}
