//! The io_uring back end. One `io_uring_enter` a turn submits all sends, reads and writes, and
//! collects all completions.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags, Napi, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Probe, cqueue, opcode, squeue};

use super::batching::Batching;
use super::clock;
use super::driver::Engine;
use super::operation::{DiskOp, Op, Slot, Slots, Token};
use super::provided::ProvidedBuffers;
use super::waker::Doorbell;

const SUBMISSION_ENTRIES: u32 = 1024;
const COMPLETION_ENTRIES: u32 = 8192;
/// Buffer groups: many small buffers for request heads, a few large ones for bodies.
const HEADS: u16 = 0;
const BODIES: u16 = 1;
const DOORBELL: u64 = u64::MAX;
const IGNORED: u64 = u64::MAX - 1;
const SEND_FLAGS: i32 = libc::MSG_WAITALL | libc::MSG_NOSIGNAL;
/// IORING_RECVSEND_POLL_FIRST: wait for data without first trying to receive.
const POLL_FIRST: u16 = 1;
/// A send of this size is submitted at once, while its checksum has left the body in the CPU's cache.
const PROMPT_SEND_BYTES: usize = 128 * 1024;
/// IORING_SEND_ZC_REPORT_USAGE, and the bit by which the report says that the kernel copied after all.
const REPORT_USAGE: u16 = 1 << 3;
const COPIED: i32 = i32::MIN;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RingOptions {
    /// A kernel thread polls the submission queue.
    pub(crate) sqpoll: bool,
    /// How long a wait polls the NIC's queues before it sleeps.
    pub(crate) busy_poll: Duration,
}

pub(super) struct Uring {
    // Declared first, so that the ring is closed before its buffers are unmapped.
    ring: IoUring,
    buffers: [ProvidedBuffers; 2],
    doorbell: &'static Doorbell,
    /// Entries that found the submission queue full even after a flush.
    overflow: std::collections::VecDeque<squeue::Entry>,
    batching: Batching,
    /// Sends queued in this turn. They complete within the call that submits them.
    sends: u32,
}

impl Uring {
    pub(super) fn new(options: RingOptions, doorbell: &'static Doorbell) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETION_ENTRIES).setup_submit_all().setup_single_issuer();
        let mut ring: IoUring = if options.sqpoll {
            builder.setup_sqpoll(50).build(SUBMISSION_ENTRIES)?
        } else {
            let deferred =
                builder.clone().setup_defer_taskrun().setup_taskrun_flag().build(SUBMISSION_ENTRIES);
            deferred.or_else(|_| builder.build(SUBMISSION_ENTRIES))?
        };
        let submitter = ring.submitter();
        let mut probe = Probe::new();
        submitter.register_probe(&mut probe)?;
        // Multishot receive cannot be probed; it came with the same kernel as zero-copy send.
        if !probe.is_supported(opcode::SendZc::CODE) {
            return Err(io::Error::other("the kernel is older than 6.0"));
        }
        if !options.busy_poll.is_zero() {
            let microseconds = options.busy_poll.as_micros().min(10_000) as u32;
            if let Err(error) = submitter.register_napi(&mut Napi::new().set_busy_poll_timeout(microseconds))
            {
                tracing::warn!("busy-poll is off: it needs Linux 6.9 or later ({error})");
            }
        }
        // SAFETY: the counts are powers of two, and the buffers are dropped after the ring.
        let buffers = unsafe {
            [
                // Were they a page apart, their first lines would all compete for the same cache sets.
                ProvidedBuffers::register(&submitter, HEADS, 512, 3584)?,
                ProvidedBuffers::register(&submitter, BODIES, 64, 64 * 1024)?,
            ]
        };
        ring.submission().sync();
        let batching = Batching::new(clock::now());
        let mut uring = Self { ring, buffers, doorbell, overflow: Default::default(), batching, sends: 0 };
        uring.watch_doorbell();
        Ok(uring)
    }

    fn watch_doorbell(&mut self) {
        let watch = opcode::PollAdd::new(Fd(self.doorbell.descriptor()), libc::POLLIN as u32).multi(true);
        self.push(watch.build().user_data(DOORBELL));
    }

    fn submit_now(&mut self) {
        // If this fails, the entries wait for the next turn.
        let _ = self.ring.submit();
        self.sends = 0;
    }

    fn try_push(&mut self, entry: &squeue::Entry) -> bool {
        if self.ring.submission().is_full() {
            self.submit_now();
        }
        // SAFETY: whatever an entry points to is owned by its slot until its last completion.
        unsafe { self.ring.submission().push(entry) }.is_ok()
    }

    fn push(&mut self, entry: squeue::Entry) {
        if !self.overflow.is_empty() || !self.try_push(&entry) {
            self.overflow.push_back(entry);
        }
    }

    fn enter(&mut self, patience: Duration) -> io::Result<usize> {
        let sends = std::mem::take(&mut self.sends);
        if patience.is_zero() || !self.overflow.is_empty() {
            let idle = self.ring.submission().is_empty() && !self.ring.submission().taskrun();
            return if idle && !self.ring.submission().cq_overflow() { Ok(0) } else { self.ring.submit() };
        }
        let (wanted, patience) = match self.batching.batch(clock::now()) {
            Some(batch) => (batch.completions + sends, patience.min(batch.time)),
            None => (1, patience),
        };
        let flags = if self.ring.params().is_feature_no_iowait() {
            EnterFlags::NO_IOWAIT
        } else {
            EnterFlags::empty()
        };
        let limit = Timespec::from(patience);
        self.ring.submitter().submit_with_args_and_flags(
            wanted as usize,
            &SubmitArgs::new().timespec(&limit),
            flags,
        )
    }

