//! Decides how many completions a busy shard lets gather before it wakes.
//!
//! A shard that is faster than its clients would otherwise wake for each request, and the wake-up
//! costs more than the request. Gathering pays only when many different connections are active:
//! with few, each waits for its answer before it asks again, and a delay would only slow them.

use std::time::{Duration, Instant};

/// The longest that a completion waits for company.
pub(super) const GATHER_TIME: Duration = Duration::from_micros(120);
const WINDOW: Duration = Duration::from_millis(2);
const MIN_CONNECTIONS: u32 = 16;
const MAX_BATCH: u32 = 32;

pub(super) struct Batching {
    window_start: Instant,
    /// A bit for each connection, by descriptor modulo 128, that brought a request in this window.
    active: u128,
    batch: u32,
}

impl Batching {
    pub(super) fn new(now: Instant) -> Self {
        Self { window_start: now, active: 0, batch: 1 }
    }

    pub(super) fn saw_request(&mut self, descriptor: i32) {
        self.active |= 1 << (descriptor & 127);
    }

    /// The number of completions worth waiting for, at least 1.
    pub(super) fn batch(&mut self, now: Instant) -> u32 {
        let elapsed = now.saturating_duration_since(self.window_start);
        if elapsed >= WINDOW {
            let connections = std::mem::take(&mut self.active).count_ones();
            let busy = connections >= MIN_CONNECTIONS && elapsed < 4 * WINDOW;
            self.batch = if busy { (connections / 4).min(MAX_BATCH) } else { 1 };
            self.window_start = now;
        }
        self.batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch_after(descriptors: impl Iterator<Item = i32>, elapsed: Duration) -> u32 {
        let start = Instant::now();
        let mut batching = Batching::new(start);
        descriptors.for_each(|descriptor| batching.saw_request(descriptor));
        batching.batch(start + elapsed)
    }

    #[test]
    fn a_few_fast_connections_are_never_delayed() {
        assert_eq!(batch_after((0..1000).map(|n| n % 8), WINDOW), 1);
    }

    #[test]
    fn many_connections_gather_only_while_they_are_busy() {
        assert_eq!(batch_after(0..64, WINDOW), 16);
        assert_eq!(batch_after(0..64, Duration::from_secs(1)), 1);
    }
}
