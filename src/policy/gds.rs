//! GreedyDual-Size (Cao and Irani). An object's priority is `inflation + cost / size`, renewed by each hit.
//! The lowest goes first and its priority becomes the inflation, which ages all the others at once.

use serde::{Deserialize, Serialize};

use super::parts::bins::Bins;
use super::saved::Label;
use super::{Evictions, Mark, Object, Policy, Timings};
use crate::config::Cost;

#[derive(Serialize, Deserialize)]
pub(super) struct Gds {
    label: Label,
    cost: Cost,
    bins: Bins,
    inflation: f64,
}

impl Gds {
    pub(super) fn new(label: Label, cost: Cost) -> Self {
        Self { label, cost, bins: Bins::default(), inflation: 0.0 }
    }

    fn make_room(&mut self, spare_bytes: u64) {
        self.inflation = self.bins.make_room(spare_bytes).unwrap_or(self.inflation);
    }
}

impl Policy for Gds {
    fn insert(&mut self, object: &Object, _timings: &Timings) -> Mark {
        self.hit(object, Mark::EVICTED)
    }

    fn hit(&mut self, object: &Object, mark: Mark) -> Mark {
        self.bins.leave(mark, object.size_bytes);
        if !self.bins.fits(object.size_bytes) {
            return Mark::EVICTED;
        }
        self.make_room(object.size_bytes);
        self.bins.join_above(self.inflation, self.cost.per_byte(object), object.size_bytes, 1)
    }

    fn holds(&self, _object: &Object, mark: Mark) -> bool {
        self.bins.slot_of(mark).is_some()
    }

    fn worth(&self, _object: &Object, mark: Mark) -> Option<f32> {
        self.bins.worth(mark)
    }

    fn remove(&mut self, object: &Object, mark: Mark) {
        self.bins.leave(mark, object.size_bytes);
    }

    fn set_capacity(&mut self, capacity_bytes: u64) {
        self.bins.set_capacity(capacity_bytes);
        self.make_room(0);
    }

    fn used_bytes(&self) -> u64 {
        self.bins.used_bytes()
    }

    fn take_evictions(&mut self) -> Evictions {
        self.bins.take_evictions()
    }

    fn memory_bytes(&self) -> usize {
        self.bins.memory_bytes()
    }

    fn save(&self) -> Vec<u8> {
        self.label.save(self)
    }
}
