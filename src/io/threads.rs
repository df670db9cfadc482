//! Disk I/O for the epoll back end, which has no way to wait for a disk but a thread.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Thread};

use crossbeam_queue::{ArrayQueue, SegQueue};

use super::epoll::code;
use super::operation::{DiskOp, Token};
use super::waker::Doorbell;

const THREADS_PER_SHARD: usize = 16;

enum Call {
    Read { to: *mut u8, len: usize, offset: i64 },
    Write { from: *const u8, len: usize, offset: i64 },
    Sync,
}

struct Job {
    token: Token,
    file: RawFd,
    call: Call,
}

// SAFETY: the pointers lead to buffers that nobody else touches until the job is reported finished.
unsafe impl Send for Job {}

/// The queues hold no more jobs than the shard has operations under way.
struct Queues {
    waiting: SegQueue<Job>,
    finished: SegQueue<(Token, i32)>,
    idle: ArrayQueue<(Thread, Arc<AtomicBool>)>,
    closed: AtomicBool,
}

pub(super) struct DiskThreads {
    queues: Arc<Queues>,
    threads: Vec<Thread>,
}

impl DiskThreads {
    pub(super) fn new(doorbell: &'static Doorbell) -> io::Result<Self> {
        let (waiting, finished, closed) = Default::default();
        let queues = Arc::new(Queues { waiting, finished, idle: ArrayQueue::new(THREADS_PER_SHARD), closed });
        let mut pool = Self { queues, threads: Vec::new() };
        for _ in 0..THREADS_PER_SHARD {
            let queues = pool.queues.clone();
            let builder = thread::Builder::new().name("disk".into()).stack_size(128 * 1024);
            pool.threads.push(builder.spawn(move || work(&queues, doorbell))?.thread().clone());
        }
        Ok(pool)
    }

    /// # Safety
    /// `file` and the buffer of `op` must stay alive and untouched until `finished` yields `token`.
    pub(super) unsafe fn submit(&self, token: Token, file: RawFd, op: &mut DiskOp) {
        let call = match op {
            DiskOp::Read { offset, buffer } => {
                let (to, len) = buffer.spare();
                Call::Read { to, len, offset: *offset as i64 }
            }
            DiskOp::Write { offset, data } => {
                Call::Write { from: data.as_ptr(), len: data.len(), offset: *offset as i64 }
            }
            DiskOp::Sync => Call::Sync,
        };
        self.queues.waiting.push(Job { token, file, call });
        std::sync::atomic::fence(Ordering::SeqCst);
        if let Some((thread, listed)) = self.queues.idle.pop() {
            listed.store(false, Ordering::SeqCst);
            thread.unpark();
        }
    }

    pub(super) fn finished(&self) -> impl Iterator<Item = (Token, i32)> {
        std::iter::from_fn(|| self.queues.finished.pop())
    }
}

impl Drop for DiskThreads {
    fn drop(&mut self) {
        self.queues.closed.store(true, Ordering::SeqCst);
        self.threads.iter().for_each(Thread::unpark);
    }
}

fn work(queues: &Queues, doorbell: &Doorbell) {
    let listed = Arc::new(AtomicBool::new(false));
    while !queues.closed.load(Ordering::SeqCst) {
        if let Some(Job { token, file, call }) = queues.waiting.pop() {
            // SAFETY: `submit`'s caller keeps the file and the buffer for us.
            let returned = unsafe {
                match call {
                    Call::Read { to, len, offset } => libc::pread(file, to.cast(), len, offset),
                    Call::Write { from, len, offset } => libc::pwrite(file, from.cast(), len, offset),
                    Call::Sync => libc::fdatasync(file) as isize,
                }
            };
            queues.finished.push((token, code(returned)));
            doorbell.ring();
        } else if listed.swap(true, Ordering::SeqCst) {
            thread::park();
        } else {
            // A thread is listed once at most, so there is room. It looks for a job again before it parks.
            let _ = queues.idle.push((thread::current(), listed.clone()));
        }
    }
}
