//! Lock-free ways for tasks on any threads to wait for each other.

use std::future::poll_fn;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering, fence};
use std::task::{Poll, Waker};

use crossbeam_queue::ArrayQueue;

struct Waiter {
    waker: Waker,
    next: *mut Waiter,
}

/// Wakes everyone who waits for some shared state to change.
///
/// Waiters are pushed one by one and only ever taken all at once, so the stack has no ABA problem.
/// A wait that is given up stays listed until the next `notify`.
#[derive(Default)]
pub(crate) struct Signal {
    waiters: AtomicPtr<Waiter>,
    /// Counts the times the list was taken, so that a waiter knows whether it is still listed.
    round: AtomicU64,
}

impl Signal {
    /// Call after changing the state.
    pub(crate) fn notify(&self) {
        fence(Ordering::SeqCst);
        if self.waiters.load(Ordering::Relaxed).is_null() {
            return;
        }
        let mut next = self.waiters.swap(null_mut(), Ordering::SeqCst);
        self.round.fetch_add(1, Ordering::SeqCst);
        while !next.is_null() {
            // SAFETY: every node came from `Box::into_raw`, and the swap made this list ours.
            let waiter = unsafe { Box::from_raw(next) };
            next = waiter.next;
            waiter.waker.wake();
        }
    }

    /// Waits until `check` gives a value. It is asked now and after every `notify`.
    pub(crate) async fn until<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        let mut listed_in = None;
        poll_fn(|cx| {
            if let Some(value) = check() {
                return Poll::Ready(value);
            }
            let round = Some(self.round.load(Ordering::SeqCst));
            if std::mem::replace(&mut listed_in, round) == round {
                return Poll::Pending;
            }
            self.list(cx.waker().clone());
            fence(Ordering::SeqCst);
            check().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    fn list(&self, waker: Waker) {
        let waiter = Box::into_raw(Box::new(Waiter { waker, next: null_mut() }));
        self.waiters.update(Ordering::SeqCst, Ordering::Relaxed, |first| {
            // SAFETY: the node is ours until the exchange succeeds.
            unsafe { (*waiter).next = first };
            waiter
        });
    }
}

impl Drop for Signal {
    fn drop(&mut self) {
        if !self.waiters.get_mut().is_null() {
            self.notify();
        }
    }
}

/// A bounded queue between threads.
pub(crate) struct Mailbox<T> {
    queue: ArrayQueue<T>,
    filled: Signal,
    drained: Signal,
}

impl<T> Mailbox<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { queue: ArrayQueue::new(capacity), filled: Signal::default(), drained: Signal::default() }
    }

    /// Gives the message back if the mailbox is full.
    pub(crate) fn try_send(&self, message: T) -> Result<(), T> {
        self.queue.push(message).inspect(|()| self.filled.notify())
    }

    pub(crate) async fn send(&self, message: T) {
        let mut unsent = Some(message);
        let attempt = || {
            unsent = self.try_send(unsent.take()?).err();
            unsent.is_none().then_some(())
        };
        self.drained.until(attempt).await
    }

    pub(crate) fn try_recv(&self) -> Option<T> {
        self.queue.pop().inspect(|_| self.drained.notify())
    }

    pub(crate) async fn recv(&self) -> T {
        self.filled.until(|| self.try_recv()).await
    }
}
