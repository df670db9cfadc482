//! The keys of recently evicted objects, first in, first out, up to a sum of the sizes they had.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::lists::{Links, Queue};
use super::{Slot, array_bytes, put};

#[derive(Default, Serialize, Deserialize)]
pub(in crate::policy) struct Ghosts {
    slots: HashMap<u64, Slot>,
    /// Key and size.
    entries: Vec<(u64, u64)>,
    free: Vec<Slot>,
    links: Links,
    queue: Queue,
    bytes: u64,
}

impl Ghosts {
    pub(in crate::policy) fn add(&mut self, key: u64, size_bytes: u64, limit_bytes: u64) {
        self.remove(key);
        // Even an empty object counts, or there could be any number of them.
        let size_bytes = size_bytes.max(1);
        let slot = self.free.pop().unwrap_or(self.entries.len() as Slot);
        put(&mut self.entries, slot, (key, size_bytes));
        self.slots.insert(key, slot);
        self.queue.push(&mut self.links, slot);
        self.bytes += size_bytes;
        while self.bytes > limit_bytes
            && let Some(oldest) = self.queue.oldest()
        {
            self.remove(self.entries[oldest as usize].0);
        }
    }

    /// Whether `key` was there.
    pub(in crate::policy) fn remove(&mut self, key: u64) -> bool {
        let Some(slot) = self.slots.remove(&key) else { return false };
        self.queue.remove(&mut self.links, slot);
        self.bytes -= self.entries[slot as usize].1;
        self.free.push(slot);
        true
    }

    pub(in crate::policy) fn memory_bytes(&self) -> usize {
        let table_bytes = self.slots.capacity() * (size_of::<(u64, Slot)>() + 1);
        table_bytes + array_bytes(&self.entries) + array_bytes(&self.free) + self.links.memory_bytes()
    }
}
