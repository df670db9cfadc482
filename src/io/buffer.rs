//! Page-aligned buffers, as O_DIRECT needs them.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

use super::huge::Lease;

const PAGE_BYTES: usize = 4096;

/// Uninitialised, page-aligned memory.
struct Allocation {
    start: NonNull<u8>,
    capacity: usize,
    /// Without one, the memory is the allocator's.
    lease: Option<Lease>,
}

// SAFETY: the memory is owned; the types around it decide who may touch which part.
unsafe impl Send for Allocation {}
// SAFETY: as above.
unsafe impl Sync for Allocation {}

impl Allocation {
    fn layout(capacity: usize) -> Layout {
        Layout::from_size_align(capacity.max(1), PAGE_BYTES).expect("buffer sizes are bounded by callers")
    }

    fn new(capacity: usize) -> Self {
        let layout = Self::layout(capacity);
        // SAFETY: the layout's size is not zero.
        let start = unsafe { alloc::alloc(layout) };
        let start = NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        Self { start, capacity, lease: None }
    }

    fn for_device(capacity: usize) -> Self {
        match Lease::take(capacity) {
            Some(lease) => Self { start: lease.start(), capacity, lease: Some(lease) },
            None => Self::new(capacity),
        }
    }

    fn at(&self, offset: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(offset)
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        if self.lease.is_none() {
            // SAFETY: allocated in `new` with this layout.
            unsafe { alloc::dealloc(self.start.as_ptr(), Self::layout(self.capacity)) }
        }
    }
}

/// A buffer of fixed capacity with one owner.
pub(crate) struct AlignedBuf {
    memory: Allocation,
    len: usize,
}

impl AlignedBuf {
    /// For a device to fill. Copy what is kept for long.
    pub(super) fn for_device(capacity: usize) -> Self {
        Self { memory: Allocation::for_device(capacity), len: 0 }
    }

    pub(crate) fn zeroed(len: usize) -> Self {
        let memory = Allocation::new(len);
        // SAFETY: the allocation is `len` bytes long.
        unsafe { memory.at(0).write_bytes(0, len) };
        Self { memory, len }
    }

    pub(crate) fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// The unfilled part, for the kernel to write to.
    pub(super) fn spare(&mut self) -> (*mut u8, usize) {
        (self.memory.at(self.len), self.memory.capacity - self.len)
    }

    /// # Safety
    /// The first `count` bytes of `spare` must have been written.
    pub(super) unsafe fn advance(&mut self, count: usize) {
        self.len += count;
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the first `len` bytes are initialised.
        unsafe { std::slice::from_raw_parts(self.memory.at(0), self.len) }
    }
}

impl DerefMut for AlignedBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the first `len` bytes are initialised, and `&mut self` is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.memory.at(0), self.len) }
    }
}

impl AsRef<[u8]> for AlignedBuf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Bytes below `len` never change again; bytes above it belong to the one `Appender`.
struct Published {
    memory: Allocation,
    len: AtomicUsize,
}

/// The reading side of an append-only buffer. It works from any thread while the writer goes on.
#[derive(Clone)]
pub(crate) struct Growing(Arc<Published>);

impl Growing {
    pub(crate) fn len(&self) -> usize {
        self.0.len.load(Ordering::Acquire)
    }

    /// A view without a copy, which keeps the whole buffer alive. Panics past `len`.
    pub(crate) fn slice(&self, range: Range<usize>) -> Bytes {
        Bytes::from_owner(self.clone()).slice(range)
    }
}

impl AsRef<[u8]> for Growing {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: published bytes are initialised and never written again.
        unsafe { std::slice::from_raw_parts(self.0.memory.at(0), self.len()) }
    }
}

/// The writing side of an append-only buffer.
pub(crate) struct Appender(Growing);

impl Appender {
    pub(crate) fn new(capacity: usize) -> Self {
        Self::of(Allocation::new(capacity))
    }

    /// One that is written to a device and then let go.
    pub(crate) fn for_device(capacity: usize) -> Self {
        Self::of(Allocation::for_device(capacity))
    }

    fn of(memory: Allocation) -> Self {
        Self(Growing(Arc::new(Published { memory, len: AtomicUsize::new(0) })))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn room(&self) -> usize {
        self.0.0.memory.capacity - self.len()
    }

    pub(crate) fn reader(&self) -> Growing {
        self.0.clone()
    }

    /// Panics if `data` is longer than `room`.
    pub(crate) fn push(&mut self, data: &[u8]) {
        assert!(data.len() <= self.room(), "the buffer has no room");
        // SAFETY: there is room, readers stay below the published length, and there is one appender.
        unsafe {
            self.spare().copy_from_nonoverlapping(data.as_ptr(), data.len());
            self.advance(data.len());
        }
    }

    /// Like `push`, for bytes that only a device will read.
    pub(crate) fn push_for_device(&mut self, data: &[u8]) {
        if !(PAGE_BYTES..=self.room()).contains(&data.len()) {
            return self.push(data);
        }
        // SAFETY: as in `push`.
        unsafe {
            super::memory::copy_past_caches(data, self.spare());
            self.advance(data.len());
        }
    }

    /// The start of the unpublished part, for the kernel to write to.
    pub(super) fn spare(&mut self) -> *mut u8 {
        self.0.0.memory.at(self.len())
    }

    /// # Safety
    /// The first `count` bytes of `spare` must have been written.
    pub(super) unsafe fn advance(&mut self, count: usize) {
        self.0.0.len.store(self.len() + count, Ordering::Release);
    }
}
