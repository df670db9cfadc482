//! Bounds the large reads that one shard has at one device.
//!
//! More at once would bring no more bytes a second. They would make small reads wait behind them, let the
//! device's scheduler starve some, and hold a buffer each, which would be cold by the time it is sent.

use tokio::sync::{Semaphore, SemaphorePermit};

const LARGE_BYTES: u32 = 128 << 10;
const AT_ONCE_BYTES: u32 = 16 << 20;

/// First come, first served. No other thread ever touches it.
pub(super) struct Gate(Semaphore);

impl Default for Gate {
    fn default() -> Self {
        Self(Semaphore::new(AT_ONCE_BYTES as usize))
    }
}

impl Gate {
    /// Hold the result until the read has ended.
    pub(super) async fn enter(&self, read_bytes: u32) -> Option<SemaphorePermit<'_>> {
        if read_bytes < LARGE_BYTES {
            return None;
        }
        self.0.acquire_many(read_bytes.min(AT_ONCE_BYTES)).await.ok()
    }
}
