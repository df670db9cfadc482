//! Log2(SIZE) (Williams and others): the least recently used of the highest power-of-two size class goes first.

use serde::{Deserialize, Serialize};

use super::parts::Slot;
use super::parts::heap::Heap;
use super::parts::tracked::Order;
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Log2Size {
    heap: Heap,
}

impl Order for Log2Size {
    fn add(&mut self, slot: Slot, object: &Object, _timings: &Timings) {
        self.heap.push(slot, -f64::from(object.size_bytes.max(1).ilog2()));
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        self.heap.update(slot, self.heap.priority(slot));
    }

    fn evict(&mut self) -> Option<Slot> {
        self.heap.pop().map(|(victim, _)| victim)
    }

    fn forget(&mut self, slot: Slot) {
        self.heap.remove(slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.heap.standing(slot)
    }

    fn memory_bytes(&self) -> usize {
        self.heap.memory_bytes()
    }
}
