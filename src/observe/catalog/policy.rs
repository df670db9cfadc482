//! Metrics of the admission filter and the eviction policy.

use super::{labels, metrics};
use crate::observe::Shard;

labels! {
    enum Verdict as "decision" {
        Admit = "admit",
        Refuse = "refuse",
    }

    enum Reason as "reason" {
        Rating = "rating",
        FreeSpace = "free-space",
        Off = "off",
    }

    /// What a weight of the filter multiplies.
    enum Term as "term" {
        Size = "size",
        Request = "request",
        Access = "access",
        Transfer = "transfer",
        FirstCost = "first-cost",
        SecondCost = "second-cost",
        LaterCost = "later-cost",
    }
}

metrics! {
    in Policy;

    /// Decisions of the admission filter, one for each object or chunk.
    FILTER_DECISIONS: Counter<(Verdict, Reason)> = "filter_decisions_total";
    /// Bytes that the filter kept from being written.
    FILTER_REFUSED_BYTES: Counter = "filter_refused_bytes_total";
    /// The weights of the filter's rating. `size` is for each byte. The weighted filter's `request`, `access`
    /// and `transfer` are for each millisecond. The adaptive filter's others multiply the cost of a miss, at
    /// an object's first, second or later one.
    FILTER_WEIGHT: Reading<(Shard, Term)> = "filter_weight";
    /// Objects that the policy gave up. They can still be served until their space is reclaimed.
    EVICTIONS: Counter = "policy_evictions_total";
    /// Bytes of the objects that the policy gave up.
    EVICTED_BYTES: Counter = "policy_evicted_bytes_total";
}
