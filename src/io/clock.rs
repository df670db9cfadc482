//! The thread's time, read once a turn, and its timers.
//!
//! A task has one alarm, at the earliest deadline it asked for. A later deadline costs one
//! comparison: the alarm rings early, the task finds nothing due, and asks again. So a connection
//! that sets a fresh deadline for each request touches the timer tree once a minute.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use super::waker;

/// The longest single wait, which also keeps sums of instants from overflowing.
const FAR: Duration = Duration::from_secs(365 * 86_400);
const SIMULATED_START: Duration = Duration::from_secs(1_800_000_000);

#[derive(Default)]
struct Timers {
    due: BTreeMap<(Instant, u64), Waker>,
    alarms: Vec<Option<Instant>>,
    /// Timers set through a combinator's own waker are numbered above the tasks.
    foreign_count: u64,
}

thread_local! {
    static NOW: Cell<Instant> = Cell::new(Instant::now());
    static SINCE_EPOCH: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static SIMULATED: Cell<bool> = const { Cell::new(false) };
    static TIMERS: RefCell<Timers> = RefCell::default();
}

pub(super) fn start(simulated: bool) {
    SIMULATED.set(simulated);
    SINCE_EPOCH.set(SIMULATED_START);
    TIMERS.take();
    fire_timers();
}

/// The time at the start of this turn, or at the last `precise_now`.
pub(crate) fn now() -> Instant {
    NOW.get()
}

/// Reads the clock, for measuring something shorter than a turn.
pub(crate) fn precise_now() -> Instant {
    if !SIMULATED.get() {
        NOW.set(Instant::now());
    }
    now()
}

/// Wall-clock time at the start of this turn.
pub(crate) fn unix_ms() -> u64 {
    SINCE_EPOCH.get().as_millis() as u64
}

/// Moves the simulated clock.
#[cfg(test)]
pub(super) fn skip(time: Duration) {
    assert!(time < FAR, "the simulation is stuck: every task waits and no timer is set");
    NOW.set(now() + time);
    SINCE_EPOCH.set(SINCE_EPOCH.get() + time);
}

pub(super) fn until_next_timer() -> Duration {
    let next = TIMERS.with_borrow(|timers| timers.due.first_key_value().map(|(key, _)| key.0));
    next.map_or(FAR, |next| next.saturating_duration_since(now()))
}

/// Reads the clocks and wakes the tasks whose time has come.
pub(super) fn fire_timers() {
    let now = precise_now();
    if !SIMULATED.get() {
        SINCE_EPOCH.set(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    }
    TIMERS.with_borrow_mut(|timers| {
        while let Some(timer) = timers.due.first_entry().filter(|timer| timer.key().0 <= now) {
            if let Some(alarm) = timers.alarms.get_mut(timer.key().1 as usize) {
                *alarm = None;
            }
            timer.remove().wake();
        }
    });
}

pub(super) fn after(time: Duration) -> Instant {
    now() + time.min(FAR / 2)
}

/// True once `deadline` has passed; until then it sees to a wake-up no later than that.
pub(super) fn passed(deadline: Instant, cx: &Context<'_>) -> bool {
    if deadline <= now() {
        return true;
    }
    TIMERS.with_borrow_mut(|timers| {
        let id = if let Some(task) = waker::task_of(cx.waker()) {
            if timers.alarms.len() <= task as usize {
                timers.alarms.resize(task as usize + 1, None);
            }
            let alarm = &mut timers.alarms[task as usize];
            if alarm.is_some_and(|alarm| alarm <= deadline) {
                return;
            }
            if let Some(later) = alarm.replace(deadline) {
                timers.due.remove(&(later, task.into()));
            }
            task.into()
        } else {
            timers.foreign_count += 1;
            timers.foreign_count + u64::from(u32::MAX)
        };
        timers.due.insert((deadline, id), cx.waker().clone());
    });
    false
}

pub(crate) async fn sleep(time: Duration) {
    timeout(time, std::future::pending::<()>()).await;
}

/// The future's output, or `None` if `time` passes first, in which case the future is dropped.
pub(crate) async fn timeout<T>(time: Duration, future: impl Future<Output = T>) -> Option<T> {
    let deadline = after(time);
    let mut future = pin!(future);
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending if passed(deadline, cx) => Poll::Ready(None),
        Poll::Pending => Poll::Pending,
    })
    .await
}
