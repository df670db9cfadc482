//! Metrics of the poller, prefetching, parents and siblings.

use super::{labels, metrics};
use crate::observe::Neighbour;

labels! {
    enum Direction as "direction" {
        Sent = "sent",
        Received = "received",
    }

    /// What one poll found.
    enum Finding as "result" {
        Unchanged = "unchanged",
        Changed = "changed",
        Failed = "failed",
        /// The destination rules forbid the origin's address.
        Refused = "refused",
    }

    /// Why an object was fetched before a client asked for it.
    enum Motive as "source" {
        Changed = "changed",
        Segment = "segment",
        Warm = "warm",
    }

    enum Reply as "result" {
        Answered = "answered",
        /// A sibling did not hold the object.
        Missed = "missed",
        Failed = "failed",
    }
}

metrics! {
    in Cluster;

    /// On a cache, 1 while its link to the poller is up and 0 while it is down. On a poller, the caches connected.
    POLLER_CONNECTED: Reading = "poller_connected";
    /// Hits on expired objects that needed no validation, because the poller vouched for them.
    VOUCHED_HITS: Counter = "poller_vouched_hits_total";
    /// Objects removed from the cache because the poller found them changed.
    INVALIDATIONS: Counter = "poller_invalidations_total";
    /// Objects on the polling list: a cache's own, or on a poller those of all its caches.
    WATCHED_OBJECTS: Reading = "poller_watched_objects";
    /// Objects on the polling list that the poller vouches for now.
    VOUCHED_OBJECTS: Reading = "poller_vouched_objects";
    /// Objects left off the polling list by a limit, a destination rule or a lifetime under the period.
    DECLINED: Counter = "poller_declined_total";
    /// Bytes of messages between cache and poller, before encryption.
    LINK_BYTES: Counter<Direction> = "poller_link_bytes_total";
    /// Conditional requests that the poller made.
    POLLS: Counter<Finding> = "poller_polls_total";
    /// Polls that are due and wait for their origin's rate limit.
    POLLS_WAITING: Reading = "poller_polls_waiting";
    /// Requests that the poller passed on as a parent.
    RELAYED: Counter = "poller_relayed_total";

    /// Body bytes fetched before any client asked for them.
    PREFETCHED_BYTES: Counter<Motive> = "prefetched_bytes_total";
    /// Prefetched bytes that a client then asked for.
    PREFETCH_USED_BYTES: Counter<Motive> = "prefetch_used_bytes_total";
    /// Prefetches given up because too many were waiting.
    PREFETCH_DROPPED: Counter<Motive> = "prefetch_dropped_total";

    /// 1 unless the last request to this parent or sibling failed.
    PEER_UP: Reading<Neighbour> = "peer_up";
    /// Requests to parents and siblings.
    PEER_REQUESTS: Counter<(Neighbour, Reply)> = "peer_requests_total";
}