    fn complete(&mut self, completion: &cqueue::Entry, slots: &mut Slots) {
        let (token, result, flags) = (Token(completion.user_data()), completion.result(), completion.flags());
        let more = cqueue::more(flags);
        match token.0 {
            DOORBELL if !more => return self.watch_doorbell(),
            DOORBELL | IGNORED => return,
            _ => {}
        }
        let slot = slots.get(token);
        match &slot.op {
            Op::Receive { socket, repeats, .. } => {
                if *repeats {
                    self.batching.saw_request(socket.as_raw_fd());
                }
                if let Some(id) = cqueue::buffer_select(flags) {
                    let buffers = &mut self.buffers[usize::from(if *repeats { HEADS } else { BODIES })];
                    // SAFETY: this completion names the buffer and the length.
                    let wants_more =
                        unsafe { buffers.consume(id, result.max(0) as usize, |data| slot.stage(data)) };
                    if more && !wants_more && !std::mem::replace(&mut slot.cancelled, true) {
                        self.cancel(token, slots);
                    }
                }
            }
            // SAFETY: the kernel has just made this descriptor for us.
            Op::Accept(_) if result >= 0 => unsafe { slot.deliver(result) },
            Op::Pinned { socket, .. } if result & COPIED != 0 => {
                socket.upgrade().inspect(|socket| socket.prefer_copies());
            }
            Op::SendInPlace { socket, body } if more => {
                slot.op = Op::Pinned { socket: socket.downgrade(), _body: body.clone() };
                slot.result = Some(result);
                slot.wake();
            }
            _ => {}
        }
        if !more {
            slots.finish(token, result);
        }
    }
}

fn entry_for(slot: &mut Slot) -> squeue::Entry {
    let fd = |socket: &super::Socket| Fd(socket.as_raw_fd());
    match &mut slot.op {
        Op::Done | Op::Pinned { .. } => opcode::Nop::new().build(),
        Op::Accept(socket) => {
            opcode::AcceptMulti::new(fd(socket)).flags(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK).build()
        }
        Op::Connect(socket, address) => {
            opcode::Connect::new(fd(socket), address.as_ptr().cast(), address.len()).build()
        }
        Op::Receive { socket, repeats: true, .. } => opcode::RecvMulti::new(fd(socket), HEADS).build(),
        Op::Receive { socket, repeats: false, is_early } => {
            opcode::Recv::new(fd(socket), std::ptr::null_mut(), 0)
                .ioprio(if *is_early { POLL_FIRST } else { 0 })
                .buf_group(BODIES)
                .build()
                .flags(squeue::Flags::BUFFER_SELECT)
        }
        Op::ReceiveInto { socket, buffer, max_bytes } => {
            opcode::Recv::new(fd(socket), buffer.spare(), *max_bytes as u32).build()
        }
        Op::Send { socket, head, skip, body } => match (&head[*skip..], &body[..]) {
            (only, []) | ([], only) => {
                opcode::Send::new(fd(socket), only.as_ptr(), only.len() as u32).flags(SEND_FLAGS).build()
            }
            (head, body) => {
                opcode::SendMsg::new(fd(socket), slot.message.of(head, body)).flags(SEND_FLAGS as u32).build()
            }
        },
        Op::SendInPlace { socket, body } => opcode::SendZc::new(fd(socket), body.as_ptr(), body.len() as u32)
            .flags(SEND_FLAGS)
            .zc_flags(REPORT_USAGE)
            .build(),
        Op::Writable(socket) => opcode::PollAdd::new(fd(socket), libc::POLLOUT as u32).build(),
        Op::Disk(file, DiskOp::Read { offset, buffer }) => {
            let (start, len) = buffer.spare();
            opcode::Read::new(Fd(file.as_raw_fd()), start, len as u32).offset(*offset).build()
        }
        Op::Disk(file, DiskOp::Write { offset, data }) => {
            opcode::Write::new(Fd(file.as_raw_fd()), data.as_ptr(), data.len() as u32).offset(*offset).build()
        }
        Op::Disk(file, DiskOp::Sync) => {
            opcode::Fsync::new(Fd(file.as_raw_fd())).flags(FsyncFlags::DATASYNC).build()
        }
    }
}

impl Engine for Uring {
    fn submit(&mut self, token: Token, slots: &mut Slots) {
        let slot = slots.get(token);
        self.push(entry_for(slot).user_data(token.0));
        match &slot.op {
            Op::Send { body, .. } if body.len() >= PROMPT_SEND_BYTES => self.submit_now(),
            Op::Send { .. } => self.sends += 1,
            _ => {}
        }
    }

    fn cancel(&mut self, token: Token, _: &mut Slots) {
        self.push(
            opcode::AsyncCancel::new(token.0).build().flags(squeue::Flags::SKIP_SUCCESS).user_data(IGNORED),
        );
    }

    fn turn(&mut self, patience: Duration, slots: &mut Slots) {
        while let Some(entry) = self.overflow.pop_front() {
            if !self.try_push(&entry) {
                self.overflow.push_front(entry);
                break;
            }
        }
        // Every error here (a timeout, a signal, a full completion queue, memory pressure) passes:
        // unsubmitted entries stay queued for the next turn.
        let _ = self.enter(patience);

        while let Some(completion) = { self.ring.completion().next() } {
            self.complete(&completion, slots);
        }
    }
}
