//! Decides how long a busy shard lets completions gather before it wakes.
//!
//! A shard that is faster than its clients would otherwise wake for each request, and waking, with
//! cold caches, costs more than the request. Gathering pays only when many connections are busy, and
//! must stay short beside the time between two requests of one connection: each may be waiting for
//! its answer before it asks again.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(10);
const MIN_CONNECTIONS: u32 = 24;
/// Below this rate, too little would gather.
const MIN_REQUESTS_PER_WINDOW: u32 = 32;
const MAX_GATHER_TIME: Duration = Duration::from_micros(400);
/// A batch is at most this part of the connections, and of the time between their requests.
const SHARE: u32 = 2;

/// Wake for this many completions, or after this time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Batch {
    pub(super) completions: u32,
    pub(super) time: Duration,
}

pub(super) struct Batching {
    window_start: Instant,
    /// A bit for each connection, by descriptor modulo 128, that brought a request in this window.
    active: u128,
    requests: u32,
    batch: Option<Batch>,
}

impl Batching {
    pub(super) fn new(now: Instant) -> Self {
        Self { window_start: now, active: 0, requests: 0, batch: None }
    }

    pub(super) fn saw_request(&mut self, descriptor: i32) {
        self.active |= 1 << (descriptor & 127);
        self.requests += 1;
    }

    /// `None`: wake for the first completion.
    pub(super) fn batch(&mut self, now: Instant) -> Option<Batch> {
        let elapsed = now.saturating_duration_since(self.window_start);
        if elapsed >= WINDOW {
            let (connections, requests) = (self.active.count_ones(), self.requests);
            let is_busy =
                connections >= MIN_CONNECTIONS && WINDOW * requests >= elapsed * MIN_REQUESTS_PER_WINDOW;
            let batch = is_busy.then(|| Batch {
                completions: connections / SHARE,
                time: (elapsed * connections / requests / SHARE).min(MAX_GATHER_TIME),
            });
            *self = Self { batch, ..Self::new(now) };
        }
        self.batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch_after(connections: i32, requests: i32, elapsed: Duration) -> Option<Batch> {
        let start = Instant::now();
        let mut batching = Batching::new(start);
        (0..requests).for_each(|number| batching.saw_request(number % connections));
        batching.batch(start + elapsed)
    }

    #[test]
    fn a_few_fast_connections_are_never_delayed() {
        assert_eq!(batch_after(8, 1000, WINDOW), None);
    }

    #[test]
    fn many_connections_gather_only_while_they_are_busy() {
        assert_eq!(batch_after(64, 64, Duration::from_secs(1)), None);
        assert_eq!(batch_after(64, 64, WINDOW), Some(Batch { completions: 32, time: MAX_GATHER_TIME }));
    }

    #[test]
    fn the_faster_they_ask_the_shorter_the_wait() {
        assert_eq!(batch_after(64, 1600, WINDOW).unwrap().time, Duration::from_micros(200));
    }
}
