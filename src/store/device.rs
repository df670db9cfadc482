//! One file or block device in service: its I/O, its health and its free segments.
//!
//! A device fails at its first bad write or flush, or after a run of bad reads. From then on nothing is
//! read from it, and its journal task takes it out.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;

use super::format::Tenancy;
use super::format::layout::{Layout, back_superblock};
use super::format::segment::{Label, Role};
use super::format::superblock::Superblock;
use super::journal::Journal;
use super::medium::{Claim, Medium};
use super::segment::{Segment, State};
use super::sizing::Reserve;
use crate::index::Location;
use crate::io;
use crate::observe::{self, catalog::store as metrics};

const READ_TIMEOUT: Duration = Duration::from_secs(15);
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// Failed reads in a row that fail the device. A timeout counts as a quarter of them.
const MAX_BAD_READS: u32 = 32;

pub(super) struct Device {
    pub(super) path: PathBuf,
    /// Its place among the store's devices.
    pub(super) number: usize,
    /// The address of its first byte.
    pub(super) base: u64,
    pub(super) id: u64,
    pub(super) layout: Layout,
    pub(super) sector_bytes: u32,
    pub(super) label: observe::Device,
    pub(super) journal: Journal,
    pub(super) live_bytes: AtomicU64,
    pub(super) live_records: AtomicU64,
    /// Segments opened for records so far, starting at those in use.
    pub(super) opened_segments: AtomicU64,
    /// Wakes the reclaimer.
    pub(super) segment_taken: io::Signal,
    /// Taken by the start, then by the journal task alone, then by the stop: it is never waited for.
    superblock: Mutex<Superblock>,
    claim: Claim,
    disk: io::Disk,
    segments: Box<[Segment]>,
    free: SegQueue<u32>,
    free_count: AtomicU32,
    bad_reads: AtomicU32,
    failure: OnceLock<String>,
    out: AtomicBool,
    fenced: AtomicBool,
    released: AtomicBool,
}

/// Who asks for a free segment. Each leaves some for those before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Journal,
    Rewrites,
    NewRecords,
}

impl Device {
    pub(super) fn new(medium: Medium, number: usize, base: u64) -> Self {
        let layout = medium.superblock.layout;
        Self {
            label: observe::Device::named(&medium.path.to_string_lossy()),
            path: medium.path,
            number,
            base,
            id: medium.superblock.device_id,
            layout,
            sector_bytes: medium.sector_bytes,
            journal: Journal::default(),
            live_bytes: Default::default(),
            live_records: Default::default(),
            opened_segments: Default::default(),
            segment_taken: Default::default(),
            superblock: Mutex::new(medium.superblock),
            claim: medium.claim,
            disk: medium.disk,
            segments: (0..layout.segment_count).map(|_| Segment::default()).collect(),
            free: SegQueue::new(),
            free_count: Default::default(),
            bad_reads: Default::default(),
            failure: OnceLock::new(),
            out: Default::default(),
            fenced: Default::default(),
            released: Default::default(),
        }
    }

    /// Forgets what a first attempt at recovery has found.
    pub(super) fn clear(&self) {
        for segment in &self.segments {
            segment.set(State::Free, 0);
            segment.live_bytes.store(0, Ordering::Relaxed);
        }
        self.live_bytes.store(0, Ordering::Relaxed);
        self.live_records.store(0, Ordering::Relaxed);
    }

