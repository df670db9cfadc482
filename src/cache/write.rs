//! Storing, updating and purging.

use std::sync::Arc;

use bytes::Bytes;

use super::lookup::REWRITTEN_BYTES;
use super::ram::{Item, Weight};
use super::variants::Variants;
use super::{Cache, Entry, Layout, Lookup, Provenance, Shared};
use crate::http::Fields;
use crate::index::Key;
use crate::io;
use crate::policy::Timings;
use crate::store::{Kind, NewRecord, Put};

/// A purge frees this many of an object's chunks at once. Any others are unreachable and age out.
const MOST_CHUNKS_FREED: u64 = 4096;

/// What the filter is told of a fetch.
#[derive(Clone, Copy)]
pub(crate) struct Admission {
    pub(crate) timings: Timings,
    /// False admits it whatever the filter thinks.
    pub(crate) filtered: bool,
}

impl Admission {
    fn unfiltered(from: &Provenance) -> Self {
        Self { timings: Timings::whole(from.latency_us), filtered: false }
    }
}

fn record(
    key: Key,
    kind: Kind,
    from: &Provenance,
    meta: Bytes,
    body: Bytes,
    admission: Admission,
) -> NewRecord {
    let Admission { timings, filtered } = admission;
    let Provenance { url, service, born, cost_percent, .. } = from.clone();
    NewRecord { key, kind, url, service, meta, body, born, timings, cost_percent, filtered, durable: false }
}

fn weight(record: &NewRecord) -> Weight {
    let size_bytes = (record.meta.len() + record.body.len()) as u64;
    Weight { size_bytes, latency_us: record.timings.latency_us(), cost_percent: record.cost_percent }
}

impl Cache {
    /// Stores a response in place of what its key had. The head of a chunked one is never filtered,
    /// so that the filter meets its chunks under the same keys next time.
    pub(crate) async fn insert(&self, entry: Arc<Entry>, mut admission: Admission) {
        admission.filtered &= entry.chunks().is_none();
        let record =
            record(entry.key, Kind::Object, &entry.from, entry.encode(), entry.inline_body(), admission);
        self.put(record, Item::Response(entry)).await;
    }

    /// Stores the head of `entry` as a 304 has updated it, unless it was replaced since `lookup`.
    pub(crate) async fn update(&self, lookup: &Lookup, entry: Arc<Entry>) {
        let (store, admission) = (&self.shared.store, Admission::unfiltered(&entry.from));
        if store.locate(entry.key) != lookup.location || entry.key != lookup.key {
            return;
        }
        let body = entry.inline_body();
        if body.len() <= REWRITTEN_BYTES || lookup.location.is_none() {
            return self.insert(entry, admission).await;
        }
        let update =
            record(self.update_key(&entry), Kind::Part, &entry.from, entry.encode(), Bytes::new(), admission);
        let weight = Weight { size_bytes: (update.meta.len() + body.len()) as u64, ..weight(&update) };
        self.log.put(update).await;
        let unchanged = || store.locate(entry.key) == lookup.location;
        if unchanged() {
            self.shared.ram.insert(entry.key, Item::Response(Arc::new(entry.compact())), weight, unchanged);
        }
    }

    pub(crate) async fn insert_chunk(
        &self,
        entry: &Entry,
        index: u64,
        chunk: Bytes,
        admission: Admission,
    ) -> Put {
        let key = self.part_key(entry, index);
        let record = record(key, Kind::Part, &entry.from, Bytes::new(), chunk.clone(), admission);
        let weight = weight(&record);
        let put = self.log.put(record).await;
        // A download passes through once, so it takes from RAM only what is free, unless no disk has it.
        if put == Put::Shed || put == Put::Stored && self.shared.ram.has_room_for(weight.size_bytes) {
            self.shared.ram.insert(key, Item::Chunk(chunk), weight, || true);
        }
        put
    }

