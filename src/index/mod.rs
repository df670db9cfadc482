//! The table from key to location: 14 bytes an entry, read by every shard without a lock.
//!
//! Invariants:
//! - There are always [`PARTITIONS`] partitions, whatever the number of shards. Each has one writer at a
//!   time; the store sees to that.
//! - A partition is resized by itself and in small steps, so memory follows the number of entries and no
//!   pause is long. Readers finish on the old table, which nobody writes any more.

mod atomics;
mod key;
mod location;
mod table;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, Guard};
pub(crate) use key::{Fingerprint, Key};
pub(crate) use location::{Location, MAX_RECORD_BYTES, UNIT_BYTES};
use table::{BUCKET_BYTES, BUCKET_SLOTS, Table};

pub(crate) const PARTITIONS: usize = 1 << key::PARTITION_BITS;
const MAX_LOAD_PERCENT: usize = 97;
const MIN_LOAD_PERCENT: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) location: Location,
    /// The policy's state for this record.
    pub(crate) mark: u32,
    /// Whether the record is an object's main one, or only a part.
    pub(crate) is_object: bool,
}

pub(crate) struct Index {
    /// Each gets its table with its first entry.
    partitions: Box<[OnceLock<ArcSwap<Table>>]>,
    first_buckets: usize,
    bucket_count: AtomicUsize,
}

