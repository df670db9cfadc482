//! A device's journal of tombstones and bans: any shard logs, and one task writes.
//!
//! Invariants:
//! - Entries are durable within a second, and at once when somebody waits. Waiters share a flush.
//! - The superblock counts a journal segment before anything in it is acknowledged, so that the loss of a
//!   whole segment is noticed.
//! - Compaction copies on only what still names something: each segment that fills pays for two old ones.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use crossbeam_queue::SegQueue;
use futures_util::future::{join, try_join};

use super::Store;
use super::device::{Device, Need};
use super::format::journal::{CELL_BYTES, Cell, Decoder, Entry, FLUSHED_CELL, cell_checksum, copies};
use super::format::segment::{Label, Role};
use super::format::{BLOCK_BYTES, Tenancy, in_blocks};
use super::segment::State;
use crate::io;

const COMMIT_INTERVAL: Duration = Duration::from_millis(700);
const READ_BYTES: u32 = 256 << 10;
const MAX_CELLS_PER_WRITE: usize = 16 * 1024;

enum Pending {
    Entry(Entry),
    /// Takes the device with this id off the roster.
    Expulsion(u64),
}

#[derive(Default)]
pub(super) struct Journal {
    /// At most one for each record that was in the index, and for each ban.
    pending: SegQueue<Pending>,
    logged: AtomicU64,
    wanted: AtomicU64,
    committed: AtomicU64,
    stopping: AtomicBool,
    stopped: AtomicBool,
    pub(super) changed: io::Signal,
}

impl Journal {
    pub(super) fn log(&self, entry: Entry) {
        self.push(Pending::Entry(entry));
    }

    /// Asks for a commit now. Returns what to pass to `has_committed`.
    pub(super) fn hurry(&self) -> u64 {
        let ticket = self.logged.load(Ordering::SeqCst);
        if !self.has_committed(ticket) && self.wanted.fetch_max(ticket, Ordering::SeqCst) < ticket {
            self.changed.notify();
        }
        ticket
    }

    pub(super) fn has_committed(&self, ticket: u64) -> bool {
        self.committed.load(Ordering::SeqCst) >= ticket
    }

    /// Returns when the writer has written its last.
    pub(super) async fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.changed.notify();
        self.changed.until(|| self.is_stopped().then_some(())).await
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    fn push(&self, pending: Pending) {
        self.pending.push(pending);
        self.logged.fetch_add(1, Ordering::SeqCst);
    }

    fn is_wanted(&self) -> bool {
        !self.has_committed(self.wanted.load(Ordering::SeqCst)) || self.stopping.load(Ordering::SeqCst)
    }
}

/// Reads a journal segment up to where both copies hold nothing.
pub(super) async fn read(device: &Device, segment: u32) -> Decoder {
    let (starts, copy_bytes) = copies(&device.layout);
    let mut decoder = Decoder::new(device.tenancy(segment));
    for offset in (0..copy_bytes).step_by(READ_BYTES as usize) {
        let read = |start| device.read_in(segment, start + offset, READ_BYTES.min(copy_bytes - offset));
        let (first, second) = join(read(starts[0]), read(starts[1])).await;
        let is_readable = first.is_ok() || second.is_ok();
        if !decoder.feed([&first.unwrap_or_default(), &second.unwrap_or_default()]) {
            decoder.has_lost_cells |= !is_readable;
            break;
        }
    }
    decoder
}

/// Writes the journal of `device` until the store closes. If the device fails, takes it out of the store.
pub(super) async fn run(store: &Store, device: &Device) {
    let mut filled: Vec<_> = device.segments_in(State::Journal).collect();
    filled.sort_by_key(|&segment| device.segment(segment).generation());
    let mut writer = Writer { store, device, tail: None, filled: filled.into() };
    if let Err(error) = writer.serve().await {
        device.fail(error);
        for other in store.devices.iter().filter(|other| other.is_up()) {
            other.journal.push(Pending::Expulsion(device.id));
            other.journal.hurry();
        }
        device.set_out();
        store.changed.notify();
        device.fence().await;
    }
    device.journal.stopped.store(true, Ordering::SeqCst);
    device.journal.changed.notify();
}

/// The segment being filled.
struct Tail {
    segment: u32,
    tenancy: Tenancy,
    cell_count: usize,
    /// The cells of the last block, if it is not full. They are written again with those that follow.
    last_block: Vec<u8>,
}

struct Writer<'s> {
    store: &'s Store,
    device: &'s Device,
    tail: Option<Tail>,
    /// Oldest first.
    filled: VecDeque<u32>,
}

