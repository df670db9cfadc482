//! S3-FIFO (Yang and others), with libCacheSim's parameters. Newcomers pass through a small queue, a tenth of
//! the cache. Those hit twice there move to the main queue; the rest leave a ghost, and go straight to the
//! main queue if they return. The main queue gives one more lap for each hit, up to three.

use serde::{Deserialize, Serialize};

use super::parts::ghosts::Ghosts;
use super::parts::lists::{Links, Queue};
use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put};
use super::{Object, Timings};

const PROMOTING_HITS: u8 = 2;
const MAX_HITS: u8 = 3;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Entry {
    key: u64,
    size_bytes: u64,
    hits: u8,
    in_main: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct S3Fifo {
    links: Links,
    small: Queue,
    main: Queue,
    entries: Vec<Entry>,
    ghosts: Ghosts,
    small_bytes: u64,
    main_bytes: u64,
    small_limit_bytes: u64,
    main_limit_bytes: u64,
    newcomer_was_ghost: bool,
    has_evicted: bool,
}

impl S3Fifo {
    fn push(&mut self, slot: Slot, entry: Entry) {
        put(&mut self.entries, slot, entry);
        let (queue, bytes) = if entry.in_main {
            (&mut self.main, &mut self.main_bytes)
        } else {
            (&mut self.small, &mut self.small_bytes)
        };
        queue.push(&mut self.links, slot);
        *bytes += entry.size_bytes;
    }

    fn evict_from_small(&mut self) -> Option<Slot> {
        loop {
            let slot = self.small.oldest()?;
            let entry = self.entries[slot as usize];
            self.forget(slot);
            if entry.hits < PROMOTING_HITS {
                self.ghosts.add(entry.key, entry.size_bytes, self.main_limit_bytes);
                return Some(slot);
            }
            self.push(slot, Entry { hits: 0, in_main: true, ..entry });
        }
    }

    fn evict_from_main(&mut self) -> Option<Slot> {
        loop {
            let slot = self.main.oldest()?;
            let entry = self.entries[slot as usize];
            self.forget(slot);
            let Some(hits) = entry.hits.checked_sub(1) else { return Some(slot) };
            self.push(slot, Entry { hits, ..entry });
        }
    }
}

impl Order for S3Fifo {
    fn accepts(&mut self, object: &Object) -> bool {
        self.newcomer_was_ghost = self.ghosts.remove(object.key);
        object.size_bytes < self.small_limit_bytes
    }

    fn add(&mut self, slot: Slot, object: &Object, _timings: &Timings) {
        let filling = !self.has_evicted && self.small_bytes >= self.small_limit_bytes;
        let entry = Entry {
            key: object.key,
            size_bytes: object.size_bytes,
            hits: 0,
            in_main: self.newcomer_was_ghost || filling,
        };
        self.push(slot, entry);
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        let hits = &mut self.entries[slot as usize].hits;
        *hits = (*hits + 1).min(MAX_HITS);
    }

    fn evict(&mut self) -> Option<Slot> {
        self.has_evicted = true;
        loop {
            let from_main = self.main_bytes > self.main_limit_bytes || self.small.oldest().is_none();
            let victim = if from_main { Some(self.evict_from_main()?) } else { self.evict_from_small() };
            if victim.is_some() {
                return victim;
            }
        }
    }

    fn forget(&mut self, slot: Slot) {
        let entry = self.entries[slot as usize];
        let (queue, bytes) = if entry.in_main {
            (&mut self.main, &mut self.main_bytes)
        } else {
            (&mut self.small, &mut self.small_bytes)
        };
        queue.remove(&mut self.links, slot);
        *bytes -= entry.size_bytes;
    }

    fn standing(&self, slot: Slot) -> f32 {
        match self.entries[slot as usize] {
            Entry { in_main: true, hits, .. } => {
                (1.0 + f32::from(hits) + self.main.standing(&self.links, slot)) / f32::from(MAX_HITS + 2)
            }
            Entry { hits: PROMOTING_HITS.., .. } => 0.4,
            _ => self.small.standing(&self.links, slot) / 5.0,
        }
    }

    fn set_capacity(&mut self, capacity_bytes: u64) {
        self.small_limit_bytes = capacity_bytes / 10;
        self.main_limit_bytes = capacity_bytes - self.small_limit_bytes;
    }

    fn memory_bytes(&self) -> usize {
        self.links.memory_bytes() + array_bytes(&self.entries) + self.ghosts.memory_bytes()
    }
}
