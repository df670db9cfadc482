//! How often keys were requested, cached or not, in two bytes each.
//!
//! A bucket is one word of four entries, the most recently used in the lowest bits:
//!
//! ```text
//! | fingerprint: 11 bits | count: 5 bits |    a count of 0 is an empty entry
//! ```
//!
//! A new key displaces the oldest entry of its bucket. One lookup in 500 finds another key's count.

use serde::{Deserialize, Serialize};

use super::{array_bytes, scramble};

const COUNT_BITS: u32 = 5;
pub(crate) const MAX_COUNT: u8 = (1 << COUNT_BITS) - 1;
const LEAST_BUCKETS: usize = 32 * 1024;
const WAYS: u32 = 4;
const ENTRY_BITS: u32 = 16;

#[derive(Serialize, Deserialize)]
pub(crate) struct History {
    buckets: Vec<u64>,
    next_to_fade: usize,
}

impl Default for History {
    fn default() -> Self {
        Self { buckets: vec![0; LEAST_BUCKETS], next_to_fade: 0 }
    }
}

impl History {
    /// Doubles the table if it then takes no more than three bytes for each of `objects`.
    pub(crate) fn grow_for(&mut self, objects: u64) {
        if 2 * size_of_val(&self.buckets[..]) as u64 <= 3 * objects {
            // Each entry is now in both buckets it could belong to. The wrong copy ages out.
            self.buckets.reserve_exact(self.buckets.len());
            self.buckets.extend_from_within(..);
        }
    }

    /// Replaces the count of `key`, 0 if unknown, by `next(count)`, and returns the new count.
    pub(crate) fn update(&mut self, key: u64, next: impl FnOnce(u8) -> u8) -> u8 {
        let hash = scramble(key);
        let index = self.index(hash);
        let fingerprint = (hash >> (64 - ENTRY_BITS)) as u16 >> COUNT_BITS;
        let bucket = self.buckets[index];
        let entry = |way: u32| (bucket >> (way * ENTRY_BITS)) as u16;
        let found = (0..WAYS).find(|&way| entry(way) >> COUNT_BITS == fingerprint);
        let count = next(found.map_or(0, |way| entry(way) as u8 & MAX_COUNT)).min(MAX_COUNT);

        let moved = u64::MAX >> ((WAYS - 1 - found.unwrap_or(WAYS - 1)) * ENTRY_BITS);
        let front = u64::from(fingerprint << COUNT_BITS | u16::from(count));
        self.buckets[index] = (bucket & !moved) | (bucket << ENTRY_BITS & moved) | front;
        count
    }

    pub(crate) fn warm(&self, key: u64) {
        std::hint::black_box(self.buckets[self.index(scramble(key))]);
    }

    fn index(&self, hash: u64) -> usize {
        hash as usize & (self.buckets.len() - 1)
    }

    pub(crate) fn buckets(&self) -> usize {
        self.buckets.len()
    }

    /// Lowers the counts of one bucket, taking the buckets in turn.
    pub(crate) fn fade_next(&mut self, lower: impl Fn(u8) -> u8) {
        self.next_to_fade = (self.next_to_fade + 1) & (self.buckets.len() - 1);
        let bucket = &mut self.buckets[self.next_to_fade];
        for shift in (0..WAYS).map(|way| way * ENTRY_BITS) {
            let count = (*bucket >> shift) as u8 & MAX_COUNT;
            *bucket -= u64::from(count - lower(count)) << shift;
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        array_bytes(&self.buckets)
    }
}
