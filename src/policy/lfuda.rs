//! LFU with dynamic aging (Arlitt, Dilley and others). Priority is `inflation + requests`, and the inflation
//! is the last victim's priority, so that what was once popular leaves in the end.

use serde::{Deserialize, Serialize};

use super::parts::heap::Heap;
use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put};
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Lfuda {
    heap: Heap,
    requests: Vec<u32>,
    inflation: f64,
}

impl Order for Lfuda {
    fn add(&mut self, slot: Slot, _object: &Object, _timings: &Timings) {
        put(&mut self.requests, slot, 1);
        self.heap.push(slot, self.inflation + 1.0);
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        let requests = &mut self.requests[slot as usize];
        *requests = requests.saturating_add(1);
        self.heap.update(slot, self.inflation + f64::from(*requests));
    }

    fn evict(&mut self) -> Option<Slot> {
        let (victim, priority) = self.heap.pop()?;
        self.inflation = priority;
        Some(victim)
    }

    fn forget(&mut self, slot: Slot) {
        self.heap.remove(slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.heap.standing(slot)
    }

    fn memory_bytes(&self) -> usize {
        self.heap.memory_bytes() + array_bytes(&self.requests)
    }
}
