//! Metrics of the admission filter and the eviction policy.

use super::metrics;

metrics! {
    in Policy;

    /// Objects that the policy gave up. They can still be served until their space is reclaimed.
    EVICTIONS: Counter = "policy_evictions_total";
    /// Bytes of the objects that the policy gave up.
    EVICTED_BYTES: Counter = "policy_evicted_bytes_total";
}
