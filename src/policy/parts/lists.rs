//! Doubly linked queues over one shared array of links. A slot is in at most one of them.

use serde::{Deserialize, Serialize};

use super::{NO_SLOT, Slot, array_bytes, put};

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Link {
    older: Slot,
    newer: Slot,
    /// The queue's count of pushes when this slot joined, wrapping.
    ticket: u32,
}

/// The links of every slot. Each [`Queue`] that uses them is passed in.
#[derive(Default, Serialize, Deserialize)]
pub(in crate::policy) struct Links(Vec<Link>);

#[derive(Serialize, Deserialize)]
pub(in crate::policy) struct Queue {
    oldest: Slot,
    newest: Slot,
    pushes: u32,
}

impl Default for Queue {
    fn default() -> Self {
        Self { oldest: NO_SLOT, newest: NO_SLOT, pushes: 0 }
    }
}

fn some(slot: Slot) -> Option<Slot> {
    (slot != NO_SLOT).then_some(slot)
}

impl Links {
    pub(in crate::policy) fn newer(&self, slot: Slot) -> Option<Slot> {
        some(self.0[slot as usize].newer)
    }

    pub(in crate::policy) fn memory_bytes(&self) -> usize {
        array_bytes(&self.0)
    }
}

impl Queue {
    pub(in crate::policy) fn oldest(&self) -> Option<Slot> {
        some(self.oldest)
    }

    pub(in crate::policy) fn push(&mut self, links: &mut Links, slot: Slot) {
        self.pushes = self.pushes.wrapping_add(1);
        put(&mut links.0, slot, Link { older: self.newest, newer: NO_SLOT, ticket: self.pushes });
        match some(self.newest) {
            Some(newest) => links.0[newest as usize].newer = slot,
            None => self.oldest = slot,
        }
        self.newest = slot;
    }

    pub(in crate::policy) fn remove(&mut self, links: &mut Links, slot: Slot) {
        let Link { older, newer, .. } = links.0[slot as usize];
        match some(older) {
            Some(older) => links.0[older as usize].newer = newer,
            None => self.oldest = newer,
        }
        match some(newer) {
            Some(newer) => links.0[newer as usize].older = older,
            None => self.newest = older,
        }
    }

    pub(in crate::policy) fn pop(&mut self, links: &mut Links) -> Option<Slot> {
        let oldest = self.oldest()?;
        self.remove(links, oldest);
        Some(oldest)
    }

    /// Where a member stands, from 0 at the oldest to 1 at the newest.
    pub(in crate::policy) fn standing(&self, links: &Links, slot: Slot) -> f32 {
        let age = |slot: Slot| self.pushes.wrapping_sub(links.0[slot as usize].ticket) as f32;
        1.0 - age(slot) / age(self.oldest).max(1.0)
    }
}