impl Writer<'_> {
    async fn serve(&mut self) -> io::Result<()> {
        let (device, journal) = (self.device, &self.device.journal);
        self.check_health()?;
        // A crash may have left an entry in one copy only.
        self.compact(self.filled.len()).await?;
        loop {
            let is_due = || (journal.is_wanted() || !device.is_up()).then_some(());
            if io::timeout(COMMIT_INTERVAL, journal.changed.until(is_due)).await.is_none() {
                // Clears the abandoned wait off the list.
                journal.changed.notify();
            }
            self.check_health()?;
            let filled_before = self.filled.len();
            let is_last = journal.stopping.load(Ordering::SeqCst);
            self.commit().await?;
            if is_last {
                return Ok(());
            }
            self.compact(2 * (self.filled.len() - filled_before)).await?;
        }
    }

    fn check_health(&self) -> io::Result<()> {
        self.device.failure().map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    async fn commit(&mut self) -> io::Result<()> {
        let journal = &self.device.journal;
        let ticket = journal.logged.load(Ordering::SeqCst);
        if journal.has_committed(ticket) {
            return Ok(());
        }
        let (mut entries, mut expelled) = (Vec::new(), Vec::new());
        for pending in (0..journal.pending.len()).map_while(|_| journal.pending.pop()) {
            match pending {
                Pending::Entry(entry) => entries.push(entry),
                Pending::Expulsion(id) => expelled.push(id),
            }
        }
        if !expelled.is_empty() {
            self.device.update_superblock(|block| block.roster.retain(|id| !expelled.contains(id))).await?;
        }
        self.append(&entries).await?;
        journal.committed.store(ticket, Ordering::SeqCst);
        journal.changed.notify();
        Ok(())
    }

    async fn append(&mut self, mut entries: &[Entry]) -> io::Result<()> {
        let cells_per_segment = copies(&self.device.layout).1 as usize / CELL_BYTES;
        while !entries.is_empty() {
            let mut tail = match self.tail.take() {
                Some(tail) => tail,
                None => self.open_segment().await?,
            };
            let room = (cells_per_segment - tail.cell_count).min(MAX_CELLS_PER_WRITE);
            let cells = take_cells(&mut entries, room);
            if cells.len() > 1 {
                tail.write(self.device, &cells).await?;
                self.tail = Some(tail);
            } else {
                self.filled.push_back(tail.segment);
            }
        }
        Ok(())
    }

    async fn open_segment(&mut self) -> io::Result<Tail> {
        let device = self.device;
        let reserve = self.store.reserve(device);
        let take = || match self.check_health() {
            Ok(()) => device.take_segment(Need::Journal, reserve).map(Ok),
            Err(error) => Some(Err(error)),
        };
        let segment = device.journal.changed.until(take).await?;
        device.segment(segment).set(State::Journal, self.store.stamp().0);
        let tenancy = device.tenancy(segment);
        let mut tail = Tail { segment, tenancy, cell_count: 0, last_block: Vec::new() };
        device.write_labels(segment, Label { tenancy, role: Role::Journal }).await?;
        tail.write(device, &[FLUSHED_CELL]).await?;
        let count = self.filled.len() as u32 + 1;
        device
            .update_superblock(|block| {
                (block.journal_segments, block.newest_journal) = (count, tenancy.generation)
            })
            .await?;
        Ok(tail)
    }

    /// Frees the oldest `count` segments.
    async fn compact(&mut self, count: usize) -> io::Result<()> {
        let device = self.device;
        for _ in 0..count.min(self.filled.len()) {
            let segment = self.filled[0];
            let mut decoder = read(device, segment).await;
            if decoder.has_lost_cells || decoder.is_blank() {
                return Err(io::Error::other("both copies of its journal are damaged"));
            }
            let in_use = device.segments().filter(|(_, segment)| segment.holds_records());
            let generations: hashbrown::HashSet<_> =
                in_use.map(|(_, segment)| segment.generation()).collect();
            let retired = self.store.bans.current().retired();
            decoder.entries.retain(|entry| match entry {
                Entry::Tombstone(record) => generations.contains(&record.generation),
                Entry::Ban { stamp, .. } => *stamp > retired,
                Entry::BansRetired { .. } => false,
            });
            self.append(&decoder.entries).await?;
            self.filled.pop_front();
            device.update_superblock(|block| block.journal_segments -= 1).await?;
            device.mark_freed(&[segment]).await?;
            device.give_back(segment);
            self.store.changed.notify();
        }
        Ok(())
    }
}

/// The cell that opens a write, and those of as many entries as fit.
fn take_cells(entries: &mut &[Entry], room: usize) -> Vec<Cell> {
    let mut cells = vec![FLUSHED_CELL];
    while let Some((entry, rest)) = entries.split_first() {
        let length = cells.len();
        entry.encode(&mut cells);
        if cells.len() > room {
            cells.truncate(length);
            break;
        }
        *entries = rest;
    }
    cells
}

impl Tail {
    async fn write(&mut self, device: &Device, cells: &[Cell]) -> io::Result<()> {
        let offset = (self.cell_count * CELL_BYTES - self.last_block.len()) as u32;
        for cell in cells {
            self.last_block.extend(cell);
            self.last_block.extend(cell_checksum(cell, self.tenancy, self.cell_count));
            self.cell_count += 1;
        }
        let blocks = in_blocks(&self.last_block);
        let whole_blocks = self.last_block.len() - self.last_block.len() % BLOCK_BYTES as usize;
        self.last_block = self.last_block.split_off(whole_blocks);
        let write =
            |start| device.write(device.layout.position(self.segment, start + offset), blocks.clone());
        let [first, second] = copies(&device.layout).0;
        try_join(write(first), write(second)).await?;
        device.sync().await
    }
}
