//! One owner's writes to one device, in order, and their flushes. Its two tasks run while they have work.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;

use super::device::{Device, Need};
use super::format::segment::{LABEL_BYTES, has_room};
use super::segment::State;
use super::{Store, sizing};
use crate::io;

/// More at once would only make hits wait longer at the device.
const WRITES_AT_ONCE: usize = 4;
/// A device with a write this old is slow, not just busy.
const SLOW: Duration = Duration::from_secs(3);

struct Write {
    segment: u32,
    offset: u32,
    bytes: Bytes,
    queued_at: Instant,
}

pub(super) struct Queue {
    store: Arc<Store>,
    device: usize,
    writes: RefCell<VecDeque<Write>>,
    backlog_bytes: Cell<u64>,
    max_backlog_bytes: u64,
    /// What has taken up room on the device since the budget last asked.
    pub(super) appended_bytes: Cell<u64>,
    /// Padding, summaries and labels, since the credit for rewrites last paid for them.
    pub(super) overhead_bytes: Cell<u64>,
    /// When the oldest unfinished write was queued.
    oldest: Cell<Option<Instant>>,
    /// These four count writes.
    queued: Cell<u64>,
    written: Cell<u64>,
    to_sync: Cell<u64>,
    synced: Cell<u64>,
    progress: io::Signal,
}

impl Queue {
    pub(super) fn new(store: Arc<Store>, device: usize) -> Self {
        let max_backlog_bytes = sizing::backlog_bytes(store.desks.len(), store.devices.len());
        let (writes, backlog_bytes, appended_bytes, overhead_bytes, oldest, progress) = Default::default();
        let (queued, written, to_sync, synced) = Default::default();
        Self {
            store,
            device,
            writes,
            backlog_bytes,
            max_backlog_bytes,
            appended_bytes,
            overhead_bytes,
            oldest,
            queued,
            written,
            to_sync,
            synced,
            progress,
        }
    }

    pub(super) fn device(&self) -> &Device {
        &self.store.devices[self.device]
    }

    pub(super) fn add_overhead(&self, bytes: u64) {
        self.appended_bytes.update(|total| total + bytes);
        self.overhead_bytes.update(|total| total + bytes);
    }

    pub(super) fn is_slow(&self) -> bool {
        self.oldest.get().is_some_and(|since| io::now() - since >= SLOW)
    }

    pub(super) fn can_hold(&self, record_bytes: u32) -> bool {
        has_room(&self.device().layout, LABEL_BYTES + record_bytes, 1)
    }

    /// Rewrites have some room of their own, so that a flood of new records cannot evict the worthiest.
    pub(super) fn takes(&self, need: Need) -> bool {
        let extra_bytes = if need == Need::Rewrites { self.max_backlog_bytes / 4 } else { 0 };
        self.device().is_up() && self.backlog_bytes.get() < self.max_backlog_bytes + extra_bytes
    }

    pub(super) fn push(self: &Rc<Self>, segment: u32, offset: u32, bytes: Bytes) {
        if bytes.is_empty() {
            return;
        }
        if self.queued.get() == self.written.get() {
            io::spawn(self.clone().write_all());
        }
        self.queued.update(|count| count + 1);
        self.backlog_bytes.update(|backlog| backlog + bytes.len() as u64);
        self.writes.borrow_mut().push_back(Write { segment, offset, bytes, queued_at: io::now() });
    }

    async fn write_all(self: Rc<Self>) {
        let device = self.device();
        while self.written.get() < self.queued.get() {
            let next = || self.writes.borrow_mut().pop_front();
            let batch: Vec<_> = std::iter::from_fn(next).take(WRITES_AT_ONCE).collect();
            self.oldest.set(batch.first().map(|write| write.queued_at));
            if device.is_up() {
                let position = |write: &Write| device.layout.position(write.segment, write.offset);
                join_all(batch.iter().map(|write| device.write(position(write), write.bytes.clone()))).await;
            }
            batch.iter().for_each(|write| self.finish(write));
            self.oldest.set(None);
            self.progress.notify();
            self.store.changed.notify();
        }
    }

    fn finish(&self, write: &Write) {
        let device = self.device();
        let (segment, end) = (device.segment(write.segment), write.offset + write.bytes.len() as u32);
        segment.written_up_to(end);
        if end == device.layout.segment_bytes {
            segment.set(State::Sealed, segment.generation());
            device.segment_taken.notify();
        }
        self.backlog_bytes.update(|backlog| backlog - write.bytes.len() as u64);
        self.written.update(|count| count + 1);
    }

    /// Starts to make the writes so far durable, and returns a wait for that.
    pub(super) fn flush(self: &Rc<Self>) -> impl Future<Output = ()> + use<> {
        if self.synced.get() == self.to_sync.get() && self.synced.get() < self.queued.get() {
            io::spawn(self.clone().sync_all());
        }
        let (queue, ticket) = (self.clone(), self.queued.get());
        self.to_sync.set(ticket);
        async move { queue.progress.until(|| (queue.synced.get() >= ticket).then_some(())).await }
    }

    async fn sync_all(self: Rc<Self>) {
        while self.synced.get() < self.to_sync.get() {
            let ticket = self.to_sync.get();
            self.progress.until(|| (self.written.get() >= ticket).then_some(())).await;
            if self.device().is_up() {
                // A failure takes the device out, and its records with it.
                let _ = self.device().sync().await;
            }
            self.synced.set(ticket);
            self.progress.notify();
        }
    }
}
