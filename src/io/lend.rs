//! Sends hot bodies without a copy, by lending their pages to the socket.
//!
//! The kernel keeps a lent page for as long as any packet refers to it, and never says when that
//! ends. So such a page is written once and never again: a freed slot is unmapped from its pages,
//! and whoever takes it next gets fresh ones. All slots lie in one range of addresses, by which a
//! writer knows a body that it may lend.

use std::cell::{OnceCell, RefCell};
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use crossbeam_queue::SegQueue;
use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use rustix::pipe::{self, PipeFlags, SpliceFlags};

use super::Socket;

/// Below this a copy costs less than the system calls that lend.
pub(super) const LENT_BYTES: usize = 48 * 1024;
const SLOT_BYTES: [usize; 5] = [64 << 10, 128 << 10, 256 << 10, 512 << 10, 1 << 20];
const PIPE_BYTES: usize = 1 << 20;
/// Addresses for each size of slot. They take no memory until they are used.
const SHELF_BYTES: usize = 1 << 38;

/// The slots of one size.
#[derive(Default)]
struct Shelf {
    used_bytes: AtomicUsize,
    /// Offsets in the arena.
    freed: SegQueue<usize>,
}

struct Arena {
    memory: MmapRaw,
    shelves: [Shelf; SLOT_BYTES.len()],
}

static ARENA: OnceLock<Option<Arena>> = OnceLock::new();

impl Arena {
    fn map() -> Option<Self> {
        let mapping = MmapOptions::new().len(SLOT_BYTES.len() * SHELF_BYTES).no_reserve_swap().map_anon();
        let memory = MmapRaw::from(mapping.ok()?);
        // The kernel takes hold of huge pages several times faster. A core file has no use for any.
        let _ = (memory.advise(Advice::HugePage), memory.advise(Advice::DontDump));
        Some(Self { memory, shelves: Default::default() })
    }

    fn take(&self, shelf: usize) -> Option<usize> {
        self.shelves[shelf].freed.pop().or_else(|| {
            let offset = self.shelves[shelf].used_bytes.fetch_add(SLOT_BYTES[shelf], Ordering::Relaxed);
            (offset < SHELF_BYTES).then_some(shelf * SHELF_BYTES + offset)
        })
    }
}

struct Slot {
    arena: &'static Arena,
    offset: usize,
    len: usize,
}

impl AsRef<[u8]> for Slot {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the slot is ours, and was written before anyone could see it.
        unsafe { std::slice::from_raw_parts(self.arena.memory.as_ptr().add(self.offset), self.len) }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let (memory, shelf) = (&self.arena.memory, self.offset / SHELF_BYTES);
        // SAFETY: nothing in this process refers to the slot any more.
        let unmapped = unsafe {
            memory.unchecked_advise_range(UncheckedAdvice::DontNeed, self.offset, SLOT_BYTES[shelf])
        };
        // A slot that still has its pages must never be written again.
        if unmapped.is_ok() {
            self.arena.shelves[shelf].freed.push(self.offset);
        }
    }
}

/// A copy of `body` that writers send without copying it again. `None` if it is small, or would
/// leave more than a quarter of its slot empty.
pub(crate) fn lendable_copy(body: &[u8]) -> Option<Bytes> {
    let shelf = SLOT_BYTES.iter().position(|&slot| (slot / 4 * 3..=slot).contains(&body.len()))?;
    let arena = ARENA.get_or_init(Arena::map).as_ref().filter(|_| !is_lendable(body))?;
    let slot = Slot { arena, offset: arena.take(shelf)?, len: body.len() };
    // One call in place of a fault for each page, where the kernel has it.
    let _ = arena.memory.advise_range(Advice::PopulateWrite, slot.offset, slot.len);
    // SAFETY: the slot is ours alone, and long enough.
    unsafe { arena.memory.as_mut_ptr().add(slot.offset).copy_from_nonoverlapping(body.as_ptr(), body.len()) };
    Some(Bytes::from_owner(slot))
}

pub(super) fn is_lendable(body: &[u8]) -> bool {
    let Some(Some(arena)) = ARENA.get() else { return false };
    body.as_ptr().addr().wrapping_sub(arena.memory.as_ptr().addr()) < arena.memory.len()
}

/// The pipe through which a thread lends pages. It is empty between calls.
struct Pipe {
    out: OwnedFd,
    into: OwnedFd,
    /// Takes what a socket did not.
    sink: File,
}

thread_local!(static PIPE: RefCell<OnceCell<Option<Pipe>>> = const { RefCell::new(OnceCell::new()) });

impl Pipe {
    fn open() -> io::Result<Self> {
        let (out, into) = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        // A pipe of the usual size works too, with more calls.
        let _ = pipe::fcntl_setpipe_size(&into, PIPE_BYTES);
        Ok(Self { out, into, sink: File::options().write(true).open("/dev/null")? })
    }
}

/// Gives `socket` as much of a lendable `body` as it takes now. `None` if this thread cannot lend.
pub(super) fn send(socket: &Socket, body: &[u8]) -> Option<io::Result<usize>> {
    PIPE.with_borrow_mut(|cell| {
        let pipe = cell.get_or_init(|| Pipe::open().ok()).as_ref()?;
        let part = IoSlice::new(body);
        // SAFETY: an IoSlice is an iovec, and the kernel only reads these pages, which never change.
        let lent = unsafe {
            libc::vmsplice(pipe.into.as_raw_fd(), (&raw const part).cast(), 1, libc::SPLICE_F_NONBLOCK)
        };
        let lent = usize::try_from(lent).ok()?;
        let sent = pipe::splice(&pipe.out, None, &**socket, None, lent, SpliceFlags::NONBLOCK);
        let left = lent - sent.unwrap_or(0);
        if left > 0
            && pipe::splice(&pipe.out, None, &pipe.sink, None, left, SpliceFlags::NONBLOCK) != Ok(left)
        {
            // What is still in the pipe must never reach another client.
            cell.take();
        }
        Some(sent.map_err(io::Error::from))
    })
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::TcpListener;

    use super::*;
    use crate::io::{Backend, Runtime};

    #[test]
    fn bytes_still_queued_in_a_socket_survive_the_reuse_of_their_slot() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let socket = Socket::toward(address).unwrap();
        Runtime::new(Backend::Epoll)
            .unwrap()
            .block_on(socket.connect(address, std::time::Duration::from_secs(30)))
            .unwrap();
        let first = lendable_copy(&[1; LENT_BYTES]).unwrap();
        let sent = send(&socket, &first).unwrap().unwrap();
        drop(first);
        let _second = lendable_copy(&[2; LENT_BYTES]).unwrap();
        let mut received = vec![0; sent];
        listener.accept().unwrap().0.read_exact(&mut received).unwrap();
        assert!(sent > 0 && received.iter().all(|&byte| byte == 1));
    }
}
