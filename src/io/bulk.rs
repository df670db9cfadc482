//! Makes work on large buffers take turns behind small requests.
//!
//! Checksumming, copying or sending a megabyte takes as long as fifty small hits, and a few downloads
//! would put several of those ahead of each hit. So such work waits in line. The executor serves the
//! line in short slices when it has nothing else to do, and for half of its time when it always has.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::clock;

/// Less than this does not wait.
const BULK_BYTES: usize = 128 * 1024;
const SLICE: Duration = Duration::from_micros(100);

/// It holds no more than there are connections, downloads and devices.
struct Line {
    waiting: VecDeque<Waker>,
    /// How many have left `waiting`, which numbers those in it.
    served: u64,
    /// Since when it has waited for a slice.
    since: Option<Instant>,
    is_moving: bool,
}

impl Line {
    const fn new() -> Self {
        Self { waiting: VecDeque::new(), served: 0, since: None, is_moving: false }
    }
}

thread_local!(static LINE: RefCell<Line> = const { RefCell::new(Line::new()) });

/// Waits for the caller's turn to work on so many bytes.
pub(crate) async fn take_turn(bytes: usize) {
    if bytes < BULK_BYTES {
        return;
    }
    let mut number = None;
    poll_fn(|cx| {
        LINE.with_borrow_mut(|line| {
            let number = *number.get_or_insert_with(|| {
                line.since.get_or_insert_with(clock::now);
                line.waiting.push_back(cx.waker().clone());
                line.served + line.waiting.len() as u64
            });
            if number <= line.served { Poll::Ready(()) } else { Poll::Pending }
        })
    })
    .await
}

/// Like `take_turn`, but whoever has the turn keeps it, while the bytes are still in the CPU's cache.
pub(crate) async fn keep_or_take_turn(bytes: usize) {
    if !LINE.with_borrow(|line| line.is_moving) {
        take_turn(bytes).await;
    }
}

pub(super) fn is_waiting() -> bool {
    LINE.with_borrow(|line| !line.waiting.is_empty())
}

pub(super) fn clear() {
    LINE.set(Line::new());
}

/// A stretch of time in which the line moves.
pub(super) struct Slice {
    end: Instant,
}

impl Slice {
    /// Wakes the first in line, if a slice is due. It lasts as long as other work has kept the line waiting.
    pub(super) fn begin(is_idle: bool) -> Option<Self> {
        let since = LINE.with_borrow(|line| line.since)?;
        let waited = clock::precise_now() - since;
        (is_idle || waited >= SLICE).then(|| {
            wake_next();
            Self { end: clock::now() + waited.max(SLICE) }
        })
    }

    /// Wakes the next in line, unless the slice is over.
    pub(super) fn go_on(self) -> Option<Self> {
        if clock::precise_now() < self.end && is_waiting() {
            wake_next();
            return Some(self);
        }
        let since = is_waiting().then(clock::now);
        LINE.with_borrow_mut(|line| (line.is_moving, line.since) = (false, since));
        None
    }
}

fn wake_next() {
    let next = LINE.with_borrow_mut(|line| {
        (line.is_moving, line.served) = (true, line.served + 1);
        line.waiting.pop_front()
    });
    next.into_iter().for_each(Waker::wake);
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::io::{self, Backend, Runtime};

    /// Runs two bulk jobs and a small task of three steps, each of which takes `step`, and gives their order.
    fn order_with_steps_of(step: Duration) -> String {
        let order = Rc::new(RefCell::new(String::new()));
        Runtime::new(Backend::Simulated).unwrap().block_on(async {
            for name in ['A', 'B'] {
                let order = order.clone();
                io::spawn(async move {
                    take_turn(BULK_BYTES).await;
                    order.borrow_mut().push(name);
                    clock::skip(2 * SLICE);
                });
            }
            for _ in 0..3 {
                io::yield_now().await;
                order.borrow_mut().push('.');
                clock::skip(step);
            }
            io::sleep(Duration::from_secs(1)).await;
        });
        order.take()
    }

    #[test]
    fn quick_work_goes_ahead_of_bulk() {
        assert_eq!(order_with_steps_of(Duration::ZERO), "...AB");
    }

    #[test]
    fn bulk_gets_as_much_time_as_kept_it_waiting() {
        assert_eq!(order_with_steps_of(SLICE), ".A.B.");
        assert_eq!(order_with_steps_of(4 * SLICE), ".AB..");
    }
}
