//! Where metric values live: one block of words for each thread, summed when somebody asks.
//!
//! - Only its own thread writes a block, so recording is a plain load and store, with no locked
//!   instruction and no shared cache line.
//! - The one lock is taken on a thread's first recording, and by a scrape just to copy the list.
//! - A thread that ends leaves its block, values and all, to the next thread that starts. Counters
//!   therefore never go back, and there are no more blocks than threads that ran at once.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::catalog::SLOTS;

#[repr(align(128))]
pub(super) struct Block([AtomicU64; SLOTS]);

impl Block {
    const fn new() -> Block {
        Block([const { AtomicU64::new(0) }; SLOTS])
    }

    pub(super) fn get(&self, slot: usize) -> u64 {
        self.0[slot].load(Relaxed)
    }

    #[inline]
    pub(super) fn update(&self, slot: usize, change: impl FnOnce(u64) -> u64) {
        let word = &self.0[slot];
        word.store(change(word.load(Relaxed)), Relaxed);
    }
}

/// Holds the readings, which any thread may overwrite.
pub(super) static SHARED: Block = Block::new();

static ALL: Mutex<Vec<&'static Block>> = Mutex::new(Vec::new());
static VACANT: Mutex<Vec<&'static Block>> = Mutex::new(Vec::new());

thread_local! {
    // Apart from `TENANCY` because a value with no destructor is read without a state check.
    static OWN: Cell<Option<&'static Block>> = const { Cell::new(None) };
    static TENANCY: Tenancy = const { Tenancy };
}

struct Tenancy;

impl Drop for Tenancy {
    fn drop(&mut self) {
        VACANT.lock().extend(OWN.take());
    }
}

/// The calling thread's block.
#[inline]
pub(super) fn own() -> &'static Block {
    OWN.get().unwrap_or_else(move_in)
}

#[cold]
fn move_in() -> &'static Block {
    let vacant = VACANT.lock().pop();
    let block = vacant.unwrap_or_else(|| {
        let block: &'static Block = Box::leak(Box::new(Block::new()));
        ALL.lock().push(block);
        block
    });
    OWN.set(Some(block));
    // This fails only in a thread's last destructors, and then the block is never let again.
    let _ = TENANCY.try_with(|_| ());
    block
}

/// The blocks of all threads, and the shared one.
pub(super) struct Blocks(Vec<&'static Block>);

impl Blocks {
    pub(super) fn all() -> Blocks {
        let mut blocks = ALL.lock().clone();
        blocks.push(&SHARED);
        Blocks(blocks)
    }

    pub(super) fn sum(&self, slot: usize) -> u64 {
        self.0.iter().fold(0, |sum, block| sum.wrapping_add(block.get(slot)))
    }

    pub(super) fn float_sum(&self, slot: usize) -> f64 {
        self.0.iter().map(|block| f64::from_bits(block.get(slot))).sum()
    }
}
