//! Wakers that are a plain number: cloning one is free, and waking a task of the same thread takes
//! no atomic. A waker that outlives its task wakes whatever has that place now, which is harmless.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::{RawWaker, RawWakerVTable, Waker};

use crossbeam_queue::SegQueue;
use rustix::event::{EventfdFlags, eventfd};

use super::executor;

const MAX_RUNTIMES: usize = 2048;

static DOORBELLS: [OnceLock<Box<Doorbell>>; MAX_RUNTIMES] = [const { OnceLock::new() }; MAX_RUNTIMES];

/// How other threads wake the tasks of one runtime.
pub(super) struct Doorbell {
    pub(super) id: u32,
    claimed: AtomicBool,
    asleep: AtomicBool,
    woken: SegQueue<u32>,
    event: OwnedFd,
}

impl Doorbell {
    /// Takes a doorbell that no running runtime uses.
    pub(super) fn claim() -> std::io::Result<&'static Self> {
        for (id, place) in (0..).zip(&DOORBELLS) {
            if place.get().is_none() {
                let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
                let (claimed, asleep, woken) = Default::default();
                place.get_or_init(|| Box::new(Self { id, claimed, asleep, woken, event }));
            }
            if let Some(bell) = place.get().filter(|bell| !bell.claimed.swap(true, Ordering::Acquire)) {
                return Ok(bell);
            }
        }
        Err(std::io::Error::other(format!("more than {MAX_RUNTIMES} shards")))
    }

    pub(super) fn release(&self) {
        while self.woken.pop().is_some() {}
        self.claimed.store(false, Ordering::Release);
    }

    /// Back ends watch this descriptor edge-triggered and never read it.
    pub(super) fn descriptor(&self) -> RawFd {
        self.event.as_raw_fd()
    }

    pub(super) fn ring(&self) {
        // A write fails only when the 64-bit counter is full.
        let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
    }

    /// Announces that the runtime is about to wait. False if there is work after all.
    pub(super) fn may_sleep(&self) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.woken.is_empty()
    }

    /// Ends a wait and yields the tasks that other threads woke.
    pub(super) fn woken(&self) -> impl Iterator<Item = u32> {
        self.asleep.store(false, Ordering::Relaxed);
        (0..self.woken.len()).map_while(|_| self.woken.pop())
    }

    fn wake(&self, task: u32) {
        self.woken.push(task);
        fence(Ordering::SeqCst);
        if self.asleep.swap(false, Ordering::Relaxed) {
            self.ring();
        }
    }
}

static VTABLE: RawWakerVTable = RawWakerVTable::new(|data| RawWaker::new(data, &VTABLE), wake, wake, |_| ());

fn unpack(data: *const ()) -> (u32, u32) {
    ((data.addr() >> 32) as u32, data.addr() as u32)
}

fn wake(data: *const ()) {
    let (runtime, task) = unpack(data);
    if !executor::wake_here(runtime, task)
        && let Some(bell) = DOORBELLS[runtime as usize].get()
    {
        bell.wake(task);
    }
}

pub(super) fn for_task(runtime: u32, task: u32) -> Waker {
    let data = std::ptr::without_provenance((runtime as usize) << 32 | task as usize);
    // SAFETY: the data is a number that is never dereferenced, and the functions work on any thread.
    unsafe { Waker::new(data, &VTABLE) }
}

/// The task behind `waker`, unless a combinator put a waker of its own in between.
pub(super) fn task_of(waker: &Waker) -> Option<u32> {
    std::ptr::eq(waker.vtable(), &VTABLE).then(|| unpack(waker.data()).1)
}
