//! What became of a request, for the metrics and the access log.

use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;

use super::Proxy;
use crate::http::{Request, Version};
use crate::io;
use crate::observe::catalog::proxy::{self as metrics, Outcome, Tier};
use crate::observe::{self, Peer, Service, Tag};
use crate::policy::Object;

pub(super) struct Tally {
    pub(super) started: Instant,
    pub(super) outcome: Outcome,
    pub(super) tag: Tag,
    pub(super) service: Service,
    pub(super) peer: Peer,
    pub(super) status: u16,
    pub(super) head_bytes: u64,
    pub(super) body_bytes: u64,
    /// The part of `body_bytes` that no origin sent for this request.
    pub(super) saved_bytes: u64,
    /// How long the fetch took that this request was spared.
    pub(super) saved_us: u32,
    pub(super) aborted: bool,
    /// Kept only when there is a log.
    pub(super) response_fields: Bytes,
}

impl Tally {
    pub(super) fn new(started: Instant) -> Self {
        Self {
            started,
            outcome: Outcome::Local,
            tag: Tag::None,
            service: Service::OTHER,
            peer: Peer::None,
            status: 0,
            head_bytes: 0,
            body_bytes: 0,
            saved_bytes: 0,
            saved_us: 0,
            aborted: false,
            response_fields: Bytes::new(),
        }
    }

    pub(super) fn record(&self, proxy: &Proxy, client: IpAddr, request: Option<&Request<'_>>, url: &str) {
        self.count(proxy);
        let Some(log) = &proxy.log else { return };
        log.borrow_mut().log(&observe::Entry {
            finished_unix_ms: io::unix_ms(),
            elapsed: io::now() - self.started,
            client,
            method: request.map_or(b"", |request| request.method_name.as_bytes()),
            url: request.filter(|_| url.is_empty()).map_or(url, |request| request.target).as_bytes(),
            minor_version: request.map_or(1, |request| u8::from(request.version == Version::Http11)),
            request_fields: request.map_or(b"", |request| request.fields.lines()),
            response_fields: &self.response_fields,
            status: self.status,
            outcome: self.outcome,
            tag: self.tag,
            aborted: self.aborted,
            head_bytes: self.head_bytes,
            body_bytes: self.body_bytes,
            service: self.service,
            peer: self.peer,
        });
    }

    fn count(&self, proxy: &Proxy) {
        let cached_part = if self.outcome == Outcome::Miss { self.saved_bytes } else { 0 };
        metrics::SERVED_BYTES.add(self.outcome, self.body_bytes - cached_part);
        metrics::SERVED_BYTES.add(Outcome::Hit, cached_part);
        metrics::SERVICE_SERVED_BYTES.add(self.service, self.body_bytes);
        if self.outcome == Outcome::Hit {
            metrics::HITS.add(if self.tag == Tag::MemoryHit { Tier::Ram } else { Tier::Disk }, 1);
        }
        if self.saved_bytes > 0 {
            metrics::SAVED_BYTES.add(self.saved_bytes);
            metrics::SERVICE_SAVED_BYTES.add(self.service, self.saved_bytes);
            metrics::SAVED_SECONDS.add(f64::from(self.saved_us) * 1e-6);
            metrics::COST_SAVED.add(proxy.shared.cost.of(&Object::new(0, self.saved_bytes, self.saved_us)));
        }
        metrics::SERVICE_REQUESTS.add(self.service, 1);
        metrics::SHARD_REQUESTS.add(proxy.shard, 1);
        metrics::REQUESTS.add(self.outcome, 1);
    }
}
