//! First in, first out. Hits change nothing.

use serde::{Deserialize, Serialize};

use super::parts::Slot;
use super::parts::lists::{Links, Queue};
use super::parts::tracked::Order;
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Fifo {
    links: Links,
    queue: Queue,
}

impl Order for Fifo {
    fn add(&mut self, slot: Slot, _object: &Object, _timings: &Timings) {
        self.queue.push(&mut self.links, slot);
    }

    fn touch(&mut self, _slot: Slot, _object: &Object) {}

    fn evict(&mut self) -> Option<Slot> {
        self.queue.pop(&mut self.links)
    }

    fn forget(&mut self, slot: Slot) {
        self.queue.remove(&mut self.links, slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.queue.standing(&self.links, slot)
    }

    fn memory_bytes(&self) -> usize {
        self.links.memory_bytes()
    }
}
