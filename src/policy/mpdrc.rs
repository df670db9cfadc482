//! Mark Page Discard Randomly Caching (Rajoriya and others). Objects enter unmarked, a hit marks, and a random
//! unmarked one goes. When all are marked, all are unmarked.
//!
//! Invariant: the first `marked` of `slots` are the marked ones, so unmarking all is one assignment.

use serde::{Deserialize, Serialize};

use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put, scramble};
use super::{Object, Timings};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Mpdrc {
    slots: Vec<Slot>,
    positions: Vec<u32>,
    marked: usize,
    draws: u64,
}

impl Mpdrc {
    fn is_marked(&self, slot: Slot) -> bool {
        (self.positions[slot as usize] as usize) < self.marked
    }

    fn move_to(&mut self, slot: Slot, position: usize) {
        let other = self.slots[position];
        self.slots.swap(position, self.positions[slot as usize] as usize);
        self.positions.swap(slot as usize, other as usize);
    }
}

impl Order for Mpdrc {
    fn add(&mut self, slot: Slot, _object: &Object, _timings: &Timings) {
        put(&mut self.positions, slot, self.slots.len() as u32);
        self.slots.push(slot);
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        if !self.is_marked(slot) {
            self.move_to(slot, self.marked);
            self.marked += 1;
        }
    }

    fn evict(&mut self) -> Option<Slot> {
        if self.marked == self.slots.len() {
            self.marked = 0;
        }
        self.draws += 1;
        let unmarked = &self.slots[self.marked..];
        let victim = unmarked[(scramble(self.draws) as usize).checked_rem(unmarked.len())?];
        self.forget(victim);
        Some(victim)
    }

    fn forget(&mut self, slot: Slot) {
        if self.is_marked(slot) {
            self.marked -= 1;
            self.move_to(slot, self.marked);
        }
        self.move_to(slot, self.slots.len() - 1);
        self.slots.pop();
    }

    fn standing(&self, slot: Slot) -> f32 {
        let unmarked = 1.0 - self.marked as f32 / self.slots.len() as f32;
        if self.is_marked(slot) { (1.0 + unmarked) / 2.0 } else { unmarked / 2.0 }
    }

    fn memory_bytes(&self) -> usize {
        array_bytes(&self.slots) + array_bytes(&self.positions)
    }
}
