//! The thread's back end, and the handle through which a task awaits one operation.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::{Duration, Instant};

use super::epoll::Epoll;
use super::operation::{Op, Slot, Slots, Token};
use super::uring::Uring;
use super::waker::Doorbell;
use super::{RingOptions, clock};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Backend {
    Uring(RingOptions),
    Epoll,
    /// No sockets, `Disk::simulated` only, and a clock that jumps to the next timer when all tasks wait.
    #[cfg(test)]
    Simulated,
}

impl Backend {
    pub(super) fn is_simulated(self) -> bool {
        !matches!(self, Self::Uring(_) | Self::Epoll)
    }
}

/// What a back end does. It reports results through `Slots`.
pub(super) trait Engine {
    fn submit(&mut self, token: Token, slots: &mut Slots);
    /// Asks for an early end. The operation still finishes, perhaps with a partial result.
    fn cancel(&mut self, token: Token, slots: &mut Slots);
    /// Hands queued work to the kernel and takes completions, waiting at most `patience` for one.
    fn turn(&mut self, patience: Duration, slots: &mut Slots);
}

#[cfg(test)]
struct VirtualTime;

#[cfg(test)]
impl Engine for VirtualTime {
    fn submit(&mut self, token: Token, slots: &mut Slots) {
        slots.finish(token, -libc::ENOSYS);
    }

    fn cancel(&mut self, _: Token, _: &mut Slots) {}

    fn turn(&mut self, patience: Duration, _: &mut Slots) {
        clock::skip(patience);
    }
}

struct Driver {
    engine: Box<dyn Engine>,
    slots: Slots,
}

thread_local! {
    static DRIVER: RefCell<Option<Driver>> = const { RefCell::new(None) };
}

fn with<T>(action: impl FnOnce(&mut Driver) -> T) -> T {
    DRIVER.with_borrow_mut(|driver| action(driver.as_mut().expect("I/O needs a runtime on this thread")))
}

pub(super) fn start(backend: Backend, doorbell: &'static Doorbell) -> io::Result<()> {
    let engine: Box<dyn Engine> = match backend {
        Backend::Uring(options) => Box::new(Uring::new(options, doorbell)?),
        Backend::Epoll => Box::new(Epoll::new(doorbell)?),
        #[cfg(test)]
        Backend::Simulated => Box::new(VirtualTime),
    };
    DRIVER.set(Some(Driver { engine, slots: Slots::default() }));
    Ok(())
}

pub(super) fn turn(patience: Duration) {
    with(|driver| driver.engine.turn(patience, &mut driver.slots));
}

/// Waits a second for cancelled operations to end. Memory that the kernel still has is leaked.
pub(super) fn stop() {
    let Some(mut driver) = DRIVER.take() else { return };
    let deadline = Instant::now() + Duration::from_secs(1);
    while driver.slots.any_in_kernel() {
        if Instant::now() > deadline {
            return std::mem::forget(driver);
        }
        driver.engine.turn(Duration::from_millis(10), &mut driver.slots);
    }
}

/// An operation under way. Dropping the handle cancels it.
pub(super) struct Pending {
    token: Token,
    on_this_thread: std::marker::PhantomData<*const ()>,
}

impl Pending {
    pub(super) fn submit(op: Op) -> Self {
        with(|driver| {
            let token = driver.slots.open(op);
            driver.engine.submit(token, &mut driver.slots);
            Self { token, on_this_thread: Default::default() }
        })
    }

    pub(super) fn cancel(&self) {
        with(|driver| driver.cancel(self.token));
    }

    pub(super) fn inspect<T>(&self, look: impl FnOnce(&mut Slot) -> T) -> T {
        with(|driver| look(driver.slots.get(self.token)))
    }

    /// Asks `check` about the slot, and asks for a wake-up at the next news if it has no answer.
    pub(super) fn poll<T>(
        &self,
        cx: &std::task::Context<'_>,
        check: impl FnOnce(&mut Slot) -> Option<T>,
    ) -> Poll<T> {
        self.inspect(|slot| {
            check(slot).map(Poll::Ready).unwrap_or_else(|| {
                slot.waker = Some(cx.waker().clone());
                Poll::Pending
            })
        })
    }

    /// The result, and the operation's buffers unless the kernel still reads them. At `deadline`
    /// the operation is cancelled; if it had done nothing by then, the result is `TimedOut`.
    pub(super) fn finish(self, deadline: Option<Instant>) -> impl Future<Output = (io::Result<usize>, Op)> {
        poll_fn(move |cx| {
            let outcome = self.poll(cx, |slot| {
                let result = slot.result?;
                Some((
                    to_result(result),
                    if slot.in_kernel { Op::Done } else { std::mem::take(&mut slot.op) },
                ))
            });
            if outcome.is_pending() && deadline.is_some_and(|deadline| clock::passed(deadline, cx)) {
                self.cancel();
            }
            outcome
        })
    }
}

impl Driver {
    fn cancel(&mut self, token: Token) {
        let slot = self.slots.get(token);
        if slot.result.is_none() && !std::mem::replace(&mut slot.cancelled, true) {
            self.engine.cancel(token, &mut self.slots);
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        DRIVER.with_borrow_mut(|driver| {
            if let Some(driver) = driver {
                driver.cancel(self.token);
                driver.slots.let_go(self.token);
            }
        });
    }
}

pub(super) fn to_result(code: i32) -> io::Result<usize> {
    usize::try_from(code).map_err(|_| match -code {
        libc::ECANCELED => io::ErrorKind::TimedOut.into(),
        errno => io::Error::from_raw_os_error(errno),
    })
}
