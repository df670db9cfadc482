//! Metrics of the poller, prefetching, parents and siblings.

use super::metrics;

metrics! {
    in Cluster;
}