    pub(super) fn segment(&self, number: u32) -> &Segment {
        &self.segments[number as usize]
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = (u32, &Segment)> {
        (0..).zip(&self.segments)
    }

    pub(super) fn segments_in(&self, state: State) -> impl Iterator<Item = u32> {
        self.segments().filter(move |(_, segment)| segment.state() == state).map(|(number, _)| number)
    }

    pub(super) fn tenancy(&self, segment: u32) -> Tenancy {
        Tenancy { device_id: self.id, generation: self.segment(segment).generation() }
    }

    pub(super) fn location(&self, segment: u32, offset: u32, record_bytes: u32) -> Location {
        Location::new(self.base + self.layout.position(segment, offset), record_bytes)
    }

    pub(super) fn free_count(&self) -> u32 {
        self.free_count.load(Ordering::SeqCst)
    }

    pub(super) fn has_segment_for(&self, need: Need, reserve: Reserve) -> bool {
        self.is_up() && self.free_count() > reserve.left_by(need)
    }

    pub(super) fn take_segment(&self, need: Need, reserve: Reserve) -> Option<u32> {
        let take = |count| (count > reserve.left_by(need)).then(|| count - 1);
        self.free_count.try_update(Ordering::SeqCst, Ordering::SeqCst, take).ok()?;
        self.segment_taken.notify();
        self.free.pop()
    }

    /// The segment must be free on the device, and the index must not point into it.
    pub(super) fn give_back(&self, segment: u32) {
        self.segment(segment).set(State::Free, 0);
        self.free.push(segment);
        self.free_count.fetch_add(1, Ordering::SeqCst);
        self.journal.changed.notify();
    }

    /// Durably ends the present generation of these segments.
    pub(super) async fn mark_freed(&self, segments: &[u32]) -> io::Result<()> {
        for &segment in segments {
            self.write_labels(segment, Label { tenancy: self.tenancy(segment), role: Role::Freed }).await?;
        }
        self.sync().await
    }

    pub(super) async fn write_labels(&self, segment: u32, label: Label) -> io::Result<()> {
        let block = label.block();
        let write = |offset| self.write(self.layout.position(segment, offset), block.clone());
        futures_util::future::try_join(write(0), write(self.layout.last_block())).await.map(drop)
    }

    pub(super) fn superblock(&self) -> Superblock {
        self.superblock.lock().clone()
    }

    /// Writes one copy after the other, so that a power cut leaves one whole.
    pub(super) async fn update_superblock(&self, change: impl FnOnce(&mut Superblock)) -> io::Result<()> {
        let mut superblock = self.superblock();
        change(&mut superblock);
        superblock.serial += 1;
        let block = superblock.encode();
        *self.superblock.lock() = superblock;
        for position in [0, back_superblock(self.layout.size_bytes)] {
            self.write(position, block.clone()).await?;
            self.sync().await?;
        }
        Ok(())
    }

    /// Reads the sectors around `length` bytes of a segment, and returns those bytes.
    pub(super) async fn read_in(&self, segment: u32, offset: u32, length: u32) -> io::Result<Bytes> {
        let end = offset.saturating_add(length).min(self.layout.segment_bytes);
        let start = offset - offset % self.sector_bytes;
        let sectors =
            self.read(self.layout.position(segment, start), end.next_multiple_of(self.sector_bytes) - start);
        let mut bytes = sectors.await?;
        bytes.truncate((end - start) as usize);
        bytes::Buf::advance(&mut bytes, (offset - start) as usize);
        Ok(bytes)
    }

    pub(super) async fn read(&self, position: u64, length: u32) -> io::Result<Bytes> {
        let started = io::now();
        let result = within(READ_TIMEOUT, self.disk.read_at(position, length as usize)).await;
        match &result {
            Ok(_) => {
                metrics::DEVICE_READ_BYTES.add(self.label, length.into());
                metrics::DEVICE_READ_SECONDS.observe(self.label, io::now() - started);
                if self.bad_reads.load(Ordering::Relaxed) > 0 {
                    self.bad_reads.store(0, Ordering::Relaxed);
                }
            }
            Err(error) => self.note_bad_read(error),
        }
        // Every reader goes on to verify what it has read.
        io::bulk::take_turn(length as usize).await;
        result
    }

    pub(super) async fn write(&self, position: u64, bytes: Bytes) -> io::Result<()> {
        let length = bytes.len() as u64;
        self.change("a write", self.disk.write_at(position, bytes)).await?;
        metrics::WRITTEN_BYTES.add(length);
        metrics::DEVICE_WRITTEN_BYTES.add(self.label, length);
        Ok(())
    }

    pub(super) async fn sync(&self) -> io::Result<()> {
        self.change("a flush", self.disk.sync()).await
    }

    async fn change(&self, what: &str, operation: impl Future<Output = io::Result<()>>) -> io::Result<()> {
        if self.released.load(Ordering::SeqCst) {
            return Err(super::closed());
        }
        within(WRITE_TIMEOUT, operation).await.inspect_err(|error| {
            metrics::DEVICE_ERRORS.add(self.label, 1);
            self.fail(format_args!("{what} failed: {error}"));
        })
    }

    fn note_bad_read(&self, error: &io::Error) {
        metrics::DEVICE_ERRORS.add(self.label, 1);
        let weight = if error.kind() == io::ErrorKind::TimedOut { MAX_BAD_READS / 4 } else { 1 };
        if self.bad_reads.fetch_add(weight, Ordering::Relaxed) + weight >= MAX_BAD_READS {
            self.fail(format_args!("reads keep failing: {error}"));
        }
    }

    pub(super) fn fail(&self, cause: impl Display) {
        if self.failure.set(cause.to_string()).is_ok() {
            tracing::error!(
                "{}: {cause}; it is taken out of the store until the next start",
                self.path.display()
            );
            metrics::DEVICE_UP.set(self.label, 0.0);
            self.journal.changed.notify();
            self.segment_taken.notify();
        }
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    pub(super) fn is_up(&self) -> bool {
        self.failure.get().is_none()
    }

    /// It has failed, and its expulsion is in the journal of every other device.
    pub(super) fn is_out(&self) -> bool {
        self.out.load(Ordering::SeqCst)
    }

    pub(super) fn set_out(&self) {
        self.out.store(true, Ordering::SeqCst);
        self.journal.changed.notify();
    }

    /// Its own superblock says that it has missed purges.
    pub(super) fn is_fenced(&self) -> bool {
        self.fenced.load(Ordering::SeqCst)
    }

    pub(super) async fn fence(&self) {
        let written =
            self.update_superblock(|superblock| superblock.roster.retain(|id| *id != self.id)).await;
        self.fenced.store(written.is_ok(), Ordering::SeqCst);
    }

    /// Waits until what has been logged so far is durable, or no longer matters.
    pub(super) async fn committed(&self) -> io::Result<()> {
        let ticket = self.journal.hurry();
        let outcome = || match self.journal.is_stopped() {
            _ if self.journal.has_committed(ticket) || self.is_out() => Some(Ok(())),
            is_stopped => is_stopped.then(|| Err(super::closed())),
        };
        self.journal.changed.until(outcome).await
    }

    /// Ends all writing, and lets another process have the device.
    pub(super) fn release(&self) {
        self.released.store(true, Ordering::SeqCst);
        self.claim.release();
    }
}

async fn within<T>(time: Duration, operation: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    io::timeout(time, operation).await.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()))
}
