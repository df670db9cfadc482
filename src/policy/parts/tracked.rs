//! The frame of every policy that keeps a node for each object. The mark is the node's slot.
//!
//! Invariant: an [`Order`] hears of a slot by `add`, then any `touch`, then `evict` or `forget`, once.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Slot, array_bytes, put};
use crate::policy::saved::Label;
use crate::policy::{Evictions, Mark, Object, Policy, Timings};

/// The order in which a policy gives objects up.
pub(in crate::policy) trait Order: Send + Serialize + DeserializeOwned + 'static {
    /// Whether a newcomer is added before room is made, so that it can be its own victim.
    const NEWCOMER_COMPETES: bool = false;

    /// Called first for each newcomer that could fit. `false` keeps it out.
    fn accepts(&mut self, _object: &Object) -> bool {
        true
    }

    fn add(&mut self, slot: Slot, object: &Object, timings: &Timings);

    fn touch(&mut self, slot: Slot, object: &Object);

    /// Chooses a victim and forgets it. `None` only when empty.
    fn evict(&mut self) -> Option<Slot>;

    fn forget(&mut self, slot: Slot);

    /// From 0 for the next victim to 1 for the last.
    fn standing(&self, slot: Slot) -> f32;

    /// See [`Policy::warm`]. The slot may be free.
    fn warm(&self, _slot: Slot) {}

    fn set_capacity(&mut self, _capacity_bytes: u64) {}

    fn memory_bytes(&self) -> usize;
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Node {
    key: u64,
    size_bytes: u64,
}

/// No object is this large, so it marks a free node.
const FREE: u64 = u64::MAX;

#[derive(Serialize, Deserialize)]
pub(in crate::policy) struct Tracked<O> {
    label: Label,
    order: O,
    nodes: Vec<Node>,
    free: Vec<Slot>,
    used_bytes: u64,
    capacity_bytes: u64,
    evictions: Evictions,
}

impl<O: Order> Tracked<O> {
    pub(in crate::policy) fn new(label: Label, order: O) -> Self {
        Self {
            label,
            order,
            nodes: Vec::new(),
            free: Vec::new(),
            used_bytes: 0,
            capacity_bytes: 0,
            evictions: Evictions::default(),
        }
    }

    fn shrink_to(&mut self, limit_bytes: u64) {
        while self.used_bytes > limit_bytes
            && let Some(victim) = self.order.evict()
        {
            self.evictions.add(1, self.nodes[victim as usize].size_bytes);
            self.release(victim);
        }
    }

    fn release(&mut self, slot: Slot) {
        self.used_bytes -= std::mem::replace(&mut self.nodes[slot as usize].size_bytes, FREE);
        self.free.push(slot);
    }
}

impl<O: Order> Policy for Tracked<O> {
    fn insert(&mut self, object: &Object, timings: &Timings) -> Mark {
        if object.size_bytes > self.capacity_bytes || !self.order.accepts(object) {
            return Mark::EVICTED;
        }
        if !O::NEWCOMER_COMPETES {
            self.shrink_to(self.capacity_bytes - object.size_bytes);
        }
        let slot = self.free.pop().unwrap_or(self.nodes.len() as Slot);
        put(&mut self.nodes, slot, Node { key: object.key, size_bytes: object.size_bytes });
        self.used_bytes += object.size_bytes;
        self.order.add(slot, object, timings);
        self.shrink_to(self.capacity_bytes);
        Mark(slot)
    }

    fn hit(&mut self, object: &Object, mark: Mark) -> Mark {
        let mark = if self.holds(object, mark) { mark } else { self.adopt(object, mark) };
        if self.holds(object, mark) {
            self.order.touch(mark.0, object);
        }
        mark
    }

    fn warm(&self, _key: u64, mark: Mark) {
        if let Some(node) = self.nodes.get(mark.0 as usize) {
            std::hint::black_box(node.key);
            self.order.warm(mark.0);
        }
    }

    fn holds(&self, object: &Object, mark: Mark) -> bool {
        self.nodes.get(mark.0 as usize).is_some_and(|node| node.key == object.key && node.size_bytes != FREE)
    }

    fn worth(&self, object: &Object, mark: Mark) -> Option<f32> {
        self.holds(object, mark).then(|| self.order.standing(mark.0).clamp(0.0, 1.0))
    }

    fn remove(&mut self, object: &Object, mark: Mark) {
        if self.holds(object, mark) {
            self.order.forget(mark.0);
            self.release(mark.0);
        }
    }

    fn set_capacity(&mut self, capacity_bytes: u64) {
        // Half the range leaves room for a newcomer on top of a full cache.
        self.capacity_bytes = capacity_bytes.min(u64::MAX / 2);
        self.order.set_capacity(self.capacity_bytes);
        self.shrink_to(self.capacity_bytes);
    }

    fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    fn take_evictions(&mut self) -> Evictions {
        std::mem::take(&mut self.evictions)
    }

    fn memory_bytes(&self) -> usize {
        array_bytes(&self.nodes) + array_bytes(&self.free) + self.order.memory_bytes()
    }

    fn save(&self) -> Vec<u8> {
        self.label.save(self)
    }
}
