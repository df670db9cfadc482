//! The RAM tier: one table for all shards, read and written without a lock.
//!
//! A key may lie in any of the seven ways of its bucket, which fills one cache line. A clock hand
//! evicts what was not used since it last came by. A hit on a hot item writes to no shared memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};

use bytes::Bytes;
use crossbeam_epoch::{Guard, pin};
use crossbeam_utils::CachePadded;

use super::variants::Variants;
use super::{Entry, Layout, Provenance};
use crate::index::Key;
use crate::io::{self, Published};
use crate::observe::catalog::proxy::RAM_BYTES;

const WAYS: usize = 7;
/// The table has a bucket for this much RAM, up to `MAX_BUCKETS`.
const BYTES_PER_BUCKET: u64 = 8 * 1024;
const MAX_BUCKETS: u64 = 1 << 22;
/// What an item costs beside its record's bytes.
const OVERHEAD_BYTES: u64 = 512;
/// Items from this size are freed promptly instead of in batches.
const LARGE_BYTES: u64 = 64 * 1024;
/// Records that were turned away are forgotten each time that they add up to this many tiers.
const TIERS_A_PERIOD: u64 = 4;
const MAX_USES: u8 = 3;
/// The policy hears of an item's first hits one by one, and of later ones after these pauses.
const HITS_TOLD_SINGLY: u8 = 8;
const PAUSES_MS: [u64; 4] = [250, 1000, 2000, 4000];
/// At this hit a large body moves to memory from which it is sent without a copy.
const HITS_BEFORE_LENDING: u8 = 4;

#[derive(Clone)]
pub(super) enum Item {
    Response(Arc<Entry>),
    Variants(Arc<Variants>),
    Chunk(Bytes),
}

impl Item {
    /// Chunks are reached only through their response, which answers for them.
    pub(super) fn provenance(&self) -> Option<&Provenance> {
        match self {
            Self::Response(entry) => Some(&entry.from),
            Self::Variants(variants) => Some(&variants.from),
            Self::Chunk(_) => None,
        }
    }

    /// The same, keeping no receive or read buffer alive.
    pub(super) fn compact(self) -> Self {
        match self {
            Self::Response(entry) => Self::Response(Arc::new(entry.compact())),
            other => other,
        }
    }

    fn lendable(&self) -> Option<Self> {
        match self {
            Self::Chunk(bytes) => io::lendable_copy(bytes).map(Self::Chunk),
            Self::Response(entry) if entry.chunks().is_none() => {
                let body = Layout::Inline(io::lendable_copy(&entry.inline_body())?);
                let head = Entry { layout: Layout::Inline(Bytes::new()), ..Entry::clone(entry) }.compact();
                Some(Self::Response(Arc::new(Entry { layout: body, ..head })))
            }
            _ => None,
        }
    }
}

/// What the policy knows a record by.
#[derive(Clone, Copy)]
pub(super) struct Weight {
    pub(super) size_bytes: u64,
    pub(super) latency_us: u32,
    pub(super) cost_percent: u16,
}

pub(super) struct Resident {
    key: Key,
    pub(super) item: Item,
    weight: Weight,
    /// The store's ban epoch when this was last found not to be banned.
    pub(super) cleared_epoch: AtomicU64,
    told_ms: AtomicU64,
    hits: AtomicU8,
    uses: AtomicU8,
    /// Unset, and so invisible, until its writer has seen that no purge overtook it.
    confirmed: AtomicBool,
}

impl Resident {
    fn new(key: Key, item: Item, weight: Weight) -> Box<Self> {
        let (cleared_epoch, (told_ms, hits, uses, confirmed)) =
            (AtomicU64::new(u64::MAX), Default::default());
        Box::new(Self { key, item, weight, cleared_epoch, told_ms, hits, uses, confirmed })
    }

    fn charge_bytes(&self) -> u64 {
        self.weight.size_bytes
            + self.item.provenance().map_or(0, |from| from.url.len() as u64)
            + OVERHEAD_BYTES
    }

    /// Notes a hit. True if the policy should hear of it. Racing shards may lose a count.
    fn hit(&self, now_ms: u64) -> bool {
        let (uses, hits) = (self.uses.load(Relaxed), self.hits.load(Relaxed));
        if uses < MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
        let pause_ms = hits.checked_sub(HITS_TOLD_SINGLY).map_or(0, |pauses| PAUSES_MS[usize::from(pauses)]);
        let is_due = now_ms.abs_diff(self.told_ms.load(Relaxed)) >= pause_ms;
        if is_due {
            self.told_ms.store(now_ms, Relaxed);
            self.hits.store((hits + 1).min(HITS_TOLD_SINGLY + PAUSES_MS.len() as u8 - 1), Relaxed);
        }
        is_due
    }

