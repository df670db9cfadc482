//! A priority queue of any number of objects in a fixed amount of memory.
//!
//! Objects of nearly equal priority share a bin, which knows only how many they are and their bytes. The
//! mark names the bin, and eviction takes the lowest bin whole by moving its generation on:
//!
//! ```text
//! | request count: 5 bits | generation: 13 bits | bin: 14 bits |
//! ```
//!
//! Invariants:
//! - While few bins are in use nothing is shared, and the order is exact. As bins run short,
//!   [`Bins::coarseness`] rises: callers then count more objects as alike, and a bin may hold more bytes.
//! - A freed bin waits behind at least `SLOTS - MAX_BINS` others, so a stale mark can pass for a live one
//!   only after 2^25 bins have closed.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::heap::Heap;
use super::history::MAX_COUNT;
use super::{Slot, array_bytes, scramble};
use crate::policy::{Evictions, Mark};

const SLOT_BITS: u32 = 14;
const GENERATION_BITS: u32 = 13;
/// One short of all, so that no mark equals [`Mark::EVICTED`].
const SLOTS: usize = (1 << SLOT_BITS) - 1;
const MAX_BINS: usize = 12 * 1024 - 1;
const EXACT_BINS: usize = 4 * 1024;
const BINS_PER_COARSENESS: usize = 1024;
/// At coarseness `c`, a shared bin holds at most `2^c` of this many parts of the capacity.
const CAPACITY_PARTS: u64 = 32 * 1024;
const DIRECTORY_ENTRIES: usize = 8 * 1024;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Bin {
    bytes: u64,
    objects: u32,
    /// What its members have in common.
    kind: u16,
    generation: u16,
}

#[derive(Serialize, Deserialize)]
pub(in crate::policy) struct Bins {
    bins: Vec<Bin>,
    free: VecDeque<u16>,
    heap: Heap,
    /// The bin last opened for a kind, by hash.
    directory: Vec<u16>,
    newest: Slot,
    objects: u64,
    used_bytes: u64,
    capacity_bytes: u64,
    evictions: Evictions,
}

impl Default for Bins {
    fn default() -> Self {
        Self {
            bins: Vec::new(),
            free: VecDeque::new(),
            heap: Heap::default(),
            directory: vec![0; DIRECTORY_ENTRIES],
            newest: 0,
            objects: 0,
            used_bytes: 0,
            capacity_bytes: 0,
            evictions: Evictions::default(),
        }
    }
}

/// The request count that [`Bins::join`] put in a mark. It outlives eviction.
pub(in crate::policy) fn count_in(mark: Mark) -> u8 {
    if mark == Mark::EVICTED { 0 } else { (mark.0 >> (SLOT_BITS + GENERATION_BITS)) as u8 }
}

impl Bins {
    /// From 0, where nothing is shared, to 8.
    pub(in crate::policy) fn coarseness(&self) -> u32 {
        self.heap.len().saturating_sub(EXACT_BINS).div_ceil(BINS_PER_COARSENESS) as u32
    }

    /// Adds an object to the open bin of its `kind`, or to a new one at `priority`.
    pub(in crate::policy) fn join(&mut self, kind: u64, priority: f64, size_bytes: u64, count: u8) -> Mark {
        let hash = scramble(kind);
        let (entry, kind) = (hash as usize % DIRECTORY_ENTRIES, (hash >> 32) as u16);
        let listed = Slot::from(self.directory[entry]);
        let slot = if self.has_room(listed, kind, size_bytes) { listed } else { self.open(kind, priority) };
        self.directory[entry] = slot as u16;

        let bin = &mut self.bins[slot as usize];
        bin.bytes += size_bytes;
        bin.objects += 1;
        self.used_bytes += size_bytes;
        self.objects += 1;
        let count = u32::from(count.min(MAX_COUNT));
        Mark((count << GENERATION_BITS | u32::from(bin.generation)) << SLOT_BITS | slot)
    }

    /// Adds an object whose priority is `floor + value`, as GreedyDual has it. It may share a bin with
    /// others whose priority differs by a small part of `value`.
    pub(in crate::policy) fn join_above(
        &mut self,
        floor: f64,
        value: f64,
        size_bytes: u64,
        count: u8,
    ) -> Mark {
        const EXPONENT: u64 = 0x7ff << 52;
        let octave = f64::from_bits(value.to_bits() & EXPONENT).max(f64::MIN_POSITIVE);
        let step = octave * f64::from(1 << self.coarseness()) / 1024.0;
        let kind = (((floor + value) / step) as u64).wrapping_add(scramble(step.to_bits()));
        self.join(kind, floor + value, size_bytes, count)
    }

    pub(in crate::policy) fn leave(&mut self, mark: Mark, size_bytes: u64) {
        let Some(slot) = self.slot_of(mark) else { return };
        let bin = &mut self.bins[slot as usize];
        if bin.objects == 1 {
            return self.close(slot);
        }
        let size_bytes = size_bytes.min(bin.bytes);
        bin.bytes -= size_bytes;
        bin.objects -= 1;
        self.used_bytes -= size_bytes;
        self.objects -= 1;
    }

