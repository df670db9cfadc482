//! A request's own copy of what it needs, so that its fetch can outlive its client.

use std::rc::Rc;

use bytes::Bytes;

use super::{Proxy, Snapshot};
use crate::cache::prefetch::Prefetches;
use crate::cache::{Admission, Cache, Entry};
use crate::freshness::{Options, Validators};
use crate::http::{Fields, Request};
use crate::io;
use crate::observe::catalog::proxy::{COST_PAID, ORIGIN_BYTES, PHASE_SECONDS, Phase, SERVICE_ORIGIN_BYTES};
use crate::policy::{Object, Timings};
use crate::rules::{Route, Target};
use crate::upstream::Failure;

pub(super) struct Job {
    pub(super) proxy: Rc<Proxy>,
    pub(super) snapshot: Rc<Snapshot>,
    pub(super) route: Route,
    pub(super) target: Target,
    head: Bytes,
}

impl Job {
    pub(super) fn new(
        proxy: Rc<Proxy>,
        snapshot: Rc<Snapshot>,
        route: Route,
        target: Target,
        head: Bytes,
    ) -> Rc<Self> {
        proxy.jobs.update(|jobs| jobs + 1);
        Rc::new(Self { proxy, snapshot, route, target, head })
    }

    pub(super) fn request(&self) -> Result<Request<'_>, Failure> {
        Request::reparse(&self.head).ok_or(Failure::Protocol("cannot be asked with this request"))
    }

    pub(super) fn cache(&self) -> &Cache {
        &self.proxy.cache
    }

    pub(super) fn freshness_options(&self) -> Options {
        let Route { lifetimes, .. } = self.route;
        Options { cdn: self.route.is_cdn(), replay_set_cookie: self.snapshot.replay_set_cookie, lifetimes }
    }

    pub(super) fn validators<'f>(&self, fields: Fields<'f>) -> Validators<'f> {
        Validators::of(fields).ignoring_etag(self.route.ignore_etag)
    }

    /// By a strong validator or, where the operator has ETags ignored, by length and any date.
    pub(super) fn tells_versions_apart(&self, entry: &Entry) -> bool {
        self.route.ignore_etag || self.validators(entry.fields()).strong().is_some()
    }

    /// Whether a later response can be shown to hold the same bytes, so that chunks may be fetched again.
    pub(super) fn can_refetch(&self, entry: &Entry) -> bool {
        let proof = |chunks: &crate::cache::Chunks| {
            chunks.total_bytes.is_some() && (!chunks.digests.is_empty() || self.tells_versions_apart(entry))
        };
        entry.status == 200 && entry.chunks().is_some_and(proof)
    }

    /// `readers` are waiting for it already, and a second one shows that it is in demand.
    pub(super) fn admission(&self, timings: Timings, readers: usize) -> Admission {
        let is_wanted =
            self.route.skip_filter || readers >= 2 || Prefetches::is_warming(Fields::new(&self.head));
        Admission { timings, filtered: !is_wanted }
    }

    pub(super) fn count_received(&self, bytes: usize) {
        ORIGIN_BYTES.add(bytes as u64);
        SERVICE_ORIGIN_BYTES.add(self.route.service, bytes as u64);
    }

    /// Counts body bytes from the origin, and waits as long as the cap on upstream bandwidth asks.
    pub(super) async fn received(&self, bytes: usize) {
        self.count_received(bytes);
        let wait = self.snapshot.rules.traffic().pace_upstream(bytes, io::now());
        if !wait.is_zero() {
            io::sleep(wait).await;
        }
    }

    /// Counts a fetch that has ended.
    pub(super) fn fetched(&self, bytes: u64, timings: &Timings) {
        PHASE_SECONDS.observe(Phase::Transfer, std::time::Duration::from_micros(timings.transfer_us.into()));
        COST_PAID.add(self.proxy.shared.cost.of(&Object::new(0, bytes, timings.latency_us())));
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.proxy.jobs.update(|jobs| jobs - 1);
        self.proxy.note_work_ended();
    }
}

/// The time from `start` to now, for `Timings`.
pub(super) fn micros_since(start: std::time::Instant) -> u32 {
    (io::precise_now() - start).as_micros().try_into().unwrap_or(u32::MAX)
}
