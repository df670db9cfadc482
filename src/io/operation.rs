//! What can be asked of a back end, and the table of operations under way.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::Arc;
use std::task::Waker;

use bytes::Bytes;
use socket2::SockAddr;

use super::socket::WeakSocket;
use super::{AlignedBuf, Appender, Socket, pool};

/// A repeating receive stops once this much is waiting to be taken: that is its backpressure.
const MAX_STAGED_BYTES: usize = 32 * 1024;

/// An operation, with everything that the kernel may touch while it runs.
#[derive(Default)]
pub(super) enum Op {
    #[default]
    Done,
    /// Repeats, delivering to `Slot::accepted`.
    Accept(Socket),
    Connect(Socket, Box<SockAddr>),
    /// Delivers to `Slot::received`: small pieces again and again, or one large piece.
    Receive {
        socket: Socket,
        repeats: bool,
        /// Nothing can have arrived yet.
        is_early: bool,
    },
    ReceiveInto {
        socket: Socket,
        buffer: Appender,
        max_bytes: usize,
    },
    /// Sends `head[skip..]` and then `body`.
    Send {
        socket: Socket,
        head: Vec<u8>,
        skip: usize,
        body: Bytes,
    },
    /// Sends without a copy. The kernel keeps reading `body` until the peer has acknowledged it.
    SendInPlace {
        socket: Socket,
        body: Bytes,
    },
    /// What is left of that once it is sent. It lets the socket close, or a peer that never
    /// acknowledges would keep it open.
    Pinned {
        socket: WeakSocket,
        _body: Bytes,
    },
    Writable(Socket),
    Disk(Arc<File>, DiskOp),
}

pub(super) enum DiskOp {
    Read { offset: u64, buffer: AlignedBuf },
    Write { offset: u64, data: Bytes },
    Sync,
}

/// The arguments of a `sendmsg`, kept where they do not move.
pub(super) struct Message {
    header: libc::msghdr,
    parts: [libc::iovec; 2],
}

impl Message {
    pub(super) fn of(&mut self, head: &[u8], body: &[u8]) -> *const libc::msghdr {
        self.parts =
            [head, body].map(|part| libc::iovec { iov_base: part.as_ptr() as _, iov_len: part.len() });
        self.header.msg_iov = self.parts.as_mut_ptr();
        self.header.msg_iovlen = 2;
        &self.header
    }
}

impl Default for Message {
    fn default() -> Self {
        // SAFETY: these are C structs of numbers and pointers, for which zero is valid.
        unsafe { std::mem::zeroed() }
    }
}

#[derive(Default)]
pub(super) struct Slot {
    pub(super) op: Op,
    /// A count or a negated errno, as the kernel gives it.
    pub(super) result: Option<i32>,
    pub(super) waker: Option<Waker>,
    pub(super) received: Vec<u8>,
    /// The kernel may still use what `op` owns.
    pub(super) in_kernel: bool,
    pub(super) cancelled: bool,
    /// Somebody holds a handle to this slot.
    awaited: bool,
    generation: u32,
    pub(super) accepted: VecDeque<OwnedFd>,
    pub(super) message: Message,
}

impl Slot {
    pub(super) fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Keeps received bytes for the reader, perhaps by swapping `data` for another vector. False when the
    /// reader has enough waiting.
    pub(super) fn stage(&mut self, data: &mut Vec<u8>) -> bool {
        pool::append_or_swap(&mut self.received, data);
        self.wake();
        self.received.len() < MAX_STAGED_BYTES
    }

    /// # Safety
    /// `descriptor` must be open and owned by nobody.
    pub(super) unsafe fn deliver(&mut self, descriptor: i32) {
        // SAFETY: by the caller's word.
        self.accepted.push_back(unsafe { OwnedFd::from_raw_fd(descriptor) });
        self.wake();
    }
}

/// A slot's place in the low half and its generation in the high half, so that a late cancel
/// cannot hit the next operation in that place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Token(pub(super) u64);

const SLOTS_PER_PAGE: usize = 64;

/// Slots lie in pages that never move, because the kernel holds pointers into them.
#[derive(Default)]
pub(super) struct Slots {
    pages: Vec<Box<[Slot; SLOTS_PER_PAGE]>>,
    free: Vec<u32>,
}

impl Slots {
    pub(super) fn open(&mut self, op: Op) -> Token {
        let place = self.free.pop().unwrap_or_else(|| {
            let first = (self.pages.len() * SLOTS_PER_PAGE) as u32;
            self.pages.push(Box::new(std::array::from_fn(|_| Slot::default())));
            self.free.extend((first + 1..first + SLOTS_PER_PAGE as u32).rev());
            first
        });
        let slot = self.get(Token(place.into()));
        (slot.op, slot.result) = (op, None);
        (slot.in_kernel, slot.awaited, slot.cancelled) = (true, true, false);
        slot.generation = slot.generation.wrapping_add(1);
        Token(u64::from(slot.generation) << 32 | u64::from(place))
    }

    pub(super) fn get(&mut self, token: Token) -> &mut Slot {
        let place = token.0 as u32 as usize;
        &mut self.pages[place / SLOTS_PER_PAGE][place % SLOTS_PER_PAGE]
    }

    /// Records the result of an operation that the kernel is done with.
    pub(super) fn finish(&mut self, token: Token, result: i32) {
        let slot = self.get(token);
        slot.result.get_or_insert(result);
        slot.in_kernel = false;
        slot.wake();
        self.recycle(token);
    }

    /// Notes that the handle is gone.
    pub(super) fn let_go(&mut self, token: Token) {
        let slot = self.get(token);
        (slot.awaited, slot.waker) = (false, None);
        self.recycle(token);
    }

    pub(super) fn any_in_kernel(&self) -> bool {
        self.pages.iter().flat_map(|page| page.iter()).any(|slot| slot.in_kernel)
    }

    fn recycle(&mut self, token: Token) {
        let slot = self.get(token);
        if !slot.in_kernel && !slot.awaited {
            slot.op = Op::Done;
            slot.received = Vec::new();
            slot.accepted.clear();
            self.free.push(token.0 as u32);
        }
    }
}
