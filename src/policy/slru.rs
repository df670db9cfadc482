//! Segmented LRU (Karedla, Love and Wherry). Objects enter the lower segment and a hit promotes them. What
//! overflows the upper segment returns to the top of the lower, and victims leave from its bottom.

use serde::{Deserialize, Serialize};

use super::parts::lists::{Links, Queue};
use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put};
use super::{Object, Timings};

const UPPER_PERCENT: u64 = 80;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Slru {
    links: Links,
    lower: Queue,
    upper: Queue,
    /// The size of each object in the upper segment.
    promoted: Vec<Option<u64>>,
    upper_bytes: u64,
    upper_limit_bytes: u64,
}

impl Order for Slru {
    fn add(&mut self, slot: Slot, _object: &Object, _timings: &Timings) {
        put(&mut self.promoted, slot, None);
        self.lower.push(&mut self.links, slot);
    }

    fn touch(&mut self, slot: Slot, object: &Object) {
        self.forget(slot);
        self.promoted[slot as usize] = Some(object.size_bytes);
        self.upper_bytes += object.size_bytes;
        self.upper.push(&mut self.links, slot);
        while self.upper_bytes > self.upper_limit_bytes
            && let Some(demoted) = self.upper.oldest()
        {
            self.forget(demoted);
            self.lower.push(&mut self.links, demoted);
        }
    }

    fn evict(&mut self) -> Option<Slot> {
        self.lower.oldest().or(self.upper.oldest()).inspect(|&victim| self.forget(victim))
    }

    fn forget(&mut self, slot: Slot) {
        match self.promoted[slot as usize].take() {
            Some(size_bytes) => {
                self.upper_bytes -= size_bytes;
                self.upper.remove(&mut self.links, slot);
            }
            None => self.lower.remove(&mut self.links, slot),
        }
    }

    fn standing(&self, slot: Slot) -> f32 {
        match self.promoted[slot as usize] {
            Some(_) => (1.0 + self.upper.standing(&self.links, slot)) / 2.0,
            None => self.lower.standing(&self.links, slot) / 2.0,
        }
    }

    fn set_capacity(&mut self, capacity_bytes: u64) {
        self.upper_limit_bytes = capacity_bytes / 100 * UPPER_PERCENT;
    }

    fn memory_bytes(&self) -> usize {
        self.links.memory_bytes() + array_bytes(&self.promoted)
    }
}