    /// Evicts until `spare_bytes` more would fit. Returns the priority of the last bin to go.
    pub(in crate::policy) fn make_room(&mut self, spare_bytes: u64) -> Option<f64> {
        let mut evicted = None;
        while self.used_bytes > self.capacity_bytes.saturating_sub(spare_bytes)
            && let Some((slot, priority)) = self.heap.lowest()
        {
            self.evict(slot);
            evicted = Some(priority);
        }
        evicted
    }

    /// Evicts the newcomer's bin, and nothing else, if all that is below it would not make room.
    pub(in crate::policy) fn evict_if_outbid(&mut self, newcomer: Mark) {
        let mut excess_bytes = self.used_bytes.saturating_sub(self.capacity_bytes);
        let Some(slot) = self.slot_of(newcomer).filter(|_| excess_bytes > 0) else { return };
        let makes_room = self.heap.any_before(slot, |lower| {
            excess_bytes = excess_bytes.saturating_sub(self.bins[lower as usize].bytes);
            excess_bytes == 0
        });
        if !makes_room {
            self.evict(slot);
        }
    }

    pub(in crate::policy) fn reprioritise(&mut self, priority: impl Fn(Slot) -> f64) {
        self.heap.reprioritise(priority);
    }

    pub(in crate::policy) fn is_alone(&self, slot: Slot) -> bool {
        self.bins[slot as usize].objects == 1
    }

    /// The bin of an object that has not been evicted.
    pub(in crate::policy) fn slot_of(&self, mark: Mark) -> Option<Slot> {
        let slot = mark.0 % (1 << SLOT_BITS);
        let generation = (mark.0 >> SLOT_BITS) % (1 << GENERATION_BITS);
        let bin = self.bins.get(slot as usize)?;
        (bin.objects > 0 && u32::from(bin.generation) == generation).then_some(slot)
    }

    pub(in crate::policy) fn worth(&self, mark: Mark) -> Option<f32> {
        Some(self.heap.weighted_standing(self.slot_of(mark)?, |slot| self.bins[slot as usize].bytes as f32))
    }

    pub(in crate::policy) fn fits(&self, size_bytes: u64) -> bool {
        size_bytes <= self.capacity_bytes
    }

    /// The caller then makes room.
    pub(in crate::policy) fn set_capacity(&mut self, capacity_bytes: u64) {
        // Half the range leaves room for a newcomer on top of a full cache.
        self.capacity_bytes = capacity_bytes.min(u64::MAX / 2);
    }

    pub(in crate::policy) fn capacity_bytes(&self) -> u64 {
        self.capacity_bytes
    }

    pub(in crate::policy) fn objects(&self) -> u64 {
        self.objects
    }

    pub(in crate::policy) fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub(in crate::policy) fn take_evictions(&mut self) -> Evictions {
        std::mem::take(&mut self.evictions)
    }

    pub(in crate::policy) fn memory_bytes(&self) -> usize {
        let free_bytes = self.free.capacity() * size_of::<u16>();
        array_bytes(&self.bins) + free_bytes + self.heap.memory_bytes() + array_bytes(&self.directory)
    }

    fn has_room(&self, slot: Slot, kind: u16, size_bytes: u64) -> bool {
        let coarseness = self.coarseness();
        let limit_bytes = (self.capacity_bytes / CAPACITY_PARTS) << coarseness;
        coarseness > 0
            && self.bins.get(slot as usize).is_some_and(|bin| {
                bin.objects > 0 && bin.kind == kind && bin.bytes.saturating_add(size_bytes) <= limit_bytes
            })
    }

    fn open(&mut self, kind: u16, priority: f64) -> Slot {
        if self.heap.len() == MAX_BINS {
            // Nothing has closed since the last bin opened, so that one is still there to share.
            return self.newest;
        }
        self.newest = if self.bins.len() == SLOTS
            && let Some(slot) = self.free.pop_front()
        {
            Slot::from(slot)
        } else {
            self.bins.push(Bin::default());
            self.bins.len() as Slot - 1
        };
        self.bins[self.newest as usize].kind = kind;
        self.heap.push(self.newest, priority);
        self.newest
    }

    fn evict(&mut self, slot: Slot) {
        let bin = self.bins[slot as usize];
        self.evictions.add(u64::from(bin.objects), bin.bytes);
        self.close(slot);
    }

    fn close(&mut self, slot: Slot) {
        let bin = &mut self.bins[slot as usize];
        self.used_bytes -= bin.bytes;
        self.objects -= u64::from(bin.objects);
        *bin = Bin { generation: (bin.generation + 1) % (1 << GENERATION_BITS), ..Bin::default() };
        self.heap.remove(slot);
        self.free.push_back(slot as u16);
    }
}
