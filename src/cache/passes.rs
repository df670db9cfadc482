//! Remembers, in fixed memory, which keys lately gave uncacheable answers, so that their clients do
//! not wait for each other. Forgetting or mistaking one costs a collapse and nothing more.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::index::Key;

const PLACES: usize = 65_536;
const REMEMBERED_S: u32 = 120;

/// Each place has 32 bits of a key above the second at which it was noted.
pub(super) struct Passes(Box<[AtomicU64]>);

impl Default for Passes {
    fn default() -> Self {
        Self((0..PLACES).map(|_| AtomicU64::new(0)).collect())
    }
}

fn word(key: Key, now_ms: u64) -> u64 {
    u64::from((key.0 >> 32) as u32) << 32 | u64::from((now_ms / 1000) as u32)
}

impl Passes {
    fn place(&self, key: Key) -> &AtomicU64 {
        &self.0[key.0 as usize % PLACES]
    }

    pub(super) fn prefetch(&self, key: Key) {
        crate::io::prefetch(self.place(key));
    }

    pub(super) fn note(&self, key: Key, now_ms: u64) {
        self.place(key).store(word(key, now_ms), Relaxed);
    }

    pub(super) fn has(&self, key: Key, now_ms: u64) -> bool {
        word(key, now_ms).wrapping_sub(self.place(key).load(Relaxed)) < REMEMBERED_S.into()
    }

    pub(super) fn forget(&self, key: Key, now_ms: u64) {
        if self.has(key, now_ms) {
            self.place(key).store(0, Relaxed);
        }
    }
}
