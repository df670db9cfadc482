//! The chunks of one download between their arrival and the store.
//!
//! They are stored one at a time while the download goes on, so that a client does not wait for the
//! disk until memory says it must. Each stays listed, and so readable, for as long as it is here.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use bytes::Bytes;

use super::budget::Held;
use super::job::Job;
use crate::cache::{Admission, ChunkClaim, Entry};
use crate::config::Limits;
use crate::io::Signal;
use crate::store::Put;

/// This much may wait for the disk even when the RAM tier has no room to lend.
const USUAL_BYTES: u64 = 4 << 20;

struct Waiting<'j> {
    claim: ChunkClaim,
    chunk: Bytes,
    admission: Admission,
    held: Held<'j>,
}

pub(super) struct Backlog<'j> {
    job: &'j Job,
    waiting: RefCell<VecDeque<Waiting<'j>>>,
    /// Of those waiting and the one being stored.
    waiting_bytes: Cell<u64>,
    /// Chunks that the store did not take, kept until the fastest reader is past them.
    unstored: RefCell<VecDeque<(ChunkClaim, Held<'j>)>>,
    closed: Cell<bool>,
    changed: Signal,
}

impl<'j> Backlog<'j> {
    pub(super) fn new(job: &'j Job) -> Self {
        let (waiting, waiting_bytes, unstored, closed, changed) = Default::default();
        Self { job, waiting, waiting_bytes, unstored, closed, changed }
    }

    pub(super) fn push(&self, claim: ChunkClaim, chunk: Bytes, admission: Admission) {
        let held = self.job.proxy.shared.downloading.hold(chunk.len());
        self.waiting_bytes.update(|bytes| bytes + chunk.len() as u64);
        self.waiting.borrow_mut().push_back(Waiting { claim, chunk, admission, held });
        self.changed.notify();
    }

    /// Nothing more will be pushed.
    pub(super) fn close(&self) {
        self.closed.set(true);
        self.changed.notify();
    }

    /// Stores what is pushed, until it is closed and empty.
    pub(super) async fn store_all(&self, entry: &Entry) {
        let next = || self.waiting.borrow_mut().pop_front().map(Some).or(self.closed.get().then_some(None));
        while let Some(Waiting { claim, chunk, admission, held }) = self.changed.until(next).await {
            let chunk_bytes = chunk.len() as u64;
            if self.job.cache().insert_chunk(entry, claim.index, chunk, admission).await != Put::Stored {
                self.unstored.borrow_mut().push_back((claim, held));
            }
            self.waiting_bytes.update(|bytes| bytes - chunk_bytes);
            self.changed.notify();
        }
    }

    /// Waits until another chunk may join. Backlogs never take more than half of the transit memory.
    pub(super) async fn until_room(&self) {
        let limits = &self.job.snapshot.limits;
        let half = Limits { transit_bytes: limits.transit_bytes / 2, ..*limits };
        let has_room = || match self.waiting_bytes.get() {
            0 => true,
            _ if self.job.proxy.shared.downloading.is_spent(&half) => false,
            bytes => bytes < USUAL_BYTES || self.job.cache().ram_has_room_for(bytes),
        };
        self.changed.until(|| has_room().then_some(())).await
    }

    pub(super) fn unstored_count(&self) -> u64 {
        self.unstored.borrow().len() as u64
    }

    pub(super) fn oldest_unstored(&self) -> Option<u64> {
        self.unstored.borrow().front().map(|(claim, _)| claim.index)
    }

    /// Lets go of the unstored chunks below `index`.
    pub(super) fn release_below(&self, index: u64) {
        self.unstored.borrow_mut().retain(|(claim, _)| claim.index >= index);
    }
}
