//! The event loop of one thread: poll the tasks that are ready, then wait for completions.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::waker::{self, Doorbell};
use super::{Backend, bulk, clock, driver, huge};

/// Tasks polled between two looks at the back end, so that busy tasks cannot starve I/O.
const POLLS_PER_TURN: usize = 512;
/// The place of the future given to `block_on`.
const MAIN: u32 = 0;
const NO_RUNTIME: u32 = u32::MAX;

#[derive(Default)]
struct Task {
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    queued: bool,
}

struct Tasks {
    all: Vec<Task>,
    free: Vec<u32>,
    ready: VecDeque<u32>,
    /// Woken after the next look at the back end.
    yielded: Vec<Waker>,
}

impl Tasks {
    const fn new() -> Self {
        Self { all: Vec::new(), free: Vec::new(), ready: VecDeque::new(), yielded: Vec::new() }
    }

    fn wake(&mut self, id: u32) {
        if let Some(task) = self.all.get_mut(id as usize).filter(|task| !task.queued) {
            task.queued = true;
            self.ready.push_back(id);
        }
    }

    fn next(&mut self) -> Option<(u32, Task)> {
        let id = self.ready.pop_front()?;
        Some((id, std::mem::take(&mut self.all[id as usize])))
    }
}

thread_local! {
    static RUNTIME: Cell<u32> = const { Cell::new(NO_RUNTIME) };
    static TASKS: RefCell<Tasks> = const { RefCell::new(Tasks::new()) };
}

/// Queues `task` if `runtime` is this thread's.
pub(super) fn wake_here(runtime: u32, task: u32) -> bool {
    let here = RUNTIME.get() == runtime;
    if here {
        TASKS.with_borrow_mut(|tasks| tasks.wake(task));
    }
    here
}

/// Runs `future` on this thread's runtime, beside the caller.
pub(crate) fn spawn(future: impl Future<Output = ()> + 'static) {
    spawn_boxed(Box::pin(future));
}

pub(crate) fn spawn_boxed(future: Pin<Box<dyn Future<Output = ()>>>) {
    TASKS.with_borrow_mut(|tasks| {
        let id = tasks.free.pop().unwrap_or_else(|| {
            tasks.all.push(Task::default());
            tasks.all.len() as u32 - 1
        });
        tasks.all[id as usize].future = Some(future);
        tasks.wake(id);
    });
}

/// Like `Box::pin`, for a large future on a hot path: it is made in its box instead of being copied there.
#[inline]
pub(crate) fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// Lets other tasks and pending I/O go first.
pub(crate) async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        TASKS.with_borrow_mut(|tasks| tasks.yielded.push(cx.waker().clone()));
        Poll::Pending
    })
    .await
}

/// Lets a few of the tasks that are ready go first, which gives a prefetch time to arrive. `None` if
/// there are none.
pub(crate) fn step_aside() -> impl Future<Output = Option<()>> {
    const TASKS_LET_PAST: usize = 6;
    let mut has_stepped = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_stepped, true) {
            return Poll::Ready(Some(()));
        }
        TASKS.with_borrow_mut(|Tasks { all, ready, .. }| match waker::task_of(cx.waker()) {
            Some(id) if !ready.is_empty() && !std::mem::replace(&mut all[id as usize].queued, true) => {
                ready.insert(ready.len().min(TASKS_LET_PAST), id);
                Poll::Pending
            }
            _ => Poll::Ready(None),
        })
    })
}

/// The executor, timers and back end of the current thread. Dropping it drops every task.
pub(crate) struct Runtime {
    doorbell: &'static Doorbell,
    /// A panic ends its task alone, except in a simulation, where it fails the test.
    contains_panics: bool,
    on_this_thread: std::marker::PhantomData<*const ()>,
}

impl Runtime {
    pub(crate) fn new(backend: Backend) -> std::io::Result<Self> {
        assert_eq!(RUNTIME.get(), NO_RUNTIME, "a thread has one runtime at a time");
        let doorbell = Doorbell::claim()?;
        driver::start(backend, doorbell).inspect_err(|_| doorbell.release())?;
        clock::start(backend.is_simulated());
        RUNTIME.set(doorbell.id);
        TASKS.with_borrow_mut(|tasks| tasks.all.push(Task::default()));
        Ok(Self { doorbell, contains_panics: !backend.is_simulated(), on_this_thread: Default::default() })
    }

    pub(crate) fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let mut main = pin!(future);
        wake_here(self.doorbell.id, MAIN);
        let mut slice = None;
        loop {
            let is_idle = TASKS.with_borrow(|tasks| tasks.ready.is_empty());
            for _ in 0..POLLS_PER_TURN {
                let Some((id, task)) = TASKS.with_borrow_mut(Tasks::next) else { break };
                let waker = waker::for_task(self.doorbell.id, id);
                let cx = &mut Context::from_waker(&waker);
                if let Some(future) = task.future {
                    self.poll_task(id, future, cx);
                } else if id == MAIN
                    && let Poll::Ready(output) = main.as_mut().poll(cx)
                {
                    return output;
                }
            }
            slice = slice.map_or_else(|| bulk::Slice::begin(is_idle), bulk::Slice::go_on);
            if slice.is_none() {
                self.turn();
            }
        }
    }

    fn poll_task(&self, id: u32, mut future: Pin<Box<dyn Future<Output = ()>>>, cx: &mut Context<'_>) {
        let pending = match catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(cx))) {
            Ok(poll) => poll.is_pending(),
            Err(_) if self.contains_panics => false,
            Err(panic) => std::panic::resume_unwind(panic),
        };
        if pending {
            TASKS.with_borrow_mut(|tasks| tasks.all[id as usize].future = Some(future));
        } else {
            drop(future);
            TASKS.with_borrow_mut(|tasks| tasks.free.push(id));
        }
    }

    /// Submits what is queued, waits if there is nothing to do, and wakes whoever can go on.
    fn turn(&self) {
        let idle = TASKS.with_borrow(|tasks| tasks.ready.is_empty() && tasks.yielded.is_empty());
        driver::turn(if idle && !bulk::is_waiting() && self.doorbell.may_sleep() {
            clock::until_next_timer()
        } else {
            Duration::ZERO
        });
        clock::fire_timers();
        TASKS.with_borrow_mut(|tasks| self.doorbell.woken().for_each(|id| tasks.wake(id)));
        while let Some(waker) = TASKS.with_borrow_mut(|tasks| tasks.yielded.pop()) {
            waker.wake();
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // Dropping a task may wake or spawn others.
        while TASKS.with_borrow(|tasks| !tasks.all.is_empty()) {
            drop(TASKS.replace(Tasks::new()));
        }
        bulk::clear();
        driver::stop();
        huge::clear();
        RUNTIME.set(NO_RUNTIME);
        self.doorbell.release();
    }
}
