//! Responses, their variants and their chunks, laid over the RAM tier and the store's records.
//! Nothing here touches the network.
//!
//! ```text
//! URL key ──► response ──► chunk keys, made from the response's random version
//!    └──────► variants ──► variant keys, made from its random id ──► response ──► chunk keys
//! ```
//! Everything hangs off the URL's key by a random number, so removing or replacing that one record
//! takes every variant and chunk at once, and two versions can never share a chunk.

mod entry;
mod fill;
mod flights;
pub(crate) mod holder;
pub(crate) mod lease;
mod lookup;
mod memo;
mod passes;
pub(crate) mod prefetch;
mod ram;
#[cfg(test)]
mod simulation;
mod transfer;
mod variants;
mod write;

use std::sync::Arc;

pub(crate) use entry::{Chunks, Entry, Layout, Provenance};
pub(crate) use fill::{Fill, Filled, Lead, Role};
pub(crate) use lookup::Lookup;
pub(crate) use transfer::{Arriving, Attachment, ChunkClaim, Progress, Transfer};
pub(crate) use write::Admission;

use crate::index::Key;
use crate::store::{ShardStore, Stamp, Store};

/// The largest body that is stored with its head, and the smallest chunk.
const INLINE_BYTES: u32 = 256 * 1024;

/// What all shards share.
pub(crate) struct Shared {
    store: Arc<Store>,
    ram: ram::Ram,
    fills: flights::Flights<Fill>,
    arrivals: flights::Flights<Arriving>,
    passes: passes::Passes,
}

impl Shared {
    pub(crate) fn new(store: Arc<Store>, ram_bytes: u64) -> Arc<Self> {
        let (fills, arrivals, passes) = Default::default();
        Arc::new(Self { store, ram: ram::Ram::new(ram_bytes), fills, arrivals, passes })
    }

    /// Whether anything is stored under `key`, fresh or not.
    pub(crate) fn holds(&self, key: Key) -> bool {
        self.store.locate(key).is_some() || self.ram.holds(key)
    }
}

/// One shard's way into the cache.
#[derive(Clone)]
pub(crate) struct Cache {
    shared: Arc<Shared>,
    log: ShardStore,
}

impl Cache {
    /// Call on the shard's own runtime.
    pub(crate) fn attach(shared: Arc<Shared>, shard: usize) -> Self {
        Self { log: shared.store.attach(shard), shared }
    }

    pub(crate) fn key(&self, name: &[u8]) -> Key {
        self.shared.store.key(&[name])
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.shared.store.stamp()
    }

    /// The shard's part of the store, for bans and for closing it.
    pub(crate) fn store(&self) -> &ShardStore {
        &self.log
    }

    pub(crate) fn chunk_bytes(&self) -> u32 {
        self.shared.store.chunk_bytes()
    }

    pub(crate) fn ram_has_room_for(&self, bytes: u64) -> bool {
        self.shared.ram.has_room_for(bytes)
    }

    pub(crate) fn inline_bytes(&self) -> u32 {
        INLINE_BYTES.min(self.chunk_bytes())
    }

    /// Frees what the shards have replaced. Call it now and then on each, or an idle one keeps that memory.
    pub(crate) fn tidy(&self) {
        crossbeam_epoch::pin().flush();
        crate::io::release_free_memory();
    }

    fn part_key(&self, entry: &Entry, part: u64) -> Key {
        self.shared.store.key(&[
            &entry.key.0.to_le_bytes(),
            &entry.version.to_le_bytes(),
            &part.to_le_bytes(),
        ])
    }

    /// Where the head of a large inline response goes after a 304, so that its body stays put.
    fn update_key(&self, entry: &Entry) -> Key {
        self.part_key(entry, u64::MAX)
    }
}
