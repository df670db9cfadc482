//! LRU-threshold (Abrams and others): LRU that never takes an object above a set size, even with room to spare.

use serde::{Deserialize, Serialize};

use super::lru::Lru;
use super::parts::Slot;
use super::parts::tracked::Order;
use super::{Object, Timings};

#[derive(Serialize, Deserialize)]
pub(super) struct LruThreshold {
    lru: Lru,
    threshold_bytes: u64,
}

impl LruThreshold {
    pub(super) fn new(threshold_bytes: u64) -> Self {
        Self { lru: Lru::default(), threshold_bytes }
    }
}

impl Order for LruThreshold {
    fn accepts(&mut self, object: &Object) -> bool {
        object.size_bytes <= self.threshold_bytes
    }

    fn add(&mut self, slot: Slot, object: &Object, timings: &Timings) {
        self.lru.add(slot, object, timings);
    }

    fn touch(&mut self, slot: Slot, object: &Object) {
        self.lru.touch(slot, object);
    }

    fn evict(&mut self) -> Option<Slot> {
        self.lru.evict()
    }

    fn forget(&mut self, slot: Slot) {
        self.lru.forget(slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.lru.standing(slot)
    }

    fn memory_bytes(&self) -> usize {
        self.lru.memory_bytes()
    }
}
