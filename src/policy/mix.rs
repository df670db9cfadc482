//! MIX (Niclausse, Liu and Nain). The lowest of
//!
//! ```text
//! latency^0.1 × requests / (time since last use × size)
//! ```
//!
//! goes first, with time counted in requests. The inverse of that grows steadily with time, so a kinetic
//! tournament finds the victim without a scan.

use serde::{Deserialize, Serialize};

use super::parts::tournament::{Line, Tournament};
use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put};
use super::{Object, Timings};

const LATENCY_EXPONENT: f64 = 0.1;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Mix {
    staleness: Tournament,
    requests: Vec<u32>,
    now: u64,
    /// A running mean of the victims' scores.
    usual_victim: f64,
}

impl Mix {
    fn restart(&mut self, slot: Slot, object: &Object) {
        let latency = f64::from(object.latency_us.max(1)).powf(LATENCY_EXPONENT);
        let rate = object.size() / (latency * f64::from(self.requests[slot as usize]));
        self.staleness.set(slot, Line { start: self.now, rate });
    }
}

impl Order for Mix {
    fn accepts(&mut self, _object: &Object) -> bool {
        self.now += 1;
        true
    }

    fn add(&mut self, slot: Slot, object: &Object, _timings: &Timings) {
        put(&mut self.requests, slot, 1);
        self.restart(slot, object);
    }

    fn touch(&mut self, slot: Slot, object: &Object) {
        self.now += 1;
        let requests = &mut self.requests[slot as usize];
        *requests = requests.saturating_add(1);
        self.restart(slot, object);
    }

    fn evict(&mut self) -> Option<Slot> {
        let victim = self.staleness.highest(self.now)?;
        self.usual_victim += (self.staleness.score(victim, self.now) - self.usual_victim) / 16.0;
        self.staleness.remove(victim);
        Some(victim)
    }

    fn forget(&mut self, slot: Slot) {
        self.staleness.remove(slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        (1.0 - self.staleness.score(slot, self.now) / self.usual_victim.max(1.0)) as f32
    }

    fn memory_bytes(&self) -> usize {
        self.staleness.memory_bytes() + array_bytes(&self.requests)
    }
}
