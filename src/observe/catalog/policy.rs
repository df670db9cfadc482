//! Metrics of the admission filter and the eviction policy.

use super::metrics;

metrics! {
    in Policy;
}
