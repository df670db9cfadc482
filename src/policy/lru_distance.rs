//! LRU-Distance, as Kushwah and others describe it: a newcomer enters halfway up the stack, and a hit takes
//! it to the top.

use serde::{Deserialize, Serialize};

use super::parts::Slot;
use super::parts::stack::Stack;
use super::parts::tracked::Order;
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct LruDistance {
    stack: Stack,
}

impl Order for LruDistance {
    fn add(&mut self, slot: Slot, object: &Object, _timings: &Timings) {
        self.stack.insert(slot, object.size_bytes, self.stack.len() / 2);
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        self.stack.lift(slot, self.stack.len() - 1);
    }

    fn evict(&mut self) -> Option<Slot> {
        self.stack.pop_at_least(0)
    }

    fn forget(&mut self, slot: Slot) {
        self.stack.remove(slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.stack.standing(slot)
    }

    fn memory_bytes(&self) -> usize {
        self.stack.memory_bytes()
    }
}
