//! A fixed-size table of hints that all threads share. A newer hint may push an older one out.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const SLOTS: usize = 1 << 18;
const VALUE: u64 = (1 << 40) - 1;

pub(crate) struct Memo(Box<[AtomicU64]>);

impl Default for Memo {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Memo {
    /// Keeps the low 40 bits of `value`.
    pub(crate) fn put(&self, hash: u64, value: u64) {
        self.slot(hash).store(tag(hash) | value & VALUE, Relaxed);
    }

    pub(crate) fn contains(&self, hash: u64) -> bool {
        self.slot(hash).load(Relaxed) & !VALUE == tag(hash)
    }

    /// Of several takers, one gets the value.
    pub(crate) fn take(&self, hash: u64) -> Option<u64> {
        let taken =
            self.slot(hash).try_update(Relaxed, Relaxed, |word| (word & !VALUE == tag(hash)).then_some(0));
        taken.ok().map(|word| word & VALUE)
    }

    fn slot(&self, hash: u64) -> &AtomicU64 {
        &self.0[hash as usize % SLOTS]
    }
}

/// Never that of an empty slot.
fn tag(hash: u64) -> u64 {
    hash & !VALUE | 1 << 63
}
