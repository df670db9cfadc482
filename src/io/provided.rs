//! A ring of buffers from which the kernel picks when data arrives, so that a socket that waits
//! holds no memory.

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::Submitter;
use io_uring::types::BufRingEntry;
use memmap2::{MmapOptions, MmapRaw};

/// Buffers lie one cache line further apart than their size, or their first lines would all
/// compete for the same cache sets.
const STAGGER_BYTES: usize = 64;

pub(super) struct ProvidedBuffers {
    /// The ring's entries, then the buffers.
    memory: MmapRaw,
    count: u16,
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
        let bytes = usize::from(count) * (size_of::<BufRingEntry>() + buffer_bytes + STAGGER_BYTES);
        let memory = MmapRaw::from(MmapOptions::new().len(bytes.next_multiple_of(2 << 20)).map_anon()?);
        // Huge pages are a bonus.
        let _ = memory.advise(memmap2::Advice::HugePage);
        // SAFETY: the mapping is page-aligned, long enough, and lives as long as the caller promised.
        unsafe { ring.register_buf_ring_with_flags(memory.as_ptr() as u64, count, group, 0)? };
        let mut buffers = Self { memory, count, buffer_bytes, tail: 0 };
        (0..count).for_each(|id| buffers.give_back(id));
        Ok(buffers)
    }

    /// Shows `read` the first `len` bytes of buffer `id`, then returns the buffer to the kernel.
    ///
    /// # Safety
    /// A completion must have just reported that buffer and length.
    pub(super) unsafe fn consume<T>(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: the kernel wrote these bytes and leaves the buffer alone until it is given back.
        let output = read(unsafe { std::slice::from_raw_parts(self.buffer(id), len) });
        self.give_back(id);
        output
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        let entries_bytes = usize::from(self.count) * size_of::<BufRingEntry>();
        self.memory
            .as_mut_ptr()
            .wrapping_add(entries_bytes + usize::from(id) * (self.buffer_bytes + STAGGER_BYTES))
    }

    fn give_back(&mut self, id: u16) {
        let entries = self.memory.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the index is within the ring, and the kernel does not read an entry past the tail.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail & (self.count - 1))) };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(self.buffer_bytes as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, which the kernel reads atomically.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) }
            .store(self.tail, Ordering::Release);
    }
}
