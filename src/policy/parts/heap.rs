//! A binary min-heap of slots whose priorities can change. Of equals, the one set longest ago comes first.

use serde::{Deserialize, Serialize};

use super::{Slot, array_bytes, put};

/// How many entries [`Heap::standing`] compares with.
const STANDING_SAMPLES: usize = 128;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Entry {
    priority: f64,
    /// Wraps around, which can only upset the order of equals set 2 billion changes apart.
    ticket: u32,
    slot: Slot,
}

impl Entry {
    fn precedes(&self, other: &Self) -> bool {
        self.priority < other.priority
            || (self.priority == other.priority && (self.ticket.wrapping_sub(other.ticket) as i32) < 0)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(in crate::policy) struct Heap {
    entries: Vec<Entry>,
    positions: Vec<u32>,
    tickets: u32,
}

impl Heap {
    pub(in crate::policy) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(in crate::policy) fn push(&mut self, slot: Slot, priority: f64) {
        let entry = self.entry(slot, priority);
        put(&mut self.positions, slot, 0);
        self.entries.push(entry);
        self.settle(self.entries.len() - 1, entry);
    }

    pub(in crate::policy) fn update(&mut self, slot: Slot, priority: f64) {
        let entry = self.entry(slot, priority);
        self.settle(self.position(slot), entry);
    }

    pub(in crate::policy) fn remove(&mut self, slot: Slot) {
        let position = self.position(slot);
        if let Some(last) = self.entries.pop()
            && position < self.entries.len()
        {
            self.settle(position, last);
        }
    }

    pub(in crate::policy) fn lowest(&self) -> Option<(Slot, f64)> {
        self.entries.first().map(|entry| (entry.slot, entry.priority))
    }

    pub(in crate::policy) fn pop(&mut self) -> Option<(Slot, f64)> {
        self.lowest().inspect(|&(slot, _)| self.remove(slot))
    }

    /// Gives every member a new priority, in linear time.
    pub(in crate::policy) fn reprioritise(&mut self, priority: impl Fn(Slot) -> f64) {
        self.entries.iter_mut().for_each(|entry| entry.priority = priority(entry.slot));
        for position in (0..self.entries.len() / 2).rev() {
            self.sink(position, self.entries[position]);
        }
    }

    /// Shows `enough` the members that come before `slot`, in no order, until it says `true`.
    pub(in crate::policy) fn any_before(&self, slot: Slot, mut enough: impl FnMut(Slot) -> bool) -> bool {
        self.search(0, &self.entries[self.position(slot)], &mut enough)
    }

    fn search(&self, position: usize, bound: &Entry, enough: &mut impl FnMut(Slot) -> bool) -> bool {
        self.entries.get(position).is_some_and(|entry| {
            entry.precedes(bound)
                && (enough(entry.slot)
                    || self.search(2 * position + 1, bound, enough)
                    || self.search(2 * position + 2, bound, enough))
        })
    }

    pub(in crate::policy) fn priority(&self, slot: Slot) -> f64 {
        self.entries[self.position(slot)].priority
    }

    /// The share of entries that come before `slot`, estimated from an even sample.
    pub(in crate::policy) fn standing(&self, slot: Slot) -> f32 {
        self.weighted_standing(slot, |_| 1.0)
    }

    pub(in crate::policy) fn weighted_standing(&self, slot: Slot, weight: impl Fn(Slot) -> f32) -> f32 {
        let own = self.entries[self.position(slot)];
        let (mut before, mut all) = (0.0, 0.0);
        for entry in self.entries.iter().step_by(self.entries.len().div_ceil(STANDING_SAMPLES)) {
            let weight = weight(entry.slot);
            all += weight;
            before += if entry.precedes(&own) { weight } else { 0.0 };
        }
        before / f32::max(all, 1.0)
    }

    pub(in crate::policy) fn memory_bytes(&self) -> usize {
        array_bytes(&self.entries) + array_bytes(&self.positions)
    }

    fn entry(&mut self, slot: Slot, priority: f64) -> Entry {
        self.tickets = self.tickets.wrapping_add(1);
        Entry { priority, ticket: self.tickets, slot }
    }

    fn position(&self, slot: Slot) -> usize {
        self.positions[slot as usize] as usize
    }

    /// Moves the hole at `position` up or down until `entry` fits in it.
    fn settle(&mut self, mut position: usize, entry: Entry) {
        while position > 0 && entry.precedes(&self.entries[(position - 1) / 2]) {
            self.place(position, self.entries[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        self.sink(position, entry);
    }

    fn sink(&mut self, mut position: usize, entry: Entry) {
        while let Some(left) = self.entries.get(2 * position + 1) {
            let right_first = self.entries.get(2 * position + 2).is_some_and(|right| right.precedes(left));
            let child = 2 * position + 1 + usize::from(right_first);
            if !self.entries[child].precedes(&entry) {
                break;
            }
            self.place(position, self.entries[child]);
            position = child;
        }
        self.place(position, entry);
    }

    fn place(&mut self, position: usize, entry: Entry) {
        self.entries[position] = entry;
        self.positions[entry.slot as usize] = position as u32;
    }
}
