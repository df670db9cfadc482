//! SIEVE (Zhang, Yang and others). A hit marks an object where it stands in a FIFO queue. A hand moves from old
//! to new, clearing marks, and evicts the first object that has none. Each step of the hand is paid for by a hit.

use serde::{Deserialize, Serialize};

use super::parts::lists::{Links, Queue};
use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put};
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sieve {
    links: Links,
    queue: Queue,
    visited: Vec<bool>,
    hand: Option<Slot>,
}

impl Order for Sieve {
    fn add(&mut self, slot: Slot, _object: &Object, _timings: &Timings) {
        put(&mut self.visited, slot, false);
        self.queue.push(&mut self.links, slot);
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        self.visited[slot as usize] = true;
    }

    fn evict(&mut self) -> Option<Slot> {
        loop {
            let candidate = self.hand.or(self.queue.oldest())?;
            self.hand = self.links.newer(candidate);
            if !std::mem::take(&mut self.visited[candidate as usize]) {
                self.queue.remove(&mut self.links, candidate);
                return Some(candidate);
            }
        }
    }

    fn forget(&mut self, slot: Slot) {
        if self.hand == Some(slot) {
            self.hand = self.links.newer(slot);
        }
        self.queue.remove(&mut self.links, slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        let place = |slot| self.queue.standing(&self.links, slot);
        let from_hand = place(slot) - self.hand.map_or(0.0, place);
        let laps = f32::from(u8::from(from_hand < 0.0) + u8::from(self.visited[slot as usize]));
        (from_hand + laps) / 2.0
    }

    fn memory_bytes(&self) -> usize {
        self.links.memory_bytes() + array_bytes(&self.visited)
    }
}
