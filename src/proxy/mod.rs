//! The life of a request. `connection` reads it and answers a RAM hit on the spot; everything else
//! goes through the named steps of `steps`.

mod backlog;
mod body;
mod budget;
mod cluster;
mod connect;
mod connection;
mod download;
mod errand;
mod fetch;
mod hit;
pub(crate) mod ingress;
mod job;
mod neighbours;
mod origin;
mod pass;
mod plan;
mod problem;
mod reply;
mod rescue;
mod responder;
mod revalidate;
mod snapshot;
mod source;
mod steps;
mod streaks;
mod tally;
mod tunnel;
mod upload;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

pub(crate) use cluster::Cluster;
pub(crate) use connection::{serve, turn_away};
use slab::Slab;
pub(crate) use snapshot::Snapshot;

use crate::cache::Cache;
use crate::config::Cost;
use crate::http::report::Identity;
use crate::io::Signal;
use crate::observe::{AccessLog, Shard};
use crate::upstream::{Upstream, dns};

/// What the proxies of all shards share, for as long as the process runs.
pub(crate) struct Shared {
    identity: Identity,
    cost: Cost,
    cluster: Arc<Cluster>,
    connections: budget::Connections,
    /// Chunk buffers that downloads are filling.
    downloading: budget::Memory,
    /// Chunks read from disk that clients are being sent.
    sending: budget::Memory,
}

impl Shared {
    /// `name` must differ between any two caches that a request may pass, or they see a loop.
    pub(crate) fn new(name: &str, cost: Cost, cluster: Arc<Cluster>) -> Arc<Self> {
        let (connections, downloading, sending) = Default::default();
        Arc::new(Self { identity: Identity::new(name), cost, cluster, connections, downloading, sending })
    }
}

/// One shard's proxy.
pub(crate) struct Proxy {
    shared: Arc<Shared>,
    shard: Shard,
    pub(crate) cache: Cache,
    pub(crate) upstream: Upstream,
    snapshot: RefCell<Rc<Snapshot>>,
    log: Option<RefCell<AccessLog>>,
    draining: Cell<bool>,
    /// The task of each open connection.
    connections: RefCell<Slab<Waker>>,
    /// Requests past the fast path, and the fetches that outlive them.
    jobs: Cell<usize>,
    work_ended: Signal,
    streaks: streaks::Streaks,
}

impl Proxy {
    pub(crate) fn new(
        shared: Arc<Shared>,
        shard: Shard,
        cache: Cache,
        resolver: dns::Resolver,
        snapshot: Snapshot,
        log: Option<AccessLog>,
    ) -> Rc<Self> {
        let (upstream, snapshot, log) =
            (Upstream::new(resolver), RefCell::new(Rc::new(snapshot)), log.map(RefCell::new));
        let (draining, connections, jobs, work_ended, streaks) = Default::default();
        Rc::new(Self {
            shared,
            shard,
            cache,
            upstream,
            snapshot,
            log,
            draining,
            connections,
            jobs,
            work_ended,
            streaks,
        })
    }

    pub(crate) fn snapshot(&self) -> Rc<Snapshot> {
        self.snapshot.borrow().clone()
    }

    /// Requests under way finish by the rules they began with.
    pub(crate) fn reload(&self, snapshot: Snapshot) {
        self.snapshot.replace(Rc::new(snapshot));
    }

    /// From now on each connection closes after its current or next response, or soon if it is idle.
    pub(crate) fn begin_drain(&self) {
        self.draining.set(true);
        self.connections.borrow().iter().for_each(|(_, task)| task.wake_by_ref());
    }

    /// Waits until no connection is open and every finished fetch has reached the store.
    pub(crate) async fn drained(&self) {
        self.work_ended
            .until(|| (self.connections.borrow().is_empty() && self.jobs.get() == 0).then_some(()))
            .await
    }

    fn note_work_ended(&self) {
        if self.draining.get() {
            self.work_ended.notify();
        }
    }
}