    /// The key for a response that varies by `names`. It is entered in the URL's list of variants,
    /// and the oldest beyond `most` are dropped.
    pub(crate) async fn place_variant(
        &self,
        lookup: &Lookup,
        names: Vec<u8>,
        request: Fields<'_>,
        from: &Provenance,
        most: usize,
    ) -> Key {
        let listed = match self.in_ram(lookup.url_key, false) {
            Some(Item::Variants(latest)) => Some(latest),
            _ => lookup.variants.clone(),
        };
        let (id, keys) = match listed.filter(|listed| listed.names == names) {
            Some(listed) => (listed.id, listed.keys.clone()),
            None => (fastrand::u64(..), Vec::new()),
        };
        let mut variants =
            Variants { from: Provenance { cost_percent: 100, ..from.clone() }, id, keys, names };
        let key = self.variant_key(lookup.url_key, &variants, request);
        if !variants.keys.contains(&key) {
            variants.keys.push(key);
            let excess = variants.keys.len().saturating_sub(most.clamp(1, u16::MAX.into()));
            variants.keys.drain(..excess).for_each(|oldest| self.discard(oldest));
            let list = record(
                lookup.url_key,
                Kind::Part,
                &variants.from,
                variants.encode(),
                Bytes::new(),
                Admission::unfiltered(from),
            );
            self.put(list, Item::Variants(Arc::new(variants))).await;
        }
        key
    }

    /// Drops a response that the origin has shown to be out of date. Unlike a purge, this lets
    /// fills that are under way be stored. While it is fresh, not even a power cut may bring it back.
    pub(crate) async fn retire(&self, entry: &Entry) {
        let from = Provenance { born: self.shared.store.stamp(), ..entry.from.clone() };
        let vacancy =
            record(entry.key, Kind::Part, &from, Bytes::new(), Bytes::new(), Admission::unfiltered(&from));
        self.shared.ram.remove(entry.key);
        self.log.put(NewRecord { durable: entry.freshness.is_fresh(io::unix_ms()), ..vacancy }).await;
        self.shared.ram.remove(entry.key);
    }

    /// Like `retire`, unless another version has taken its place meanwhile.
    pub(crate) async fn retire_version(&self, entry: &Entry) {
        if matches!(self.stored(entry.key).await, Some(Item::Response(stored)) if stored.version == entry.version)
        {
            self.retire(entry).await;
        }
    }

    /// Removes a URL with all its variants and chunks, durably. True if it was cached or being fetched.
    pub(crate) async fn purge(&self, url_key: Key) -> io::Result<bool> {
        // In this order, a fill that ends meanwhile is seen one way or the other.
        let (filling, item) = (self.is_filling(url_key), self.stored(url_key).await);
        self.shared.ram.remove(url_key);
        let removed = self.log.remove(url_key).await;
        self.shared.ram.remove(url_key);
        if let Some(Item::Variants(variants)) = &item {
            for &key in &variants.keys {
                self.free_parts(self.stored(key).await).await;
                self.discard(key);
            }
        }
        let found = item.is_some() || filling;
        self.free_parts(item).await;
        removed.map(|_| found)
    }

    async fn stored(&self, key: Key) -> Option<Item> {
        match self.in_ram(key, false) {
            None => self.on_disk(key, false).await,
            item => item,
        }
    }

    async fn free_parts(&self, item: Option<Item>) {
        let Some(Item::Response(entry)) = item else { return };
        match &entry.layout {
            Layout::Inline(_) => self.discard(self.update_key(&entry)),
            Layout::Chunked(chunks) => {
                for index in 0..chunks.all().end.min(MOST_CHUNKS_FREED) {
                    self.discard(self.part_key(&entry, index));
                    if index % 128 == 127 {
                        io::yield_now().await;
                    }
                }
            }
        }
    }

    fn discard(&self, key: Key) {
        self.shared.ram.remove(key);
        self.log.discard(key);
    }

    /// What the filter refuses is not cached at all; what the disks cannot take stays in RAM.
    async fn put(&self, record: NewRecord, item: Item) {
        let (key, born, weight) = (record.key, record.born, weight(&record));
        let Shared { ram, store, .. } = &*self.shared;
        match self.log.put(record).await {
            // Most responses are never asked for again. This one enters a full RAM tier if it is.
            Put::Stored if !ram.remove(key) && !ram.wants_item(key, &item, weight.size_bytes) => {}
            Put::Stored | Put::Shed => ram.insert(key, item.compact(), weight, || !store.outdated(key, born)),
            Put::Refused => drop(ram.remove(key)),
            Put::Outdated => {}
        }
    }
}
