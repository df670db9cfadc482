//! What is known of a segment while the store runs.
//!
//! ```text
//! Free ──► Open ──► Sealed ──► Free          Free ──► Journal ──► Free
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering};

use arc_swap::ArcSwapOption;
use bytes::Bytes;

use crate::io::Growing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Free,
    /// An owner appends to it, or its last write is under way.
    Open,
    Sealed,
    Journal,
}

impl State {
    pub(super) fn from_number(number: u8) -> Option<Self> {
        [Self::Free, Self::Open, Self::Sealed, Self::Journal].get(usize::from(number)).copied()
    }
}

/// A write buffer, and the offset in the segment at which it starts. It holds whole records, after the
/// end of one that is whole in the buffer before.
#[derive(Clone)]
struct Buffered {
    start: u32,
    bytes: Growing,
}

#[derive(Default)]
pub(super) struct Segment {
    state: AtomicU8,
    /// The stamp at which it was opened. Zero while it is free.
    generation: AtomicU64,
    /// No record in it falls under a ban up to this stamp.
    pub(super) vetted: AtomicU64,
    /// Of the records that the index points to.
    pub(super) live_bytes: AtomicU32,
    /// Buffers not yet wholly on the device, in order. Only the owner that opened the segment changes them.
    buffers: ArcSwapOption<Vec<Buffered>>,
}

impl Segment {
    pub(super) fn state(&self) -> State {
        State::from_number(self.state.load(Ordering::SeqCst)).unwrap_or(State::Free)
    }

    pub(super) fn holds_records(&self) -> bool {
        matches!(self.state(), State::Open | State::Sealed)
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::SeqCst)
    }

    pub(super) fn set(&self, state: State, generation: u64) {
        self.generation.store(generation, Ordering::SeqCst);
        self.state.store(state as u8, Ordering::SeqCst);
    }

    pub(super) fn add_buffer(&self, start: u32, bytes: Growing) {
        self.change_buffers(|buffers| buffers.push(Buffered { start, bytes }));
    }

    /// Lets go of the buffers that end at or before `offset`, up to which the segment has been written.
    pub(super) fn written_up_to(&self, offset: u32) {
        let is_needed =
            |buffer: &Buffered| buffer.start >= offset || buffer.start + buffer.bytes.len() as u32 > offset;
        self.change_buffers(|buffers| buffers.retain(is_needed));
    }

    /// A copy of at most `length` bytes from the record at `offset`, unless it has to be read from the device.
    pub(super) fn buffered(&self, offset: u32, length: u32) -> Option<Bytes> {
        let buffers = self.buffers.load();
        let buffer = buffers.as_ref()?.iter().rfind(|buffer| buffer.start <= offset)?;
        let rest = buffer.bytes.as_ref().get((offset - buffer.start) as usize..)?;
        Some(Bytes::copy_from_slice(&rest[..rest.len().min(length as usize)]))
    }

    fn change_buffers(&self, change: impl FnOnce(&mut Vec<Buffered>)) {
        let mut buffers = self.buffers.load().as_deref().cloned().unwrap_or_default();
        change(&mut buffers);
        self.buffers.store((!buffers.is_empty()).then(|| Arc::new(buffers)));
    }
}
