//! The time that leases and polls are reckoned in.

use std::time::{Instant, SystemTime, UNIX_EPOCH};

/// Milliseconds since 1970 as of the start of the process, running on steadily whatever is done to the
/// wall clock. Two clocks need not agree: the link measures how far apart they are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    start: Instant,
    start_ms: u64,
}

impl Clock {
    pub(crate) fn start() -> Self {
        let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { start: Instant::now(), start_ms: since_1970.as_millis() as u64 }
    }

    pub(crate) fn now_ms(&self) -> u64 {
        self.start_ms + self.start.elapsed().as_millis() as u64
    }
}
