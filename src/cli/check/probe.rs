//! Measures how fast a store's disk reads. It never writes.

use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio_uring::buf::BoundedBuf;
use tokio_uring::fs::File;

const ALIGNMENT_BYTES: usize = 4096;
const READERS: usize = 32;
const DURATION: Duration = Duration::from_secs(1);

/// How many random direct reads of `read_bytes` the disk does in a second, with 32 in flight.
pub(super) fn reads_per_second(path: &Path, size_bytes: u64, read_bytes: usize) -> io::Result<f64> {
    let file = std::fs::OpenOptions::new().read(true).custom_flags(libc::O_DIRECT).open(path)?;
    tokio_uring::Runtime::new(&tokio_uring::builder())?.block_on(async {
        let (file, started) = (File::from_std(file), Instant::now());
        let readers = (0..READERS).map(|_| read_until(&file, size_bytes, read_bytes, started + DURATION));
        let reads: u32 = try_join_all(readers).await?.iter().sum();
        Ok(f64::from(reads) / started.elapsed().as_secs_f64())
    })
}

async fn read_until(file: &File, size_bytes: u64, read_bytes: usize, end: Instant) -> io::Result<u32> {
    let mut buffer = vec![0; read_bytes + ALIGNMENT_BYTES];
    let aligned = buffer.as_ptr().align_offset(ALIGNMENT_BYTES);
    let places = (size_bytes / read_bytes as u64).max(1);
    let mut reads = 0;
    while Instant::now() < end {
        let offset = fastrand::u64(..places) * read_bytes as u64;
        let (result, slice) = file.read_at(buffer.slice(aligned..aligned + read_bytes), offset).await;
        result?;
        (buffer, reads) = (slice.into_inner(), reads + 1);
    }
    Ok(reads)
}
