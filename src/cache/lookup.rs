//! Finding a response: in RAM, or by one read of the store.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use crossbeam_epoch::{Guard, pin};

use super::entry::RESPONSE;
use super::ram::{Item, Weight};
use super::variants::{VARIANTS, Variants};
use super::{Cache, Entry, Layout, Provenance, Shared};
use crate::freshness::vary;
use crate::http::Fields;
use crate::index::{Key, Location};
use crate::io;
use crate::observe::catalog::proxy::{PHASE_SECONDS, Phase, Tier};
use crate::store::{Record, Stamp};

/// Up to this size a 304 rewrites a whole record, which is cheaper than a second read on every hit.
pub(super) const REWRITTEN_BYTES: usize = 4096;

#[derive(Clone)]
pub(crate) struct Lookup {
    pub(crate) url_key: Key,
    /// Where the response for this request is or would be: the URL's key, or a variant's.
    pub(crate) key: Key,
    /// The time of the lookup. What is fetched in its wake is born then.
    pub(crate) born: Stamp,
    pub(crate) entry: Option<Arc<Entry>>,
    pub(crate) tier: Tier,
    pub(super) variants: Option<Arc<Variants>>,
    /// Where the index had `key`, and what RAM had, just before it was read.
    pub(super) location: Option<Location>,
    resident: Option<Arc<Entry>>,
}

impl Lookup {
    pub(crate) fn varies(&self) -> bool {
        self.variants.is_some()
    }
}

impl Cache {
    /// Makes a `peek` quicker, on a busy shard.
    pub(crate) async fn warm(&self, url_key: Key) {
        self.shared.ram.warm(url_key).await;
    }

    /// Starts to load the places of `key` in all tables at once. A miss would wait for each in turn.
    pub(crate) fn prefetch(&self, key: Key) {
        let Shared { store, ram, fills, passes, .. } = &*self.shared;
        ram.prefetch(key);
        fills.prefetch(key);
        passes.prefetch(key);
        store.prefetch(key);
    }

    /// Shows `use_entry` the response for a request if RAM has it. It allocates nothing, and counts
    /// as a hit only if `use_entry` gives a value.
    pub(crate) fn peek<T>(
        &self,
        url_key: Key,
        request: Fields<'_>,
        use_entry: impl FnOnce(&Entry) -> Option<T>,
    ) -> Option<T> {
        let guard = &pin();
        let (key, item) = match self.resident(url_key, guard)? {
            Item::Variants(variants) => {
                let key = self.variant_key(url_key, variants, request);
                (key, self.resident(key, guard)?)
            }
            item => (url_key, item),
        };
        let Item::Response(entry) = item else { return None };
        let output = use_entry(entry)?;
        self.count_hit(key, guard);
        if key != url_key {
            self.count_hit(url_key, guard);
        }
        Some(output)
    }

    /// Finds the response for a request, fresh or not. `counts` tells the policy of the request.
    pub(crate) async fn lookup(&self, url_key: Key, request: Fields<'_>, counts: bool) -> Lookup {
        let (store, mut key, mut variants) = (&self.shared.store, url_key, None);
        let born = store.stamp();
        loop {
            let location = store.locate(key);
            let (item, tier) = match self.in_ram(key, counts) {
                None if location.is_some() => (self.on_disk(key, counts).await, Tier::Disk),
                item => (item, Tier::Ram),
            };
            let entry = match item {
                Some(Item::Variants(found)) if variants.is_none() => {
                    key = self.variant_key(url_key, &found, request);
                    variants = Some(found);
                    continue;
                }
                Some(Item::Response(entry)) => Some(entry),
                _ => None,
            };
            let resident = entry.clone().filter(|_| tier == Tier::Ram);
            return Lookup { url_key, key, born, entry, tier, variants, location, resident };
        }
    }

    /// Whether a fill has ended since `lookup`, which is then out of date.
    pub(crate) fn changed_since(&self, lookup: &Lookup) -> bool {
        let differs = |entry: &Arc<Entry>| {
            let same = |seen: &Arc<Entry>| seen.version == entry.version && seen.from.born == entry.from.born;
            !lookup.resident.iter().chain(&lookup.entry).any(same)
        };
        let is_new =
            |key| matches!(self.resident(key, &pin()), Some(Item::Response(entry)) if differs(entry));
        self.shared.store.locate(lookup.key) != lookup.location
            || is_new(lookup.key)
            || lookup.varies() && is_new(lookup.url_key)
    }

