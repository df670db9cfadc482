//! An owner's end of the log: its open segments and their buffers.
//!
//! Invariants:
//! - A block of a segment is written once. Writes end on a stripe, except that a timed flush ends on a block.
//! - A segment always has room left for the summary of what it holds.
//! - A record is whole in one buffer, which readers can reach until all of it is on the device.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::Store;
use super::device::{Device, Need};
use super::format::record::{HEADER_BYTES, Header, Payload};
use super::format::segment::{LABEL_BYTES, Label, Listed, Role, encode_trailer, has_room};
use super::format::{BLOCK_BYTES, Tenancy};
use super::queue::Queue;
use super::segment::State;
use crate::index::Location;
use crate::io::{self, Appender};

const BUFFER_BYTES: u32 = 1 << 20;
static ZEROS: [u8; BLOCK_BYTES as usize] = [0; _];

/// What has been kept once tends to be kept again, so rewrites get segments of their own.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    NewRecords,
    Rewrites,
}

pub(super) struct Log {
    store: Arc<Store>,
    lanes: [Option<OpenSegment>; 2],
    /// One for each device.
    queues: Box<[Rc<Queue>]>,
    /// When the oldest record came that no flush covers.
    pub(super) dirty_since: Option<Instant>,
}

impl Log {
    pub(super) fn new(store: &Arc<Store>) -> Self {
        let queues =
            (0..store.devices.len()).map(|device| Rc::new(Queue::new(store.clone(), device))).collect();
        Self { store: store.clone(), lanes: [None, None], queues, dirty_since: None }
    }

    /// Whether `append` can take such a record now.
    pub(super) fn make_room(&mut self, lane: Lane, record_bytes: u32) -> bool {
        let need = match lane {
            Lane::NewRecords => Need::NewRecords,
            Lane::Rewrites => Need::Rewrites,
        };
        // A segment is left with room in it only if its device is slow or gone.
        let is_usable = |open: &&OpenSegment| open.fits(record_bytes) && open.queue.device().is_up();
        let open = self.lanes[lane as usize].as_ref().filter(is_usable);
        if let Some(queue) =
            open.map(|open| &open.queue).filter(|queue| queue.takes(need) || !queue.is_slow())
        {
            return queue.takes(need);
        }
        let is_full = open.is_none() && self.queues.iter().any(|queue| queue.can_hold(record_bytes));
        let next = self.open_segment(need, record_bytes);
        let has_room = next.is_some();
        if (has_room || is_full)
            && let Some(left) = std::mem::replace(&mut self.lanes[lane as usize], next)
        {
            left.seal();
        }
        has_room
    }

    /// `vetted` is the newest ban that the record was checked against.
    pub(super) fn append(
        &mut self,
        lane: Lane,
        header: &Header,
        payload: Payload<'_>,
        vetted: u64,
    ) -> Location {
        self.dirty_since.get_or_insert_with(io::now);
        self.lanes[lane as usize].as_mut().expect("make_room comes first").append(header, payload, vetted)
    }

    /// Whether room may come soon.
    pub(super) fn is_worth_waiting_for(&self, record_bytes: u32) -> bool {
        self.queues
            .iter()
            .any(|queue| queue.device().is_up() && queue.can_hold(record_bytes) && !queue.is_slow())
    }

    /// Whether a device takes no rewrites until it has written some of its backlog.
    pub(super) fn is_behind(&self) -> bool {
        self.queues.iter().any(|queue| queue.device().is_up() && !queue.takes(Need::Rewrites))
    }

    /// The bytes that have taken up room since the last call.
    pub(super) fn take_appended_bytes(&mut self) -> u64 {
        self.queues.iter().map(|queue| queue.appended_bytes.take()).sum()
    }

    /// Those of the bytes written since the last call that are no record's.
    pub(super) fn take_overhead_bytes(&mut self) -> u64 {
        self.queues.iter().map(|queue| queue.overhead_bytes.take()).sum()
    }

    /// Starts to make every record so far durable, and returns a wait for that.
    pub(super) fn flush(&mut self) -> impl Future<Output = ()> + use<> {
        self.lanes.iter_mut().flatten().for_each(|open| open.pad_and_write(BLOCK_BYTES));
        self.dirty_since = None;
        let flushes: Vec<_> = self.queues.iter().map(Queue::flush).collect();
        async move {
            for flush in flushes {
                flush.await;
            }
        }
    }

    /// Seals the open segments that were opened before `stamp`.
    pub(super) fn seal_older_than(&mut self, stamp: u64) {
        let is_older = |open: &mut OpenSegment| open.tenancy.generation < stamp;
        self.lanes.iter_mut().filter_map(|lane| lane.take_if(is_older)).for_each(OpenSegment::seal);
    }

