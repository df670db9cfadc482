//! What a download shares with those who read from it, on any shard.
//!
//! A download lists each chunk before it finishes the one before, and keeps it listed until it is
//! stored. So a reader finds a chunk either here or in the store, and never falls in between.

use std::ops::{Deref, Range};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::{Cache, Entry, Shared};
use crate::index::Key;
use crate::io::{Growing, Signal};
use crate::upstream::Failure;

#[derive(Default)]
pub(crate) struct Transfer {
    /// The chunks that it set out to bring.
    pub(crate) run: Range<u64>,
    /// Set at the end of a body that announced no length.
    pub(crate) total_bytes: OnceLock<u64>,
    pub(crate) trailers: OnceLock<Vec<u8>>,
    /// All of a body that is small enough to be stored with its head, and so not as a chunk.
    pub(crate) whole: OnceLock<Bytes>,
    pub(crate) failure: OnceLock<Failure>,
    /// Chunks below this one are listed, or have been.
    listed: AtomicU64,
    ended: AtomicBool,
    /// The origin answered it with a 206.
    ranged: AtomicBool,
    readers: AtomicUsize,
    /// The furthest chunk that a reader has come to.
    furthest: AtomicU64,
    /// From the download to its readers.
    pub(crate) progress: Signal,
    /// From the readers to the download.
    demand: Signal,
}

impl Transfer {
    pub(crate) fn new(run: Range<u64>) -> Arc<Self> {
        Arc::new(Self { furthest: run.start.into(), run, ..Self::default() })
    }

    pub(crate) fn attach(self: &Arc<Self>) -> Attachment {
        self.readers.fetch_add(1, SeqCst);
        Attachment(self.clone())
    }

    pub(crate) fn readers(&self) -> usize {
        self.readers.load(SeqCst)
    }

    pub(crate) fn is_ranged(&self) -> bool {
        self.ranged.load(SeqCst)
    }

    pub(crate) fn set_ranged(&self, ranged: bool) {
        self.ranged.store(ranged, SeqCst);
    }

    pub(crate) fn furthest(&self) -> u64 {
        self.furthest.load(SeqCst)
    }

    /// How many chunks it still has to list before `index` is one of them. `None` if it never will,
    /// or has done so already.
    pub(crate) fn distance_to(&self, index: u64) -> Option<u64> {
        index
            .checked_sub(self.listed.load(SeqCst))
            .filter(|_| index < self.run.end && !self.ended.load(SeqCst))
    }

    /// Notes that chunks below `index` are listed or were passed over.
    pub(crate) fn advance_to(&self, index: u64) {
        self.listed.fetch_max(index, SeqCst);
        self.progress.notify();
    }

    pub(crate) fn end(&self) {
        self.ended.store(true, SeqCst);
        self.progress.notify();
    }

    /// Waits until the fastest reader has come to chunk `index`, or nobody is left.
    pub(crate) async fn until_reached(&self, index: u64) {
        self.demand.until(|| (self.furthest() >= index || self.readers() == 0).then_some(())).await
    }
}

/// A reader's hold on a transfer, which paces it and keeps it going.
pub(crate) struct Attachment(Arc<Transfer>);

impl Attachment {
    pub(crate) fn reach(&self, index: u64) {
        if self.furthest() < index {
            self.furthest.fetch_max(index, SeqCst);
            self.demand.notify();
        }
    }

    pub(crate) fn transfer(&self) -> Arc<Transfer> {
        self.0.clone()
    }

    pub(crate) fn is_to(&self, transfer: &Arc<Transfer>) -> bool {
        Arc::ptr_eq(&self.0, transfer)
    }
}

impl Deref for Attachment {
    type Target = Transfer;

    fn deref(&self) -> &Transfer {
        &self.0
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if self.readers.fetch_sub(1, SeqCst) == 1 {
            self.demand.notify();
        }
    }
}

/// One chunk on its way in.
pub(crate) struct Arriving {
    pub(crate) transfer: Arc<Transfer>,
    /// Empty once the download has let go, so that a reader who lags pins no chunk.
    bytes: arc_swap::ArcSwapOption<Growing>,
    complete: AtomicBool,
    released: AtomicBool,
}

pub(crate) enum Progress {
    Bytes(Growing),
    /// The download has let go of the chunk: it is stored by now, or will not come.
    Released,
}

impl Arriving {
    /// Whether its first `len` bytes are there.
    pub(crate) fn has(&self, len: usize) -> bool {
        self.past(len.saturating_sub(1)).is_some()
    }

    /// `None` until there are more than `offset` bytes, or no more will come.
    pub(crate) fn past(&self, offset: usize) -> Option<Progress> {
        let complete = self.complete.load(SeqCst);
        match &*self.bytes.load() {
            Some(bytes) if complete || bytes.len() > offset => Some(Progress::Bytes(Growing::clone(bytes))),
            _ => self.released.load(SeqCst).then_some(Progress::Released),
        }
    }
}

/// The right to fetch one chunk. It stays listed until this is dropped.
pub(crate) struct ChunkClaim {
    shared: Arc<Shared>,
    key: Key,
    pub(crate) index: u64,
    arriving: Arc<Arriving>,
}

impl ChunkClaim {
    /// Lets readers see the buffer as it fills.
    pub(crate) fn show(&self, bytes: Growing) {
        self.arriving.bytes.store(Some(Arc::new(bytes)));
    }

    pub(crate) fn complete(&self) {
        self.arriving.complete.store(true, SeqCst);
        self.arriving.transfer.progress.notify();
    }
}

impl Drop for ChunkClaim {
    fn drop(&mut self) {
        self.shared.arrivals.release(self.key, &self.arriving);
        // In this order, a reader never takes a chunk that has gone for one that is yet to come.
        self.arriving.released.store(true, SeqCst);
        self.arriving.bytes.store(None);
        self.arriving.transfer.progress.notify();
    }
}

impl Cache {
    pub(crate) fn arriving(&self, entry: &Entry, index: u64) -> Option<Arc<Arriving>> {
        self.shared.arrivals.get(self.part_key(entry, index))
    }

    /// `None` if another download is bringing that chunk.
    pub(crate) fn claim_chunk(
        &self,
        entry: &Entry,
        index: u64,
        transfer: &Arc<Transfer>,
    ) -> Option<ChunkClaim> {
        let (key, (bytes, complete, released)) = (self.part_key(entry, index), Default::default());
        let arriving = Arc::new(Arriving { transfer: transfer.clone(), bytes, complete, released });
        self.shared.arrivals.claim(key, &arriving, |_| true).ok()?;
        Some(ChunkClaim { shared: self.shared.clone(), key, index, arriving })
    }

    /// Whether a transfer has nothing left to do but to store what it has brought.
    pub(super) fn has_arrived(&self, entry: &Entry, transfer: &Transfer) -> bool {
        let last = transfer.run.end - 1;
        let is_whole =
            |arriving: Arc<Arriving>| entry.chunks().is_some_and(|chunks| arriving.has(chunks.len_of(last)));
        transfer.total_bytes.get().is_some()
            || transfer.distance_to(last).is_none() && self.arriving(entry, last).is_none_or(is_whole)
    }

    pub(crate) fn holds_chunk(&self, entry: &Entry, index: u64) -> bool {
        self.shared.holds(self.part_key(entry, index))
    }

    /// Neither stored nor on its way.
    pub(crate) fn lacks_chunk(&self, entry: &Entry, index: u64) -> bool {
        let key = self.part_key(entry, index);
        self.shared.arrivals.get(key).is_none() && !self.shared.holds(key)
    }
}
