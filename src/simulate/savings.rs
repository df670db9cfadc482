//! The measures of a cache: what share of the requests, the bytes and the cost it spared the origin.

use serde::Serialize;

use super::trace::{Request, Trace};
use crate::config::Cost;
use crate::policy::Object;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sums {
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
    pub(crate) cost: f64,
}

/// Each from 0 to 1.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Ratios {
    pub(crate) hit_ratio: f64,
    pub(crate) byte_hit_ratio: f64,
    /// Equation 1 of the CERA paper.
    pub(crate) cost_reduction_ratio: f64,
}

impl Ratios {
    pub(crate) fn all(self) -> [f64; 3] {
        [self.hit_ratio, self.byte_hit_ratio, self.cost_reduction_ratio]
    }
}

impl Sums {
    pub(crate) fn of<'trace>(requests: impl IntoIterator<Item = &'trace Request>, cost: Cost) -> Self {
        let mut sums = Self::default();
        requests.into_iter().for_each(|request| sums.add(request, request.size_bytes, cost));
        sums
    }

    /// The hits of a cache that never evicts: every request but an object's first.
    pub(crate) fn ceiling(trace: &Trace, cost: Cost) -> Self {
        let mut seen = vec![false; trace.objects.len()];
        Self::of(
            trace
                .requests
                .iter()
                .filter(|request| std::mem::replace(&mut seen[request.object as usize], true)),
            cost,
        )
    }

    /// Counts `bytes` of a request. A part has its share of the cost, but is no hit.
    pub(crate) fn add(&mut self, request: &Request, bytes: u64, cost: Cost) {
        let whole_cost = cost.of(&Object::new(0, request.size_bytes, request.latency_us));
        self.bytes += bytes;
        if bytes == request.size_bytes {
            self.requests += 1;
            self.cost += whole_cost;
        } else if cost != Cost::Hits {
            self.cost += whole_cost * bytes as f64 / request.size_bytes as f64;
        }
    }

    pub(crate) fn over(self, all: Self) -> Ratios {
        let share = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 0.0 };
        Ratios {
            hit_ratio: share(self.requests as f64, all.requests as f64),
            byte_hit_ratio: share(self.bytes as f64, all.bytes as f64),
            cost_reduction_ratio: share(self.cost, all.cost),
        }
    }
}
