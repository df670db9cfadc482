//! Hybrid (Wooster and Abrams). The lowest of
//!
//! ```text
//! (connect time + W_B / bandwidth) × requests^W_N / size
//! ```
//!
//! goes first. Connect time is the wait for the first byte, and bandwidth is that of the object's own fetch.

use serde::{Deserialize, Serialize};

use super::parts::heap::Heap;
use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put};
use super::{Object, Timings};

const W_B_BYTES: f64 = 8192.0;
const W_N: f64 = 0.9;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Entry {
    /// The priority at one request.
    value: f32,
    requests: u32,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Hybrid {
    heap: Heap,
    entries: Vec<Entry>,
}

impl Order for Hybrid {
    fn add(&mut self, slot: Slot, object: &Object, timings: &Timings) {
        let connect_us = f64::from(timings.request_us) + f64::from(timings.access_us);
        let delay_us = connect_us + W_B_BYTES * f64::from(timings.transfer_us) / object.size();
        let value = (delay_us.max(1.0) / object.size()) as f32;
        put(&mut self.entries, slot, Entry { value, requests: 1 });
        self.heap.push(slot, f64::from(value));
    }

    fn touch(&mut self, slot: Slot, _object: &Object) {
        let entry = &mut self.entries[slot as usize];
        entry.requests = entry.requests.saturating_add(1);
        self.heap.update(slot, f64::from(entry.value) * f64::from(entry.requests).powf(W_N));
    }

    fn evict(&mut self) -> Option<Slot> {
        self.heap.pop().map(|(victim, _)| victim)
    }

    fn forget(&mut self, slot: Slot) {
        self.heap.remove(slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.heap.standing(slot)
    }

    fn memory_bytes(&self) -> usize {
        self.heap.memory_bytes() + array_bytes(&self.entries)
    }
}
