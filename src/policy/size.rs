//! SIZE (Williams and others): the largest object goes first; of equals, the least recently used.

use serde::{Deserialize, Serialize};

use super::parts::Slot;
use super::parts::heap::Heap;
use super::parts::tracked::Order;
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Size {
    heap: Heap,
}

impl Order for Size {
    fn add(&mut self, slot: Slot, object: &Object, _timings: &Timings) {
        self.heap.push(slot, -object.size());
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
