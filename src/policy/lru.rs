//! Least recently used.

use serde::{Deserialize, Serialize};

use super::parts::Slot;
use super::parts::lists::{Links, Queue};
use super::parts::tracked::Order;
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Lru {
    links: Links,
    queue: Queue,
}

impl Order for Lru {
    fn add(&mut self, slot: Slot, _object: &Object, _timings: &Timings) {
        self.queue.push(&mut self.links, slot);
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        self.queue.remove(&mut self.links, slot);
        self.queue.push(&mut self.links, slot);
    }

    fn evict(&mut self) -> Option<Slot> {
        self.queue.pop(&mut self.links)
    }

    fn forget(&mut self, slot: Slot) {
        self.queue.remove(&mut self.links, slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.queue.standing(&self.links, slot)
    }

    fn warm(&self, slot: Slot) {
        std::hint::black_box(self.links.newer(slot));
    }

    fn memory_bytes(&self) -> usize {
        self.links.memory_bytes()
    }
}
