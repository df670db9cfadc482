//! LRU-MIN (Abrams and others). To make room for `S` bytes, evict in LRU order among objects of at least `S`;
//! when there are none, of at least `S / 2`, and so on.

use serde::{Deserialize, Serialize};

use super::parts::Slot;
use super::parts::stack::Stack;
use super::parts::tracked::Order;
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct LruMin {
    stack: Stack,
    at_least_bytes: u64,
}

impl Order for LruMin {
    fn accepts(&mut self, object: &Object) -> bool {
        self.at_least_bytes = object.size_bytes;
        true
    }

    fn add(&mut self, slot: Slot, object: &Object, _timings: &Timings) {
        self.stack.insert(slot, object.size_bytes, self.stack.len());
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        self.stack.lift(slot, self.stack.len() - 1);
    }

    fn evict(&mut self) -> Option<Slot> {
        loop {
            let victim = self.stack.pop_at_least(self.at_least_bytes);
            if victim.is_some() || self.at_least_bytes == 0 {
                return victim;
            }
            self.at_least_bytes /= 2;
        }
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
