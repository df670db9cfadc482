//! Metrics of the request path.

use super::{labels, metrics};
use crate::observe::{Service, Shard};

labels! {
    /// How a request was answered.
    enum Outcome as "result" {
        /// From the cache, with no word to the origin.
        Hit = "hit",
        /// From the origin, wholly or in part, and worth offering to the store.
        Miss = "miss",
        /// From a fetch that another request had begun.
        Collapsed = "collapsed",
        /// From the cache, after the origin confirmed it.
        Verify = "verify",
        /// From the cache past its lifetime, as stale-while-revalidate or stale-if-error allow.
        Stale = "stale",
        /// From the origin, and not cacheable.
        Pass = "pass",
        /// Refused by an access rule or a block list.
        Denied = "denied",
        /// A bad request, or an origin that failed.
        Error = "error",
        Tunnel = "tunnel",
        /// Answered by the cache itself: PURGE, the PAC file, the heartbeat.
        Local = "local",
    }

    /// A step in the life of a request.
    enum Phase as "phase" {
        Lookup = "lookup",
        Disk = "disk",
        Dns = "dns",
        Request = "request",
        Access = "access",
        Transfer = "transfer",
        Send = "send",
    }

    enum Tier as "tier" {
        Ram = "ram",
        Disk = "disk",
    }
}

metrics! {
    in Proxy;

    /// Requests answered.
    REQUESTS: Counter<Outcome> = "requests_total";
    /// Requests that wait for a disk, an origin or another request's fetch, or are being sent from one.
    REQUESTS_IN_PROGRESS: Gauge = "requests_in_progress";
    /// Body bytes sent to clients. The cached part of a miss counts as `hit`.
    SERVED_BYTES: Counter<Outcome> = "served_bytes_total";
    /// Body bytes received from origins and parents.
    ORIGIN_BYTES: Counter = "origin_bytes_total";
    /// Body bytes sent to clients that no origin had to send for them: hits, the cached part of a partial hit,
    /// and what a client read from another's fetch.
    SAVED_BYTES: Counter = "saved_bytes_total";
    /// Waiting that hits spared clients: for each, the time its own fetch once took.
    SAVED_SECONDS: FloatCounter = "saved_seconds_total";
    /// Cost of the fetches that hits avoided, in the unit of the `cost` setting.
    COST_SAVED: FloatCounter = "cost_saved_total";
    /// Cost of the fetches that were made, in the unit of the `cost` setting.
    COST_PAID: FloatCounter = "cost_paid_total";
    /// Time in each phase: `lookup` in RAM and the index, `disk` read, `dns`, `request` (connect and send),
    /// `access` (wait for the first byte), `transfer` from the origin, and `send` to the client.
    PHASE_SECONDS: Histogram<Phase> = "phase_seconds";
    /// Hits, by where the object was found.
    HITS: Counter<Tier> = "hits_total";
    /// Bytes held by the RAM tier.
    RAM_BYTES: Gauge = "ram_bytes";

    /// Requests answered, by service.
    SERVICE_REQUESTS: Counter<Service> = "service_requests_total";
    /// Body bytes sent to clients, by service.
    SERVICE_SERVED_BYTES: Counter<Service> = "service_served_bytes_total";
    /// Body bytes sent to clients that no origin had to send for them, by service.
    SERVICE_SAVED_BYTES: Counter<Service> = "service_saved_bytes_total";
    /// Body bytes received from origins and parents, by service.
    SERVICE_ORIGIN_BYTES: Counter<Service> = "service_origin_bytes_total";

    /// Client connections that are open.
    CONNECTIONS: Gauge<Shard> = "connections";
    /// Client connections accepted.
    CONNECTIONS_ACCEPTED: Counter<Shard> = "connections_accepted_total";
    /// Client connections turned away because a limit was reached or descriptors ran out.
    CONNECTIONS_SHED: Counter = "connections_shed_total";
    /// Requests answered, by shard.
    SHARD_REQUESTS: Counter<Shard> = "shard_requests_total";
}
