//! One partition: a cuckoo table of fixed size with one writer and any number of readers.
//!
//! A bucket is 128 bytes and holds nine entries, each in three pieces:
//!
//! ```text
//! hints   | tag, low 16 bits |
//! words   | tag, high 15 bits | location: 49 bits |       zero while the slot is vacant
//! marks   | the policy's 32 bits |                        read by the writer alone
//! ```
//!
//! Invariants:
//! - An entry is in one of the two buckets that its tag names, and while it moves it is in both.
//! - `version` changes between writing a slot's hint and its word, and before a move clears the old slot.
//!   So a reader that sees the same version before and after has missed no entry and mixed no two.
//! - A reader repeats its search only if the writer got on meanwhile. A stopped writer holds up nobody.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use allocator_api2::alloc::System;
use allocator_api2::vec::Vec;

use super::Entry;
use super::atomics::{Atomic, Atomics, Hardware};
use super::key::TAG_BITS;
use super::location::{LOCATION_BITS, Location};

pub(super) const BUCKET_SLOTS: usize = 9;
pub(super) const BUCKET_BYTES: usize = size_of::<Bucket<Hardware>>();
const _: () = assert!(BUCKET_BYTES == 128 && TAG_BITS - 16 + LOCATION_BITS == 64);
/// The longest chain of moves that an insert tries.
const MAX_MOVES: u32 = 3;

#[repr(C, align(64))]
struct Bucket<A: Atomics> {
    hints: [A::Short; BUCKET_SLOTS],
    /// A bit for each slot.
    objects: AtomicU16,
    marks: [AtomicU32; BUCKET_SLOTS],
    words: [A::Long; BUCKET_SLOTS],
}

impl<A: Atomics> Bucket<A> {
    fn empty() -> Self {
        let (hints, objects, marks, words) = Default::default();
        Self { hints, objects, marks, words }
    }

    #[inline]
    fn find(&self, tag: u32) -> Option<(usize, Location)> {
        self.hints.iter().enumerate().filter(|(_, hint)| hint.acquire() == tag as u16).find_map(
            |(slot, _)| {
                let word = self.words[slot].acquire();
                let location = Location::from_bits(word)?;
                (word >> LOCATION_BITS == u64::from(tag >> 16)).then_some((slot, location))
            },
        )
    }

    fn vacancy(&self) -> Option<usize> {
        self.words.iter().position(|word| word.acquire() == 0)
    }

    fn read(&self, slot: usize) -> Option<(u32, Entry)> {
        let word = self.words[slot].acquire();
        let entry = Entry {
            location: Location::from_bits(word)?,
            mark: self.marks[slot].load(Relaxed),
            is_object: self.objects.load(Relaxed) >> slot & 1 == 1,
        };
        Some((((word >> LOCATION_BITS) as u32) << 16 | u32::from(self.hints[slot].acquire()), entry))
    }

    /// The slot's hint must be that of `tag` already.
    fn write(&self, slot: usize, tag: u32, entry: Entry) {
        let others = self.objects.load(Relaxed) & !(1 << slot);
        self.objects.store(others | u16::from(entry.is_object) << slot, Relaxed);
        self.marks[slot].store(entry.mark, Relaxed);
        self.words[slot].release(u64::from(tag >> 16) << LOCATION_BITS | entry.location.bits());
    }
}

/// No chain of moves frees a slot: the table has to grow.
#[derive(Debug)]
pub(super) struct Full;

/// All methods but `get` are the writer's.
pub(super) struct Table<A: Atomics = Hardware> {
    version: A::Long,
    len: AtomicU32,
    /// The system's allocator joins the holes that growing tables leave. One with size classes keeps them,
    /// up to half the index, because all tables outgrow a class at about the same time.
    buckets: Vec<Bucket<A>, System>,
}

