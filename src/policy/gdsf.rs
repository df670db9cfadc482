//! GreedyDual-Size-Frequency (Cherkasova). Priority is `inflation + requests × cost / size`. A newcomer is
//! added first and may be its own victim.

use serde::{Deserialize, Serialize};

use super::parts::heap::Heap;
use super::parts::tracked::Order;
use super::parts::{Slot, array_bytes, put};
use super::{Object, Timings};
use crate::config::Cost;

#[derive(Serialize, Deserialize)]
pub(super) struct Gdsf {
    cost: Cost,
    heap: Heap,
    requests: Vec<u32>,
    inflation: f64,
}

impl Gdsf {
    pub(super) fn new(cost: Cost) -> Self {
        Self { cost, heap: Heap::default(), requests: Vec::new(), inflation: 0.0 }
    }
}

impl Order for Gdsf {
    const NEWCOMER_COMPETES: bool = true;

    fn add(&mut self, slot: Slot, object: &Object, _timings: &Timings) {
        put(&mut self.requests, slot, 1);
        self.heap.push(slot, self.inflation + self.cost.per_byte(object));
    }

    fn touch(&mut self, slot: Slot, object: &Object) {
        let requests = &mut self.requests[slot as usize];
        *requests = requests.saturating_add(1);
        self.heap.update(slot, self.inflation + f64::from(*requests) * self.cost.per_byte(object));
    }

    fn evict(&mut self) -> Option<Slot> {
        let (victim, priority) = self.heap.pop()?;
        self.inflation = priority;
        Some(victim)
    }

    fn forget(&mut self, slot: Slot) {
        self.heap.remove(slot);
    }

    fn standing(&self, slot: Slot) -> f32 {
        self.heap.standing(slot)
    }

    fn memory_bytes(&self) -> usize {
        self.heap.memory_bytes() + array_bytes(&self.requests)
    }
}