    pub(crate) fn chunk_in_ram(&self, entry: &Entry, index: u64, counts: bool) -> Option<Bytes> {
        match self.in_ram(self.part_key(entry, index), counts)? {
            Item::Chunk(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub(crate) async fn chunk_on_disk(&self, entry: &Entry, index: u64, counts: bool) -> Option<Bytes> {
        let key = self.part_key(entry, index);
        let record = self.read(key).await?;
        let weight = self.weigh(key, &record, entry.from.cost_percent, counts);
        if counts && self.shared.ram.wants(key, weight.size_bytes) {
            self.shared.ram.insert(key, Item::Chunk(Bytes::copy_from_slice(&record.body)), weight, || true);
        }
        Some(record.body)
    }

    pub(super) fn variant_key(&self, url_key: Key, variants: &Variants, request: Fields<'_>) -> Key {
        thread_local!(static SELECTOR: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        SELECTOR.with_borrow_mut(|selector| {
            selector.clear();
            vary::write_selector(selector, &variants.names, request);
            self.shared.store.key(&[
                &url_key.0.to_le_bytes(),
                &variants.id.to_le_bytes(),
                b"variant",
                selector,
            ])
        })
    }

    /// What RAM has under `key`, unless it has been banned since.
    fn resident<'g>(&'g self, key: Key, guard: &'g Guard) -> Option<&'g Item> {
        let (resident, store) = (self.shared.ram.get(key, guard)?, &self.shared.store);
        let epoch = store.ban_epoch();
        if resident.cleared_epoch.load(Relaxed) != epoch {
            if resident
                .item
                .provenance()
                .is_some_and(|from| store.banned(&from.url, &from.service, from.born))
            {
                self.shared.ram.remove(key);
                return None;
            }
            resident.cleared_epoch.store(epoch, Relaxed);
        }
        Some(&resident.item)
    }

    fn count_hit(&self, key: Key, guard: &Guard) {
        if let Some(weight) = self.shared.ram.hit(key, io::unix_ms(), guard) {
            self.touch(key, weight);
        }
    }

    fn touch(&self, key: Key, weight: Weight) {
        self.log.touch(key, weight.size_bytes, weight.latency_us, weight.cost_percent);
    }

    pub(super) fn in_ram(&self, key: Key, counts: bool) -> Option<Item> {
        let guard = &pin();
        let item = self.resident(key, guard)?.clone();
        if counts {
            self.count_hit(key, guard);
        }
        Some(item)
    }

    async fn read(&self, key: Key) -> Option<Record> {
        let start = io::precise_now();
        let record = self.log.get(key).await?;
        PHASE_SECONDS.observe(Phase::Disk, io::precise_now() - start);
        Some(record)
    }

    /// The weight of a record that was read, of which the policy is told if the read `counts`.
    fn weigh(&self, key: Key, record: &Record, cost_percent: u16, counts: bool) -> Weight {
        let size_bytes = (record.meta.len() + record.body.len()) as u64;
        let weight = Weight { size_bytes, latency_us: record.latency_us, cost_percent };
        if counts {
            self.touch(key, weight);
        }
        weight
    }

    /// A response or a list of variants, which goes to RAM as well if it is wanted there.
    pub(super) async fn on_disk(&self, key: Key, counts: bool) -> Option<Item> {
        let record = self.read(key).await?;
        let from = Provenance::of(&record);
        let mut item = match *record.meta.first()? {
            VARIANTS => Item::Variants(Arc::new(Variants::decode(from, &record.meta)?)),
            RESPONSE => {
                let entry = Entry::decode(key, from, record.meta.clone(), record.body.clone())?;
                Item::Response(Arc::new(self.with_update(entry, counts).await))
            }
            _ => return None,
        };
        let weight = self.weigh(key, &record, item.provenance()?.cost_percent, counts);
        if counts && self.shared.ram.wants_item(key, &item, weight.size_bytes) {
            item = item.compact();
            self.shared
                .ram
                .insert(key, item.clone(), weight, || self.shared.store.locate(key) == Some(record.location));
        }
        Some(item)
    }

    async fn with_update(&self, entry: Entry, counts: bool) -> Entry {
        if let Layout::Inline(body) = &entry.layout
            && body.len() > REWRITTEN_BYTES
            && let key = self.update_key(&entry)
            && self.shared.store.locate(key).is_some()
            && let Some(update) = Box::pin(self.read(key)).await
            && let Some(updated) =
                Entry::decode(entry.key, entry.from.clone(), update.meta.clone(), body.clone())
        {
            self.weigh(key, &update, entry.from.cost_percent, counts);
            return updated;
        }
        entry
    }
}
