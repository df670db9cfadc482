//! One shard, as its own thread sees it.

use std::rc::Rc;
use std::time::Duration;

use super::Parts;
use super::accept::Acceptors;
use crate::cache::Cache;
use crate::io;
use crate::observe::Shard;
use crate::proxy::Proxy;

const TIDY_EVERY: Duration = Duration::from_millis(500);

pub(crate) struct Worker {
    pub(crate) proxy: Rc<Proxy>,
    acceptors: Rc<Acceptors>,
}

impl Worker {
    pub(super) fn start(number: usize, parts: Parts) -> Rc<Self> {
        let Parts { cache, proxy, resolver, snapshot, log } = parts;
        let proxy = Proxy::new(
            proxy,
            Shard::numbered(number),
            Cache::attach(cache, number),
            resolver,
            snapshot,
            log.attach(),
        );
        io::spawn(tidy(proxy.clone()));
        Rc::new(Self { acceptors: Acceptors::new(proxy.clone()), proxy })
    }

    /// Accepts on `sockets`, which are listening and in the order of the settings.
    pub(crate) fn accept(&self, sockets: Vec<socket2::Socket>) -> io::Result<()> {
        sockets.into_iter().enumerate().try_for_each(|(index, socket)| self.acceptors.start(index, socket))
    }

    /// Takes no more connections, and closes those it has as they fall idle.
    pub(crate) async fn stop_accepting(&self) {
        self.acceptors.stop().await;
        self.proxy.begin_drain();
    }

    /// Waits for the responses under way, for at most `timeouts.drain`.
    pub(crate) async fn drain(&self) {
        io::timeout(self.proxy.snapshot().timeouts.drain, self.proxy.drained()).await;
    }

    /// Returns when all shards have called it and everything stored is durable.
    pub(crate) async fn close_store(&self) {
        self.proxy.cache.store().close().await;
    }
}

async fn tidy(proxy: Rc<Proxy>) {
    loop {
        io::sleep(TIDY_EVERY).await;
        proxy.upstream.close_idle(proxy.snapshot().timeouts.origin_idle);
        proxy.cache.tidy();
    }
}