    /// One pass of the clock hand. True if it has had all its chances.
    fn age(&self) -> bool {
        self.uses.load(Relaxed).checked_sub(1).map(|uses| self.uses.store(uses, Relaxed)).is_none()
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Bucket {
    /// Hints only: a wrong one hides an item until the clock takes it.
    tags: [AtomicU8; WAYS],
    /// The tag of the last record of this bucket that was read from disk and not taken in, and its period.
    turned_away: AtomicU8,
    ways: [Published<Resident>; WAYS],
}

const _: () = assert!(size_of::<Bucket>() == 64);

pub(super) struct Ram {
    buckets: Box<[Bucket]>,
    capacity_bytes: u64,
    used_bytes: CachePadded<AtomicU64>,
    /// Of the records that found the tier full.
    offered_bytes: CachePadded<AtomicU64>,
    hand: CachePadded<AtomicUsize>,
}

fn tag(key: Key) -> u8 {
    (key.0 >> 64) as u8
}

impl Ram {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        let count = (capacity_bytes / BYTES_PER_BUCKET).clamp(1, MAX_BUCKETS);
        let (used_bytes, offered_bytes, hand) = Default::default();
        Self {
            buckets: (0..count).map(|_| Bucket::default()).collect(),
            capacity_bytes,
            used_bytes,
            offered_bytes,
            hand,
        }
    }

    fn bucket(&self, key: Key) -> &Bucket {
        &self.buckets[((u64::from(key.0 as u32) * self.buckets.len() as u64) >> 32) as usize]
    }

    /// The residents whose tag is that of `key`. Finding them reads only the bucket.
    fn candidates<'g>(&'g self, key: Key, guard: &'g Guard) -> impl Iterator<Item = &'g Resident> {
        let bucket = self.bucket(key);
        let ways = (0..WAYS).filter(move |&way| bucket.tags[way].load(Relaxed) == tag(key));
        ways.filter_map(|way| bucket.ways[way].get(guard))
    }

    pub(super) fn get<'g>(&'g self, key: Key, guard: &'g Guard) -> Option<&'g Resident> {
        self.candidates(key, guard).find(|resident| resident.key == key && resident.confirmed.load(SeqCst))
    }

    pub(super) fn prefetch(&self, key: Key) {
        io::prefetch(self.bucket(key));
    }

    /// Brings what a hit on `key` will read into the CPU's cache. Each piece says where the next one is,
    /// and other requests are served while it is on its way.
    pub(super) async fn warm(&self, key: Key) -> Option<()> {
        let with_entry = |prefetch: fn(&Entry)| {
            let guard = pin();
            let Item::Response(entry) = &self.get(key, &guard)?.item else { return None };
            prefetch(entry);
            Some(())
        };
        self.prefetch(key);
        io::step_aside().await?;
        self.candidates(key, &pin()).next().map(io::prefetch)?;
        io::step_aside().await?;
        with_entry(io::prefetch)?;
        io::step_aside().await?;
        with_entry(Entry::prefetch_start)?;
        io::step_aside().await
    }

    /// Notes a hit on `key`, and gives its weight if the policy should hear of it.
    pub(super) fn hit(&self, key: Key, now_ms: u64, guard: &Guard) -> Option<Weight> {
        let resident = self.get(key, guard).filter(|resident| resident.hit(now_ms))?;
        if resident.hits.load(Relaxed) == HITS_BEFORE_LENDING
            && let Some(item) = resident.item.lendable()
        {
            let mut moved = Resident::new(key, item, resident.weight);
            (moved.hits, moved.uses, moved.confirmed) =
                (HITS_BEFORE_LENDING.into(), MAX_USES.into(), true.into());
            let place = self
                .bucket(key)
                .ways
                .iter()
                .find(|way| way.get(guard).is_some_and(|here| std::ptr::eq(here, resident)));
            // If it was evicted or purged meanwhile, the copy is dropped.
            if place.is_some_and(|place| place.replace(Some(resident), Some(moved), guard).is_ok()) {
                guard.flush();
            }
        }
        Some(resident.weight)
    }

    pub(super) fn holds(&self, key: Key) -> bool {
        self.get(key, &pin()).is_some()
    }

    pub(super) fn has_room_for(&self, size_bytes: u64) -> bool {
        self.used_bytes.load(Relaxed) + size_bytes + OVERHEAD_BYTES <= self.capacity_bytes
    }

    /// Whether a record just read from disk deserves RAM: while there is room, or when it is read again
    /// so soon that it might have stayed. So neither a scan of the disk nor a long loop evicts anything.
    pub(super) fn wants(&self, key: Key, size_bytes: u64) -> bool {
        if self.has_room_for(size_bytes) {
            return true;
        }
        let period_bytes = (TIERS_A_PERIOD * self.capacity_bytes).max(1);
        let period = self.offered_bytes.fetch_add(size_bytes, Relaxed) / period_bytes;
        let mark = tag(key) ^ period as u8;
        self.bucket(key).turned_away.swap(mark, Relaxed) == mark
    }

    /// Like `wants`. The head of a large object always does: it is tiny, and spares each request a read.
    pub(super) fn wants_item(&self, key: Key, item: &Item, size_bytes: u64) -> bool {
        matches!(item, Item::Response(entry) if entry.chunks().is_some()) || self.wants(key, size_bytes)
    }

    /// Replaces what `key` had, if `still_valid` agrees once the item is in place. A purge changes
    /// what `still_valid` says and then calls `remove`, so one of the two sees the other.
    pub(super) fn insert(&self, key: Key, item: Item, weight: Weight, still_valid: impl FnOnce() -> bool) {
        self.remove(key);
        let resident = Resident::new(key, item, weight);
        let charge_bytes = resident.charge_bytes();
        if charge_bytes > self.capacity_bytes / 2 {
            return;
        }
        let (guard, bucket) = (&pin(), self.bucket(key));
        self.account(charge_bytes as i64);
        self.make_room(guard);
        let ways = (0..WAYS).map(|way| (way, bucket.ways[way].get(guard)));
        let Some((way, old)) = ways.min_by_key(|(_, old)| old.map(|old| old.uses.load(Relaxed))) else {
            return;
        };
        let Ok(Some(resident)) = bucket.ways[way].replace(old, Some(resident), guard) else {
            return self.account(-(charge_bytes as i64));
        };
        old.inspect(|old| self.released(old, guard));
        bucket.tags[way].store(tag(key), Relaxed);
        if still_valid() {
            resident.confirmed.store(true, SeqCst);
        } else {
            self.evict(&bucket.ways[way], resident, guard);
        }
    }

    /// True if `key` was there.
    pub(super) fn remove(&self, key: Key) -> bool {
        let (guard, mut found) = (&pin(), false);
        for way in &self.bucket(key).ways {
            while let Some(resident) = way.get(guard).filter(|resident| resident.key == key) {
                self.evict(way, resident, guard);
                found = true;
            }
        }
        found
    }

    fn make_room(&self, guard: &Guard) {
        const BUCKETS_AT_A_TIME: usize = 4;
        let most_steps = (usize::from(MAX_USES) + 1) * self.buckets.len();
        for _ in (0..most_steps).take_while(|_| self.used_bytes.load(Relaxed) > self.capacity_bytes) {
            let first = self.hand.fetch_add(BUCKETS_AT_A_TIME, Relaxed);
            let buckets = (first..first + BUCKETS_AT_A_TIME).map(|at| &self.buckets[at % self.buckets.len()]);
            for way in buckets.flat_map(|bucket| &bucket.ways) {
                if let Some(resident) = way.get(guard).filter(|resident| resident.age()) {
                    self.evict(way, resident, guard);
                }
            }
        }
    }

    fn evict(&self, way: &Published<Resident>, resident: &Resident, guard: &Guard) {
        if way.replace(Some(resident), None, guard).is_ok() {
            self.released(resident, guard);
        }
    }

    fn released(&self, resident: &Resident, guard: &Guard) {
        self.account(-(resident.charge_bytes() as i64));
        if resident.weight.size_bytes >= LARGE_BYTES {
            guard.flush();
        }
    }

    fn account(&self, change_bytes: i64) {
        self.used_bytes.fetch_add(change_bytes as u64, Relaxed);
        RAM_BYTES.add(change_bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ITEM_BYTES: u64 = 16 * 1024;

    fn key(number: u64) -> Key {
        Key(fastrand::Rng::with_seed(number).u128(..))
    }

    fn add(ram: &Ram, number: u64, valid: bool) {
        let weight = Weight { size_bytes: ITEM_BYTES, latency_us: 0, cost_percent: 100 };
        ram.insert(key(number), Item::Chunk(Bytes::new()), weight, || valid);
    }

    #[test]
    fn an_item_in_use_outlasts_a_scan_and_the_capacity_holds() {
        let ram = Ram::new(64 * ITEM_BYTES);
        add(&ram, 0, true);
        for number in 1..2000 {
            assert!(ram.holds(key(0)));
            ram.hit(key(0), 0, &pin());
            add(&ram, number, true);
            assert!(ram.used_bytes.load(Relaxed) <= 64 * ITEM_BYTES);
        }
    }

    #[test]
    fn an_item_that_a_purge_overtook_is_never_seen() {
        let ram = Ram::new(64 * ITEM_BYTES);
        add(&ram, 1, false);
        assert!(!ram.holds(key(1)));
        assert_eq!(ram.used_bytes.load(Relaxed), 0);
    }

    #[test]
    fn a_full_tier_wants_a_record_only_on_its_second_read() {
        let ram = Ram::new(ITEM_BYTES);
        assert!(!ram.wants(key(1), ITEM_BYTES));
        assert!(ram.wants(key(1), ITEM_BYTES));
    }

    #[test]
    fn a_loop_far_larger_than_the_tier_is_kept_out() {
        let ram = Ram::new(64 * ITEM_BYTES);
        ram.account(64 * ITEM_BYTES as i64);
        let wanted = (0..1800).filter(|turn| ram.wants(key(turn % 9), 64 * ITEM_BYTES)).count();
        assert!(wanted < 18, "{wanted}");
    }
}