impl Index {
    /// An index that takes about `entries` without resizing.
    pub(crate) fn with_capacity(entries: u64) -> Self {
        // A partition's share varies by its square root. All but one in fifteen stay within this margin.
        let share = entries as usize / PARTITIONS + 1;
        Self {
            partitions: std::iter::repeat_with(OnceLock::new).take(PARTITIONS).collect(),
            first_buckets: buckets_for(share + share.isqrt() * 3 / 2),
            bucket_count: AtomicUsize::new(0),
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.bucket_count.load(Ordering::Relaxed) * BUCKET_BYTES + PARTITIONS * size_of::<Table>()
    }

    /// Starts to load what any of the methods below will read.
    pub(crate) fn prefetch(&self, fingerprint: Fingerprint) {
        self.table(fingerprint.partition()).inspect(|table| table.prefetch(fingerprint.tag()));
    }

    /// For any thread. The methods below it are for the partition's writer.
    #[inline]
    pub(crate) fn get(&self, fingerprint: Fingerprint) -> Option<Location> {
        self.table(fingerprint.partition())?.get(fingerprint.tag())
    }

    pub(crate) fn entry(&self, fingerprint: Fingerprint) -> Option<Entry> {
        self.update(fingerprint, |entry| entry)
    }

    /// Changes an entry that exists, and returns it as it was.
    pub(crate) fn update(
        &self,
        fingerprint: Fingerprint,
        change: impl FnOnce(Entry) -> Entry,
    ) -> Option<Entry> {
        self.table(fingerprint.partition())?.update(fingerprint.tag(), change)
    }

    /// Returns the entry that was replaced.
    pub(crate) fn insert(&self, fingerprint: Fingerprint, entry: Entry) -> Option<Entry> {
        let (partition, tag) = (fingerprint.partition(), fingerprint.tag());
        let current = self.partitions[partition].get_or_init(|| {
            self.bucket_count.fetch_add(self.first_buckets, Ordering::Relaxed);
            ArcSwap::from_pointee(Table::new(self.first_buckets))
        });
        loop {
            let table = current.load();
            if let Some(old) = table.update(tag, |_| entry) {
                return Some(old);
            }
            let wanted = buckets_for(table.len() + 1);
            if wanted <= table.bucket_count() && table.add(tag, entry).is_ok() {
                return None;
            }
            self.resize(partition, &table, wanted.max(next_step(table.bucket_count() + 1)));
        }
    }

    pub(crate) fn remove(&self, fingerprint: Fingerprint) -> Option<Entry> {
        let table = self.table(fingerprint.partition())?;
        let entry = table.remove(fingerprint.tag())?;
        if (table.len() + BUCKET_SLOTS) * 100 < table.bucket_count() * BUCKET_SLOTS * MIN_LOAD_PERCENT {
            self.resize(fingerprint.partition(), &table, buckets_for(table.len() * 9 / 8));
        }
        Some(entry)
    }

    /// A copy of a partition's entries.
    pub(crate) fn entries(&self, partition: usize) -> Vec<(Fingerprint, Entry)> {
        self.sample(partition, Fingerprint::new(0, 0), usize::MAX)
    }

    /// Up to `count` entries of a partition, from a place that `seed` chooses.
    pub(crate) fn sample(
        &self,
        partition: usize,
        seed: Fingerprint,
        count: usize,
    ) -> Vec<(Fingerprint, Entry)> {
        let Some(table) = self.table(partition) else { return Vec::new() };
        let mut entries = Vec::with_capacity(table.len().min(count));
        let named = |(tag, entry)| (Fingerprint::new(partition, tag), entry);
        entries.extend(table.entries_from(seed.tag()).take(count).map(named));
        entries
    }

    #[inline]
    fn table(&self, partition: usize) -> Option<Guard<Arc<Table>>> {
        self.partitions[partition].get().map(|current| current.load())
    }

    fn resize(&self, partition: usize, old: &Table, mut buckets: usize) {
        let new = loop {
            let new = Table::new(buckets);
            if old.entries_from(0).all(|(tag, entry)| new.add(tag, entry).is_ok()) {
                break new;
            }
            buckets = next_step(buckets + 1);
        };
        self.bucket_count.fetch_add(buckets.wrapping_sub(old.bucket_count()), Ordering::Relaxed);
        self.partitions[partition].get().inspect(|current| current.store(Arc::new(new)));
    }
}

fn buckets_for(entries: usize) -> usize {
    next_step((entries * 100).div_ceil(BUCKET_SLOTS * MAX_LOAD_PERCENT))
}

/// Tables come in eight sizes for each doubling.
fn next_step(buckets: usize) -> usize {
    buckets.next_multiple_of((buckets.next_power_of_two() / 16).max(1))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::atomic::AtomicBool;

    use super::*;

    fn entry(random: &mut fastrand::Rng) -> Entry {
        let location = Location::new(random.u64(1..1 << 41) << 7, random.u32(1..MAX_RECORD_BYTES));
        Entry { location, mark: random.u32(..), is_object: random.bool() }
    }

    fn in_first_partition(random: &mut fastrand::Rng) -> Fingerprint {
        Fingerprint::new(0, random.u32(..1 << key::TAG_BITS))
    }

    #[test]
    fn it_behaves_like_a_map_while_it_grows_and_shrinks() {
        let random = &mut fastrand::Rng::with_seed(1);
        let (index, mut model) = (Index::with_capacity(0), HashMap::new());
        let keys: Vec<_> = (0..3000).map(|_| in_first_partition(random)).collect();
        for insert_percent in [90, 5, 60] {
            for _ in 0..10_000 {
                let (key, entry) = (keys[random.usize(..keys.len())], entry(random));
                if random.u32(..100) < insert_percent {
                    assert_eq!(index.insert(key, entry), model.insert(key, entry));
                } else {
                    assert_eq!(index.remove(key), model.remove(&key));
                }
            }
            assert_eq!(index.entries(0).into_iter().collect::<HashMap<_, _>>(), model);
            assert!(keys.iter().all(|key| index.get(*key) == model.get(key).map(|entry| entry.location)));
        }
    }

    #[test]
    fn a_growing_partition_never_takes_more_than_17_bytes_an_entry() {
        let (random, index) = (&mut fastrand::Rng::with_seed(2), Index::with_capacity(0));
        let empty_bytes = index.memory_bytes();
        for entries in 1..20_000 {
            index.insert(in_first_partition(random), entry(random));
            assert!(entries < 200 || index.memory_bytes() - empty_bytes <= 17 * entries, "at {entries}");
        }
    }

    #[test]
    fn a_reader_on_another_thread_misses_nothing_while_the_table_is_replaced() {
        let (random, index) = (&mut fastrand::Rng::with_seed(3), Index::with_capacity(0));
        let residents: Vec<_> = (0..50).map(|_| (in_first_partition(random), entry(random))).collect();
        residents.iter().for_each(|&(key, entry)| _ = index.insert(key, entry));
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    residents
                        .iter()
                        .for_each(|(key, entry)| assert_eq!(index.get(*key), Some(entry.location)));
                }
            });
            for _ in 0..10 {
                let guests: Vec<_> = (0..1000).map(|_| in_first_partition(random)).collect();
                guests.iter().for_each(|&key| _ = index.insert(key, entry(random)));
                guests.iter().for_each(|&key| _ = index.remove(key));
            }
            done.store(true, Ordering::Relaxed);
        });
    }
}
