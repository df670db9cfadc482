//! Reads and writes of a file or block device.

use std::fs::File;
use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};
#[cfg(test)]
use futures_util::future::LocalBoxFuture;

use super::AlignedBuf;
use super::driver::Pending;
use super::operation::{DiskOp, Op};

/// A disk for simulations, with the same contract as `Disk`.
#[cfg(test)]
pub(crate) trait SimulatedDisk: Send + Sync {
    fn read_at(&self, offset: u64, len: usize) -> LocalBoxFuture<'_, io::Result<Bytes>>;
    fn write_at(&self, offset: u64, data: Bytes) -> LocalBoxFuture<'_, io::Result<()>>;
    fn sync(&self) -> LocalBoxFuture<'_, io::Result<()>>;
}

/// Usable from every shard; an operation runs on the caller's own back end.
#[derive(Clone)]
pub(crate) enum Disk {
    File(Arc<File>),
    #[cfg(test)]
    Simulated(Arc<dyn SimulatedDisk>),
}

impl Disk {
    pub(crate) fn new(file: File) -> Self {
        Self::File(Arc::new(file))
    }

    #[cfg(test)]
    pub(crate) fn simulated(disk: Arc<dyn SimulatedDisk>) -> Self {
        Self::Simulated(disk)
    }

    /// Reads exactly `len` bytes into an aligned buffer. Copy what is kept for long.
    pub(crate) async fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        match self {
            Self::File(file) => read_exactly(file, offset, len).await,
            #[cfg(test)]
            Self::Simulated(disk) => disk.read_at(offset, len).await,
        }
    }

    /// Writes all of `data`, which must be aligned if the file was opened with O_DIRECT.
    pub(crate) async fn write_at(&self, offset: u64, data: Bytes) -> io::Result<()> {
        match self {
            Self::File(file) => write_all(file, offset, data).await,
            #[cfg(test)]
            Self::Simulated(disk) => disk.write_at(offset, data).await,
        }
    }

    /// Makes the writes that have completed durable.
    pub(crate) async fn sync(&self) -> io::Result<()> {
        match self {
            Self::File(file) => run(file, DiskOp::Sync).await.0.map(drop),
            #[cfg(test)]
            Self::Simulated(disk) => disk.sync().await,
        }
    }
}

fn run(file: &Arc<File>, op: DiskOp) -> impl Future<Output = (io::Result<usize>, Op)> {
    Pending::submit(Op::Disk(file.clone(), op)).finish(None)
}

async fn read_exactly(file: &Arc<File>, start: u64, len: usize) -> io::Result<Bytes> {
    let mut buffer = AlignedBuf::for_device(len);
    while buffer.len() < len {
        let (result, op) = run(file, DiskOp::Read { offset: start + buffer.len() as u64, buffer }).await;
        let (count @ 1.., Op::Disk(_, DiskOp::Read { buffer: returned, .. })) = (result?, op) else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        buffer = returned;
        // SAFETY: the kernel wrote that many bytes.
        unsafe { buffer.advance(count) };
    }
    Ok(buffer.freeze())
}

async fn write_all(file: &Arc<File>, mut offset: u64, mut data: Bytes) -> io::Result<()> {
    while !data.is_empty() {
        let count @ 1.. = run(file, DiskOp::Write { offset, data: data.clone() }).await.0? else {
            return Err(io::ErrorKind::WriteZero.into());
        };
        data.advance(count);
        offset += count as u64;
    }
    Ok(())
}
