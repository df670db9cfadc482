//! Memory on huge pages, for the large buffers that a device reads or writes.
//!
//! The kernel pins such a buffer page by page and gives the device a segment for each, which on small pages
//! costs a tenth of a large hit. The allocator's huge pages do not last: it splits them whenever it gives a
//! part back. These are given back whole.
//!
//! Each thread takes from regions of its own, lowest address first. Any thread may end a lease.

use std::cell::RefCell;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

const HUGE_PAGE_BYTES: usize = 2 << 20;
const UNIT_BYTES: usize = 128 << 10;
const PAGE_UNITS: usize = HUGE_PAGE_BYTES / UNIT_BYTES;
/// A word has a bit for each.
const REGION_UNITS: usize = 64;
const MOST_REGIONS: usize = 8;
/// A page is given back when it has not been leased for this many calls of `trim`.
const TRIMS_KEPT: usize = 4;

struct Mapping {
    memory: MmapRaw,
    /// Where the first huge page starts.
    lead_bytes: usize,
    /// Only the region's thread sets bits.
    leased: AtomicU64,
}

struct Region {
    mapping: Arc<Mapping>,
    /// The units that were in use between one `trim` and the next, latest first.
    used: [u64; TRIMS_KEPT + 1],
}

thread_local!(static REGIONS: RefCell<Vec<Region>> = const { RefCell::new(Vec::new()) });

/// Uninitialised memory. Hold it briefly: a thread that has run out falls back on the allocator.
pub(super) struct Lease {
    mapping: Arc<Mapping>,
    units: u64,
}

impl Lease {
    /// `None` for a small buffer, or if there is no room.
    pub(super) fn take(bytes: usize) -> Option<Self> {
        if !(UNIT_BYTES..=REGION_UNITS * UNIT_BYTES).contains(&bytes) {
            return None;
        }
        let count = bytes.div_ceil(UNIT_BYTES);
        REGIONS.with_borrow_mut(|regions| {
            regions.iter_mut().find_map(|region| region.lease(count)).or_else(|| {
                let region = (regions.len() < MOST_REGIONS).then(Region::map)??;
                regions.push_mut(region).lease(count)
            })
        })
    }

    pub(super) fn start(&self) -> NonNull<u8> {
        let offset = self.mapping.lead_bytes + self.units.trailing_zeros() as usize * UNIT_BYTES;
        NonNull::new(self.mapping.memory.as_mut_ptr().wrapping_add(offset))
            .expect("nothing is mapped at zero")
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.mapping.leased.fetch_and(!self.units, Ordering::Release);
    }
}

fn run_of(count: usize) -> u64 {
    u64::MAX >> (REGION_UNITS - count)
}

impl Region {
    fn map() -> Option<Self> {
        let mapping = MmapOptions::new().len(REGION_UNITS * UNIT_BYTES + HUGE_PAGE_BYTES).map_anon();
        let memory = MmapRaw::from(mapping.ok()?);
        // Small pages work too.
        let _ = memory.advise(Advice::HugePage);
        let lead_bytes = memory.as_ptr().align_offset(HUGE_PAGE_BYTES);
        Some(Self { mapping: Arc::new(Mapping { memory, lead_bytes, leased: 0.into() }), used: [0; _] })
    }

    fn lease(&mut self, count: usize) -> Option<Lease> {
        let leased = self.mapping.leased.load(Ordering::Acquire);
        let units = (0..=REGION_UNITS - count).map(|at| run_of(count) << at).find(|run| run & leased == 0)?;
        self.mapping.leased.fetch_or(units, Ordering::Relaxed);
        self.used[0] |= units;
        Some(Lease { mapping: self.mapping.clone(), units })
    }

    fn trim(&mut self) {
        let Mapping { memory, lead_bytes, leased } = &*self.mapping;
        self.used.rotate_right(1);
        let long_ago = std::mem::replace(&mut self.used[0], leased.load(Ordering::Acquire));
        let lately = self.used.iter().fold(0, |all, units| all | units);
        for first in (0..REGION_UNITS).step_by(PAGE_UNITS) {
            let (page, offset) = (run_of(PAGE_UNITS) << first, lead_bytes + first * UNIT_BYTES);
            if long_ago & page != 0 && lately & page == 0 {
                // SAFETY: no part of the page is leased, and only this thread could change that.
                let _ = unsafe {
                    memory.unchecked_advise_range(UncheckedAdvice::DontNeed, offset, HUGE_PAGE_BYTES)
                };
            }
        }
    }
}

/// Gives back the pages that this thread has stopped using.
pub(super) fn trim() {
    REGIONS.with_borrow_mut(|regions| regions.iter_mut().for_each(Region::trim));
}

/// Unmaps this thread's regions, each with its last lease.
pub(super) fn clear() {
    REGIONS.take();
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(bytes: usize, byte: u8) -> Option<Lease> {
        // SAFETY: the lease is ours, and that long.
        Lease::take(bytes).inspect(|lease| unsafe { lease.start().write_bytes(byte, bytes) })
    }

    fn holds(lease: &Lease, bytes: usize, byte: u8) -> bool {
        // SAFETY: the lease is that long, and mapped memory always has a value.
        unsafe { std::slice::from_raw_parts(lease.start().as_ptr(), bytes) == vec![byte; bytes] }
    }

    #[test]
    fn no_other_lease_and_no_trim_changes_a_lease() {
        let (mut random, mut held) = (fastrand::Rng::with_seed(1), Vec::new());
        for turn in 0..2000 {
            let (bytes, byte) = (random.usize(UNIT_BYTES..2 * HUGE_PAGE_BYTES), random.u8(1..));
            held.extend(filled(bytes, byte).map(|lease| (lease, bytes, byte)));
            trim();
            // It grows until there is no room, and then shrinks to nothing, in turns.
            for _ in 0..if turn % 100 < 50 { 0 } else { held.len().min(3) } {
                let (lease, bytes, byte) = held.swap_remove(random.usize(..held.len()));
                assert!(holds(&lease, bytes, byte), "turn {turn}");
            }
        }
    }

    #[test]
    fn a_thread_has_a_limit_and_gets_back_what_another_lets_go() {
        let all: Vec<_> = std::iter::from_fn(|| Lease::take(UNIT_BYTES)).collect();
        assert_eq!(all.len(), MOST_REGIONS * REGION_UNITS);
        std::thread::spawn(|| drop(all)).join().unwrap();
        assert!(Lease::take(REGION_UNITS * UNIT_BYTES).is_some());
    }

    #[test]
    fn a_page_is_kept_for_a_while_and_then_given_back() {
        for (trims, byte) in [(TRIMS_KEPT, 7), (TRIMS_KEPT + 1, 0)] {
            drop(filled(UNIT_BYTES, 7));
            (0..trims).for_each(|_| trim());
            assert!(holds(&Lease::take(UNIT_BYTES).unwrap(), UNIT_BYTES, byte));
        }
    }
}
