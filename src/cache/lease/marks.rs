//! Which stored responses the poller has been told of, and which of them it vouches for.
//!
//! Any thread may add or remove a mark, or count a hit. Only the link vouches, so a race between shards
//! can duplicate a mark but never make a lease.
//!
//! ```text
//! 63                             9         8      0
//! | fingerprint of key and version | vouched | hits |      all zero: a free slot
//! ```

use std::sync::atomic::{AtomicU64, Ordering};

use super::Object;

const HITS: u64 = 0xff;
const VOUCHED: u64 = 1 << 8;
const FINGERPRINT: u64 = !(HITS | VOUCHED);
/// At the design load of one half, under one bucket in 250 overflows.
const BUCKET_SLOTS: usize = 16;

pub(crate) struct Marks {
    buckets: Box<[[AtomicU64; BUCKET_SLOTS]]>,
}

impl Marks {
    pub(super) fn new(max_objects: usize) -> Self {
        let buckets = (2 * max_objects).div_ceil(BUCKET_SLOTS).next_power_of_two();
        Self { buckets: (0..buckets).map(|_| Default::default()).collect() }
    }

    /// False if there is no room for it.
    pub(crate) fn add(&self, object: Object) -> bool {
        let (bucket, fingerprint) = self.place(object);
        let claim = |slot: &AtomicU64| {
            slot.load(Ordering::Relaxed) == 0
                && slot.compare_exchange(0, fingerprint, Ordering::Relaxed, Ordering::Relaxed).is_ok()
        };
        self.slots(object).next().is_some() || bucket.iter().any(claim)
    }

    /// Whether the object has a mark. A full count is not written again, so hot objects share their line.
    pub(crate) fn count_hit(&self, object: Object) -> bool {
        let count = |word: u64| (word != 0 && word & HITS != HITS).then_some(word + 1);
        let slot = self.slots(object).next();
        slot.map(|slot| slot.try_update(Ordering::Relaxed, Ordering::Relaxed, count)).is_some()
    }

    pub(crate) fn is_vouched(&self, object: Object) -> bool {
        let (bucket, fingerprint) = self.place(object);
        bucket.iter().any(|slot| slot.load(Ordering::Relaxed) & !HITS == fingerprint | VOUCHED)
    }

    pub(crate) fn set_vouched(&self, object: Object, vouched: bool) {
        let (bucket, fingerprint) = self.place(object);
        let flag = if vouched { VOUCHED } else { 0 };
        let flagged = |word: u64| (word & FINGERPRINT == fingerprint).then_some(word & !VOUCHED | flag);
        for slot in bucket {
            // Fails for the slots of other objects.
            let _ = slot.try_update(Ordering::Relaxed, Ordering::Relaxed, flagged);
        }
    }

    /// The hits since this was last called, up to 255.
    pub(crate) fn take_hits(&self, object: Object) -> u32 {
        self.slots(object).map(|slot| (slot.fetch_and(!HITS, Ordering::Relaxed) & HITS) as u32).sum()
    }

    pub(crate) fn remove(&self, object: Object) {
        self.slots(object).for_each(|slot| slot.store(0, Ordering::Relaxed));
    }

    fn slots(&self, object: Object) -> impl Iterator<Item = &AtomicU64> {
        let (bucket, fingerprint) = self.place(object);
        bucket.iter().filter(move |slot| slot.load(Ordering::Relaxed) & FINGERPRINT == fingerprint)
    }

    /// Keys are keyed hashes already, so their bits serve as they are.
    fn place(&self, Object { key, version }: Object) -> (&[AtomicU64], u64) {
        let bucket = (key as u64 ^ version) as usize & (self.buckets.len() - 1);
        (&self.buckets[bucket], ((key >> 64) as u64 ^ version | 1 << 63) & FINGERPRINT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: Object = Object { key: 0x1234_5678 << 80, version: 1 << 20 };

    #[test]
    fn a_lease_covers_one_version_and_ends_with_its_mark() {
        let (marks, next) = (Marks::new(1), Object { version: 2 << 20, ..OBJECT });
        assert!(marks.add(OBJECT) && marks.add(next));
        assert!(!marks.is_vouched(OBJECT));
        marks.set_vouched(OBJECT, true);
        assert!(marks.is_vouched(OBJECT) && !marks.is_vouched(next));
        marks.remove(OBJECT);
        marks.add(OBJECT);
        assert!(!marks.is_vouched(OBJECT));
    }

    #[test]
    fn a_full_hit_count_does_not_spill_into_the_lease() {
        let marks = Marks::new(1);
        assert!(!marks.count_hit(OBJECT));
        marks.add(OBJECT);
        assert!((0..1_000).all(|_| marks.count_hit(OBJECT)));
        assert!(!marks.is_vouched(OBJECT));
        assert_eq!([marks.take_hits(OBJECT), marks.take_hits(OBJECT)], [255, 0]);
    }

    #[test]
    fn a_full_table_refuses_more() {
        let marks = Marks::new(1);
        let added = (0..100).filter(|number| marks.add(Object { key: number << 80, version: 0 })).count();
        assert_eq!(added, BUCKET_SLOTS);
    }
}
