//! Metrics of the ways in, the rules and name resolution.

use super::metrics;

metrics! {
    in Network;
}
