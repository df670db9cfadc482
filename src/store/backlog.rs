//! One shard's puts that have no answer yet. A few slow its misses down, and too many are shed.

use std::cell::Cell;
use std::time::Duration;

use crate::io;

/// What a waiting put holds beside its record: its request and its task.
const OVERHEAD_BYTES: usize = 8 << 10;
const MAX_DELAY: Duration = Duration::from_millis(250);

pub(super) fn limit_bytes(shard_count: usize) -> usize {
    ((64 << 20) / shard_count.max(1)).max(4 << 20)
}

pub(super) struct Backlog {
    bytes: Cell<usize>,
    limit_bytes: usize,
    shortened: io::Signal,
}

/// Counts a put for as long as it lives.
pub(super) struct Place<'b> {
    backlog: &'b Backlog,
    bytes: usize,
}

impl Backlog {
    pub(super) fn new(shard_count: usize) -> Self {
        Self { bytes: Cell::new(0), limit_bytes: limit_bytes(shard_count), shortened: Default::default() }
    }

    /// Also tells whether the put may wait for room.
    pub(super) fn join(&self, record_bytes: usize) -> (Place<'_>, bool) {
        let bytes = record_bytes + OVERHEAD_BYTES;
        self.bytes.update(|total| total + bytes);
        (Place { backlog: self, bytes }, self.bytes.get() <= self.limit_bytes)
    }

    /// Puts to a slow or missing disk are answered at once, so they hold nobody here.
    pub(super) async fn keep_up(&self) {
        if self.is_long() {
            io::timeout(MAX_DELAY, self.shortened.until(|| (!self.is_long()).then_some(()))).await;
        }
    }

    fn is_long(&self) -> bool {
        self.bytes.get() > self.limit_bytes / 8
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let was_long = self.backlog.is_long();
        self.backlog.bytes.update(|total| total - self.bytes);
        if was_long {
            self.backlog.shortened.notify();
        }
    }
}
