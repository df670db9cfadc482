//! Policies against their papers' examples, against plain models, and against what all must guarantee.

mod examples;
mod guarantees;
mod models;

use std::collections::BTreeMap;

use super::{Mark, Object, Policy, Timings, build};
use crate::config::{Cost, PolicyName, PolicySettings};

const THRESHOLD_BYTES: u64 = 60;

fn settings(policy: PolicyName, cost: Cost) -> PolicySettings {
    PolicySettings { policy, cost, lru_threshold_bytes: THRESHOLD_BYTES, ..PolicySettings::default() }
}

/// A policy with the index that a cache would keep for it.
struct Driven {
    policy: Box<dyn Policy>,
    index: BTreeMap<u64, (Object, Mark)>,
}

impl Driven {
    fn new(policy: PolicyName, cost: Cost, capacity_bytes: u64) -> Self {
        Self { policy: build(&settings(policy, cost), capacity_bytes), index: BTreeMap::new() }
    }

    /// Whether it was a hit.
    fn request(&mut self, object: Object) -> bool {
        let held = self.index.get(&object.key).filter(|(object, mark)| self.policy.holds(object, *mark));
        let (hit, mark) = match held {
            Some(&(_, mark)) => (true, self.policy.hit(&object, mark)),
            None => (false, self.policy.insert(&object, &Timings::whole(object.latency_us))),
        };
        self.index.insert(object.key, (object, mark));
        hit
    }

    fn remove(&mut self, key: u64) {
        if let Some((object, mark)) = self.index.remove(&key) {
            self.policy.remove(&object, mark);
        }
    }

    /// In order of key.
    fn held(&self) -> impl Iterator<Item = &Object> {
        self.index
            .values()
            .filter(|(object, mark)| self.policy.holds(object, *mark))
            .map(|(object, _)| object)
    }

    fn held_keys(&self) -> Vec<u64> {
        self.held().map(|object| object.key).collect()
    }
}

/// Requests for up to `keys` objects of up to 100 bytes, the low keys most often.
fn skewed_requests(seed: u64, keys: u64) -> impl Iterator<Item = Object> {
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let key = (random.f64().powi(3) * keys as f64) as u64;
        let mut traits = fastrand::Rng::with_seed(key ^ seed << 32);
        Object::new(key, traits.u64(1..=100), traits.u32(1_000..900_000))
    })
}