impl<A: Atomics> Table<A> {
    pub(super) fn new(bucket_count: usize) -> Self {
        let mut buckets = Vec::with_capacity_in(bucket_count, System);
        buckets.resize_with(bucket_count, Bucket::empty);
        Self { version: Default::default(), len: AtomicU32::new(0), buckets }
    }

    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed) as usize
    }

    pub(super) fn bucket_count(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    pub(super) fn get(&self, tag: u32) -> Option<Location> {
        loop {
            let version = self.version.acquire();
            let found = self.find(tag).map(|(_, _, location)| location);
            if self.version.acquire() == version {
                return found;
            }
        }
    }

    pub(super) fn prefetch(&self, tag: u32) {
        self.homes(tag).into_iter().filter_map(|home| self.buckets.get(home)).for_each(crate::io::prefetch);
    }

    /// Changes an entry in place, and returns it as it was.
    pub(super) fn update(&self, tag: u32, change: impl FnOnce(Entry) -> Entry) -> Option<Entry> {
        let (bucket, slot, _) = self.find(tag)?;
        let (_, old) = bucket.read(slot)?;
        let new = change(old);
        if new != old {
            bucket.write(slot, tag, new);
        }
        Some(old)
    }

    /// `tag` must not be in the table.
    pub(super) fn add(&self, tag: u32, entry: Entry) -> Result<(), Full> {
        if self.buckets.is_empty() {
            return Err(Full);
        }
        let homes = self.homes(tag);
        let (home, slot) = (0..=MAX_MOVES)
            .find_map(|moves| homes.iter().find_map(|&home| Some((home, self.vacate(home, moves)?))))
            .ok_or(Full)?;
        self.fill(home, slot, tag, entry);
        self.len.store(self.len() as u32 + 1, Relaxed);
        Ok(())
    }

    pub(super) fn remove(&self, tag: u32) -> Option<Entry> {
        let (bucket, slot, _) = self.find(tag)?;
        let (_, entry) = bucket.read(slot)?;
        bucket.words[slot].release(0);
        self.len.store(self.len() as u32 - 1, Relaxed);
        Some(entry)
    }

    /// Every entry, beginning near `tag`.
    pub(super) fn entries_from(&self, tag: u32) -> impl Iterator<Item = (u32, Entry)> {
        let (before, after) = self.buckets.split_at(self.homes(tag)[0]);
        after.iter().chain(before).flat_map(|bucket| (0..BUCKET_SLOTS).filter_map(|slot| bucket.read(slot)))
    }

    #[inline]
    fn homes(&self, tag: u32) -> [usize; 2] {
        let scale = |hash: u32| ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize;
        [scale(tag << (32 - TAG_BITS)), scale(tag.wrapping_mul(0x9e37_79b1))]
    }

    #[inline]
    fn find(&self, tag: u32) -> Option<(&Bucket<A>, usize, Location)> {
        self.homes(tag).into_iter().find_map(|home| {
            let bucket = self.buckets.get(home)?;
            bucket.find(tag).map(|(slot, location)| (bucket, slot, location))
        })
    }

    /// Finds a vacant slot in a bucket, or makes one with a chain of exactly `moves` moves. The caller has
    /// tried all shorter chains, so this one visits no bucket twice.
    fn vacate(&self, home: usize, moves: u32) -> Option<usize> {
        let bucket = &self.buckets[home];
        if moves == 0 {
            return bucket.vacancy();
        }
        (0..BUCKET_SLOTS).find_map(|slot| {
            let (tag, entry) = bucket.read(slot)?;
            let other = self.homes(tag).into_iter().find(|&other| other != home)?;
            self.fill(other, self.vacate(other, moves - 1)?, tag, entry);
            self.next_version();
            bucket.words[slot].release(0);
            Some(slot)
        })
    }

    fn fill(&self, home: usize, slot: usize, tag: u32, entry: Entry) {
        self.buckets[home].hints[slot].release(tag as u16);
        self.next_version();
        self.buckets[home].write(slot, tag, entry);
    }

    fn next_version(&self) {
        self.version.release(self.version.acquire() + 1);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use shuttle::sync::atomic as checked;
    use shuttle::thread;

    use super::*;
    use crate::index::atomics::impl_atomic;

    struct Checked;

    impl_atomic!(checked::AtomicU16, u16);
    impl_atomic!(checked::AtomicU64, u64);

    impl Atomics for Checked {
        type Short = checked::AtomicU16;
        type Long = checked::AtomicU64;
    }

    const SCHEDULES: usize = 2000;

    fn entry(number: u32) -> Entry {
        Entry { location: Location::new((u64::from(number) + 1) << 7, 128), mark: 0, is_object: true }
    }

    fn tags_with_homes(table: &Table<Checked>, homes: [usize; 2]) -> impl Iterator<Item = u32> {
        (0..1 << TAG_BITS).step_by(9_999_991).filter(move |&tag| table.homes(tag) == homes)
    }

    /// Runs `write` against `read` under many interleavings of their atomic accesses.
    fn check<S: Copy + Send + 'static>(
        prepare: fn(&Table<Checked>) -> S,
        write: fn(&Table<Checked>, S),
        read: fn(&Table<Checked>, S),
    ) {
        let scenario = move || {
            let table = Arc::new(Table::new(2));
            let (subject, shared) = (prepare(&table), table.clone());
            let reader = thread::spawn(move || read(&shared, subject));
            write(&table, subject);
            reader.join().unwrap();
        };
        let scheduler = shuttle::scheduler::PctScheduler::new_from_seed(1, 3, SCHEDULES);
        shuttle::Runner::new(scheduler, Default::default()).run(scenario);
    }

    #[test]
    fn a_reader_finds_an_entry_while_it_moves_against_the_direction_of_the_search() {
        check(
            |table| {
                let mover = tags_with_homes(table, [0, 1]).next().unwrap();
                table.fill(1, 0, mover, entry(mover));
                let mut stayers = tags_with_homes(table, [1, 1]);
                stayers.by_ref().take(BUCKET_SLOTS - 1).for_each(|tag| table.add(tag, entry(tag)).unwrap());
                (mover, stayers.next().unwrap())
            },
            |table, (_, newcomer)| table.add(newcomer, entry(newcomer)).unwrap(),
            |table, (mover, _)| assert_eq!(table.get(mover), Some(entry(mover).location)),
        );
    }

    #[test]
    fn a_reader_never_joins_the_hint_of_one_entry_to_the_word_of_the_next() {
        const OLD: u32 = 1;
        const NEW: u32 = 2;
        check(
            |table| table.add(OLD, entry(OLD)).unwrap(),
            |table, ()| {
                table.remove(OLD);
                table.add(NEW, entry(NEW)).unwrap();
            },
            |table, ()| {
                for tag in [OLD, NEW] {
                    assert!(table.get(tag).is_none_or(|location| location == entry(tag).location));
                }
            },
        );
    }

    #[test]
    fn a_reader_sees_the_old_location_or_the_new_and_never_goes_back() {
        check(
            |table| table.add(7, entry(0)).unwrap(),
            |table, ()| (1..3).for_each(|number| _ = table.update(7, |_| entry(number))),
            |table, ()| {
                let seen = [(); 3].map(|()| table.get(7).unwrap().address());
                assert!(seen.is_sorted());
            },
        );
    }
}
