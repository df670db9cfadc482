//! A ring of buffers from which the kernel picks when data arrives, so that a socket that waits
//! holds no memory.

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::Submitter;
use io_uring::types::BufRingEntry;
use memmap2::{MmapOptions, MmapRaw};

pub(super) struct ProvidedBuffers {
    entries: MmapRaw,
    /// By id. The kernel may write to the spare room of each until a completion names it.
    buffers: Box<[Vec<u8>]>,
    buffer_bytes: usize,
    tail: u16,
}

impl ProvidedBuffers {
    /// # Safety
    /// The result must outlive every receive of the ring. `count` must be a power of two.
    pub(super) unsafe fn register(
        ring: &Submitter<'_>,
        group: u16,
        count: u16,
        buffer_bytes: usize,
    ) -> io::Result<Self> {
        let entries_bytes = usize::from(count) * size_of::<BufRingEntry>();
        let entries = MmapRaw::from(MmapOptions::new().len(entries_bytes).map_anon()?);
        // SAFETY: the mapping is page-aligned, long enough, and lives as long as the caller promised.
        unsafe { ring.register_buf_ring_with_flags(entries.as_ptr() as u64, count, group, 0)? };
        let buffers = (0..count).map(|_| Vec::new()).collect();
        let mut provided = Self { entries, buffers, buffer_bytes, tail: 0 };
        (0..count).for_each(|id| provided.provide(id));
        Ok(provided)
    }

    /// Shows `read` buffer `id` with its `len` bytes, which it may swap for another vector. Whichever is
    /// left goes to the kernel.
    ///
    /// # Safety
    /// A completion must have just reported that buffer and length.
    pub(super) unsafe fn consume<T>(
        &mut self,
        id: u16,
        len: usize,
        read: impl FnOnce(&mut Vec<u8>) -> T,
    ) -> T {
        let buffer = &mut self.buffers[usize::from(id)];
        // SAFETY: the kernel wrote these bytes and leaves the buffer alone until it is provided again.
        unsafe { buffer.set_len(len) };
        let output = read(buffer);
        self.provide(id);
        output
    }

    fn provide(&mut self, id: u16) {
        let (entries, place) = (
            self.entries.as_mut_ptr().cast::<BufRingEntry>(),
            usize::from(self.tail) & (self.buffers.len() - 1),
        );
        let buffer = &mut self.buffers[usize::from(id)];
        buffer.clear();
        buffer.reserve_exact(self.buffer_bytes);
        // SAFETY: the place is within the ring, and the kernel does not read an entry past the tail.
        let entry = unsafe { &mut *entries.add(place) };
        entry.set_addr(buffer.as_mut_ptr() as u64);
        entry.set_len(self.buffer_bytes as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, which the kernel reads atomically.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) }
            .store(self.tail, Ordering::Release);
    }
}
