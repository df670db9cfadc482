//! The back end for where io_uring is forbidden. It tries each socket operation at once, parks it
//! if it would block, and tries again when epoll reports the socket. Disks go to threads.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll};

use super::Socket;
use super::driver::Engine;
use super::operation::{Op, Slot, Slots, Token};
use super::threads::DiskThreads;
use super::waker::Doorbell;

const DOORBELL: mio::Token = mio::Token(usize::MAX);
const RECEIVE_BYTES: usize = 64 * 1024;
const READING: usize = 0;
const WRITING: usize = 1;
const WOULD_BLOCK: i32 = -libc::EAGAIN;

pub(super) struct Epoll {
    poll: Poll,
    events: Events,
    /// By descriptor: the operation that waits to read and the one that waits to write.
    parked: Vec<[Option<Token>; 2]>,
    scratch: Vec<u8>,
    disks: DiskThreads,
}

impl Epoll {
    pub(super) fn new(doorbell: &'static Doorbell) -> io::Result<Self> {
        let poll = Poll::new()?;
        poll.registry().register(&mut SourceFd(&doorbell.descriptor()), DOORBELL, Interest::READABLE)?;
        let (events, scratch) = (Events::with_capacity(1024), Vec::new());
        Ok(Self { poll, events, parked: Vec::new(), scratch, disks: DiskThreads::new(doorbell)? })
    }

    fn park(&mut self, socket: &Socket, side: usize, token: Token) -> io::Result<()> {
        let descriptor = socket.as_raw_fd();
        if socket.first_watch() {
            let both = Interest::READABLE | Interest::WRITABLE;
            self.poll.registry().register(
                &mut SourceFd(&descriptor),
                mio::Token(descriptor as usize),
                both,
            )?;
        }
        if self.parked.len() <= descriptor as usize {
            self.parked.resize(descriptor as usize + 1, [None; 2]);
        }
        self.parked[descriptor as usize][side] = Some(token);
        Ok(())
    }

    /// `closing` says that the end of the stream may follow the data, with no further event.
    fn advance(&mut self, token: Token, closing: bool, slots: &mut Slots) {
        let slot = slots.get(token);
        let mut result = attempt(slot, &mut self.scratch, closing);
        if result == WOULD_BLOCK
            && let Some((socket, side)) = waits_on(&slot.op)
        {
            let Err(error) = self.park(socket, side, token) else { return };
            result = -error.raw_os_error().unwrap_or(libc::EIO);
        }
        slots.finish(token, result);
    }
}

fn waits_on(op: &Op) -> Option<(&Socket, usize)> {
    match op {
        Op::Accept(socket) | Op::Receive { socket, .. } | Op::ReceiveInto { socket, .. } => {
            Some((socket, READING))
        }
        Op::Connect(socket, _)
        | Op::Writable(socket)
        | Op::Send { socket, .. }
        | Op::SendInPlace { socket, .. } => Some((socket, WRITING)),
        Op::Disk(..) | Op::Pinned { .. } | Op::Done => None,
    }
}

/// A system call's return value as io_uring would report it.
pub(super) fn code(returned: isize) -> i32 {
    if returned < 0 {
        -io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO)
    } else {
        returned as i32
    }
}

fn attempt(slot: &mut Slot, scratch: &mut Vec<u8>, closing: bool) -> i32 {
    match &mut slot.op {
        Op::Accept(socket) => accept_all(socket.as_raw_fd(), slot),
        Op::Connect(socket, address) => {
            // SAFETY: the address is valid for its length. A repeated connect reports how the first went.
            let returned =
                unsafe { libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), address.len()) };
            match -code(returned as isize) {
                libc::EINPROGRESS | libc::EALREADY => WOULD_BLOCK,
                libc::EISCONN => 0,
                errno => -errno,
            }
        }
        &mut Op::Receive { ref socket, repeats, .. } => {
            let descriptor = socket.as_raw_fd();
            loop {
                scratch.clear();
                scratch.reserve_exact(RECEIVE_BYTES);
                // SAFETY: the vector has that much room, and the kernel says how much of it was written.
                let result = unsafe {
                    let result = code(libc::recv(descriptor, scratch.as_mut_ptr().cast(), RECEIVE_BYTES, 0));
                    scratch.set_len(result.max(0) as usize);
                    result
                };
                if result <= 0 || !slot.stage(scratch) || !repeats {
                    return result;
                }
                if !closing {
                    return WOULD_BLOCK;
                }
            }
        }
        Op::ReceiveInto { socket, buffer, max_bytes } => {
            // SAFETY: `max_bytes` is within the buffer's room.
            code(unsafe { libc::recv(socket.as_raw_fd(), buffer.spare().cast(), *max_bytes, 0) })
        }
        Op::Send { socket, head, skip, body } => {
            let message = slot.message.of(&head[*skip..], body);
            // SAFETY: the message points into buffers that this slot owns.
            code(unsafe { libc::sendmsg(socket.as_raw_fd(), message, libc::MSG_NOSIGNAL) })
        }
        Op::Writable(socket) => {
            let mut watch = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLOUT, revents: 0 };
            // SAFETY: one valid pollfd.
            match code(unsafe { libc::poll(&mut watch, 1, 0) } as isize) {
                0 => WOULD_BLOCK,
                result => result,
            }
        }
        Op::SendInPlace { .. } | Op::Pinned { .. } | Op::Disk(..) | Op::Done => -libc::EOPNOTSUPP,
    }
}

fn accept_all(listener: RawFd, slot: &mut Slot) -> i32 {
    const MOST_AT_ONCE: usize = 64;
    for _ in 0..MOST_AT_ONCE {
        let (no_address, no_length) = (std::ptr::null_mut(), std::ptr::null_mut());
        // SAFETY: accept4 allows null for the address, and gives a descriptor that nobody owns.
        unsafe {
            match code(libc::accept4(
                listener,
                no_address,
                no_length,
                libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK,
            ) as isize)
            {
                error @ ..0 => return error,
                descriptor => slot.deliver(descriptor),
            }
        }
    }
    0
}

impl Engine for Epoll {
    fn submit(&mut self, token: Token, slots: &mut Slots) {
        match &mut slots.get(token).op {
            // SAFETY: the slot keeps the file and the buffer until `finish`.
            Op::Disk(file, op) => unsafe { self.disks.submit(token, file.as_raw_fd(), op) },
            _ => self.advance(token, true, slots),
        }
    }

    fn cancel(&mut self, token: Token, slots: &mut Slots) {
        if let Some((socket, side)) = waits_on(&slots.get(token).op) {
            self.parked[socket.as_raw_fd() as usize][side] = None;
            slots.finish(token, -libc::ECANCELED);
        }
    }

    fn turn(&mut self, patience: Duration, slots: &mut Slots) {
        let mut events = std::mem::replace(&mut self.events, Events::with_capacity(0));
        // The only error that can occur is an interruption by a signal.
        let _ = self.poll.poll(&mut events, Some(patience.min(Duration::from_secs(3600))));
        for event in events.iter().filter(|event| event.token() != DOORBELL) {
            let closing = event.is_read_closed() || event.is_error();
            let ready = [event.is_readable() || closing, event.is_writable() || event.is_write_closed()];
            for side in [READING, WRITING].into_iter().filter(|&side| ready[side]) {
                if let Some(token) = self.parked[event.token().0][side].take() {
                    self.advance(token, closing, slots);
                }
            }
        }
        self.events = events;
        self.disks.finished().for_each(|(token, result)| slots.finish(token, result));
    }
}
