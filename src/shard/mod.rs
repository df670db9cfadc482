//! The workers: one pinned thread for each core, with its own ring, listeners and connections.

mod accept;
pub(crate) mod privileges;
mod sockets;
mod worker;

use std::rc::Rc;
use std::sync::Arc;
use std::thread;

use futures_channel::oneshot;
use futures_util::future::join_all;
pub(crate) use sockets::{Inherited, Sockets};
pub(crate) use worker::Worker;

use crate::config::{self, IoChoice, Settings};
use crate::io::{self, Mailbox, RingOptions};
use crate::observe::LogWriter;
use crate::upstream::dns::Resolver;
use crate::{cache, proxy};

const MOST_WAITING_ORDERS: usize = 256;

type Order = Box<dyn FnOnce(Rc<Worker>) + Send>;

/// What every shard is made from.
#[derive(Clone)]
pub(crate) struct Parts {
    pub(crate) cache: Arc<cache::Shared>,
    pub(crate) proxy: Arc<proxy::Shared>,
    pub(crate) resolver: Resolver,
    pub(crate) snapshot: proxy::Snapshot,
    pub(crate) log: Arc<LogWriter>,
}

/// The CPU of each shard.
pub(crate) fn cpus(settings: &Settings) -> Result<Vec<usize>, config::Error> {
    let allowed: Vec<usize> =
        core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
    let Some(chosen) = &settings.cpus else {
        // A container's CPU quota may be smaller than the set of CPUs that it may run on.
        let quota = thread::available_parallelism().map_or(1, usize::from);
        return Ok(if allowed.is_empty() { vec![0] } else { allowed.into_iter().take(quota).collect() });
    };
    let can_use =
        |id| thread::spawn(move || core_affinity::set_for_current(core_affinity::CoreId { id })).join();
    match chosen.iter().find(|&&cpu| !allowed.contains(&cpu) && !can_use(cpu).unwrap_or(false)) {
        Some(cpu) => Err(config::Error::new(format!(
            "cpus has {cpu}, which this process may not use; choose from {allowed:?}"
        ))),
        None => Ok(chosen.clone()),
    }
}

/// The control thread's handle on the shards. They run until the process ends.
pub(crate) struct Shards {
    orders: Vec<Arc<Mailbox<Order>>>,
    /// The back end of the first, which is that of all unless memory for rings ran out.
    pub(crate) backend: &'static str,
}

impl Shards {
    /// Returns once each can serve. None accepts yet.
    pub(crate) fn start(settings: &Settings, cpus: &[usize], parts: &Parts) -> Result<Self, config::Error> {
        let options =
            RingOptions { sqpoll: settings.sqpoll, busy_poll: settings.busy_poll.unwrap_or_default() };
        let (mut shards, choice) = (Self { orders: Vec::new(), backend: "" }, settings.io);
        for (number, &cpu) in cpus.iter().enumerate() {
            let (orders, parts) = (Arc::new(Mailbox::new(MOST_WAITING_ORDERS)), parts.clone());
            let (report, reported) = std::sync::mpsc::sync_channel(1);
            shards.orders.push(orders.clone());
            let run = move || {
                // Pinned first, so that all its memory lies on its own NUMA node.
                core_affinity::set_for_current(core_affinity::CoreId { id: cpu });
                match runtime(choice, options) {
                    Ok((runtime, backend)) => runtime.block_on(async {
                        let worker = Worker::start(number, parts);
                        let _ = report.send(Ok(backend));
                        loop {
                            orders.recv().await(worker.clone());
                        }
                    }),
                    Err(error) => _ = report.send(Err(error)),
                }
            };
            let failed = |cause: &dyn std::fmt::Display| {
                config::Error::new(format!("cannot start shard {number}: {cause}"))
            };
            thread::Builder::new()
                .name(format!("shard-{number}"))
                .spawn(run)
                .map_err(|error| failed(&error))?;
            let backend = reported.recv().map_err(|error| failed(&error))?.map_err(|error| failed(&error))?;
            if number == 0 {
                shards.backend = backend;
            }
        }
        Ok(shards)
    }

    pub(crate) fn count(&self) -> usize {
        self.orders.len()
    }

    /// Runs `task` on one shard. `None` if it panicked there.
    pub(crate) async fn on<F>(
        &self,
        number: usize,
        task: impl FnOnce(Rc<Worker>) -> F + Send + 'static,
    ) -> Option<F::Output>
    where
        F: Future<Output: Send> + 'static,
    {
        let (answer, answered) = oneshot::channel();
        let order = move |worker| io::spawn(async move { _ = answer.send(task(worker).await) });
        self.orders[number % self.count()].send(Box::new(order)).await;
        answered.await.ok()
    }

    /// Runs `task` on all shards at once, and waits for all.
    pub(crate) async fn on_each<F>(&self, task: impl FnOnce(Rc<Worker>) -> F + Clone + Send + 'static)
    where
        F: Future<Output = ()> + 'static,
    {
        join_all((0..self.count()).map(|number| self.on(number, task.clone()))).await;
    }
}

fn runtime(choice: IoChoice, options: RingOptions) -> io::Result<(io::Runtime, &'static str)> {
    static NOTICE: std::sync::Once = std::sync::Once::new();
    if choice != IoChoice::Epoll {
        match io::Runtime::new(io::Backend::Uring(options)) {
            Ok(runtime) => return Ok((runtime, "io_uring")),
            Err(error) if choice == IoChoice::Uring => {
                return Err(io::Error::other(format!(
                    "{}; use --io epoll or --io auto",
                    why_no_ring(&error)
                )));
            }
            Err(error) => NOTICE.call_once(|| tracing::warn!("{}; using epoll", why_no_ring(&error))),
        }
    }
    Ok((io::Runtime::new(io::Backend::Epoll)?, "epoll"))
}

fn why_no_ring(error: &io::Error) -> String {
    let hint = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            ", as under a seccomp filter or kernel.io_uring_disabled"
        }
        Some(libc::ENOMEM) => ", as when the limit on locked memory is too low",
        Some(libc::EINVAL) => ", as before Linux 6.0",
        _ => "",
    };
    format!("io_uring is not available ({error}{hint})")
}