    /// Devices fill in proportion to their size: the one that has gone round least is next.
    fn open_segment(&self, need: Need, record_bytes: u32) -> Option<OpenSegment> {
        let laps = |device: &Device| {
            ((2 * device.opened_segments.load(Ordering::Relaxed) + 1) << 20)
                / u64::from(device.layout.segment_count)
        };
        let willing = self.queues.iter().filter(|queue| queue.takes(need) && queue.can_hold(record_bytes));
        let queue = willing
            .filter(|queue| queue.device().has_segment_for(need, self.store.reserve(queue.device())))
            .min_by_key(|queue| laps(queue.device()))?;
        let device = queue.device();
        let segment = device.take_segment(need, self.store.reserve(device))?;
        device.opened_segments.fetch_add(1, Ordering::Relaxed);
        device.segment(segment).vetted.store(self.store.bans.epoch(), Ordering::SeqCst);
        device.segment(segment).set(State::Open, self.store.stamp().0);
        let tenancy = device.tenancy(segment);
        let mut open = OpenSegment {
            queue: queue.clone(),
            segment,
            tenancy,
            start: 0,
            buffer: None,
            listing: Vec::new(),
        };
        open.reserve(LABEL_BYTES + record_bytes).push(&Label { tenancy, role: Role::Open }.encode());
        Some(open)
    }
}

struct OpenSegment {
    queue: Rc<Queue>,
    segment: u32,
    tenancy: Tenancy,
    /// The offset of the buffer. All before it has been queued.
    start: u32,
    buffer: Option<Appender>,
    listing: Vec<Listed>,
}

impl OpenSegment {
    fn end(&self) -> u32 {
        self.start + self.buffer.as_ref().map_or(0, |buffer| buffer.len() as u32)
    }

    fn stripe_bytes(&self) -> u32 {
        self.queue.device().layout.stripe_bytes
    }

    fn fits(&self, record_bytes: u32) -> bool {
        has_room(&self.queue.device().layout, self.end() + record_bytes, self.listing.len() + 1)
    }

    fn append(&mut self, header: &Header, payload: Payload<'_>, vetted: u64) -> Location {
        let (offset, record_bytes) = (self.end(), header.record_bytes());
        let encoded = header.encode(self.tenancy, offset);
        let buffer = self.reserve(record_bytes);
        buffer.push(&encoded);
        payload.iter().for_each(|piece| buffer.push_for_device(piece));
        buffer.push(
            &ZEROS[..record_bytes as usize - HEADER_BYTES - header.lengths.iter().sum::<u32>() as usize],
        );
        self.listing.push(Listed::new(header, offset));
        self.queue.appended_bytes.update(|bytes| bytes + u64::from(record_bytes));
        let device = self.queue.device();
        device.segment(self.segment).vetted.fetch_min(vetted, Ordering::SeqCst);
        device.location(self.segment, offset, record_bytes)
    }

    /// A buffer with room for `bytes`. If the present one has none, its whole stripes are written and the
    /// rest is carried over.
    fn reserve(&mut self, bytes: u32) -> &mut Appender {
        let (end, stripe_bytes) = (self.end(), self.stripe_bytes());
        let buffer = match self.buffer.take() {
            Some(buffer) if buffer.room() >= bytes as usize => buffer,
            full => {
                let (device, start) = (self.queue.device(), (end - end % stripe_bytes).max(self.start));
                let limit = (end + bytes).max(start + BUFFER_BYTES.max(2 * stripe_bytes));
                let limit = limit.next_multiple_of(stripe_bytes).min(device.layout.segment_bytes);
                let mut buffer = Appender::for_device((limit - start) as usize);
                if let Some(full) = full.map(|full| full.reader()) {
                    let written = (start - self.start) as usize;
                    buffer.push(&full.as_ref()[written..]);
                    self.queue.push(self.segment, self.start, full.slice(0..written));
                }
                device.segment(self.segment).add_buffer(start, buffer.reader());
                self.start = start;
                buffer
            }
        };
        self.buffer.insert(buffer)
    }

    /// `end` must be no further than the end of the present stripe.
    fn pad_to(&mut self, end: u32) {
        let missing = (end - self.end()) as usize;
        self.queue.add_overhead(missing as u64);
        let buffer = self.reserve(missing as u32);
        (0..missing)
            .step_by(ZEROS.len())
            .for_each(|done| buffer.push(&ZEROS[..ZEROS.len().min(missing - done)]));
    }

    fn pad_and_write(&mut self, multiple_bytes: u32) {
        let end = self.end().next_multiple_of(multiple_bytes);
        if end > self.end() {
            self.pad_to(end);
        }
        if let Some(buffer) = self.buffer.take() {
            self.queue.push(self.segment, self.start, buffer.reader().slice(0..buffer.len()));
            self.start = end;
        }
    }

    fn seal(mut self) {
        let (trailer, stripe_bytes) = (encode_trailer(&self.listing, self.tenancy), self.stripe_bytes());
        let trailer_start = self.queue.device().layout.segment_bytes - trailer.len() as u32;
        let last_stripes = trailer_start - trailer_start % stripe_bytes;
        if self.end() < last_stripes {
            self.pad_and_write(stripe_bytes);
            self.start = last_stripes;
        }
        self.pad_to(trailer_start);
        self.reserve(trailer.len() as u32).push(&trailer);
        // Freeing the segment will write its two labels again.
        self.queue.add_overhead(trailer.len() as u64 + 2 * u64::from(BLOCK_BYTES));
        self.pad_and_write(BLOCK_BYTES);
    }
}
