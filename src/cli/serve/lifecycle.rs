//! The control thread from the first accept to the exit.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::{JoinHandle, JoinSet};

use super::handover::{Predecessor, Successor};
use super::{Server, reload, supervisor};
use crate::cli::Outcome;
use crate::shard::Sockets;
use crate::{admin, io};

/// How often the guard learns the box's own addresses anew.
const ADDRESS_REFRESH: Duration = Duration::from_secs(2);

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
    upgrade: Signal,
}

enum Request {
    Stop,
    Reload,
    Upgrade,
}

impl Signals {
    /// From here on a signal waits to be acted on, and no longer kills the process.
    pub(super) fn watch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
            upgrade: signal(SignalKind::user_defined2())?,
        })
    }

    async fn next(&mut self) -> Request {
        tokio::select! {
            _ = self.terminate.recv() => Request::Stop,
            _ = self.interrupt.recv() => Request::Stop,
            _ = self.hang_up.recv() => Request::Reload,
            _ = self.upgrade.recv() => Request::Upgrade,
        }
    }

    async fn stop(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

struct Control {
    server: Arc<Server>,
    sockets: Sockets,
    signals: Signals,
    admin: JoinHandle<io::Result<std::convert::Infallible>>,
    watchdog: JoinHandle<()>,
    /// The poller's link and prefetching.
    cluster_tasks: JoinSet<()>,
}

pub(super) async fn run(
    server: Arc<Server>,
    sockets: Sockets,
    signals: Signals,
    predecessor: Option<Predecessor>,
    cluster_tasks: JoinSet<()>,
) -> Outcome {
    let admin = tokio::spawn(admin::serve(sockets.admin.try_clone()?, server.clone()));
    let watchdog = tokio::spawn(supervisor::feed_watchdog(server.clone()));
    tokio::spawn(follow_own_addresses(server.clone()));
    let mut control = Control { server, sockets, signals, admin, watchdog, cluster_tasks };
    control.open().await?;
    match predecessor {
        Some(predecessor) => predecessor.relieve(),
        None => supervisor::tell(&[NotifyState::Ready]),
    }
    let outcome = control.serve().await;
    control.server.log.close();
    outcome
}

async fn follow_own_addresses(server: Arc<Server>) {
    loop {
        tokio::time::sleep(ADDRESS_REFRESH).await;
        server.loaded.load().snapshot.rules.refresh_own_addresses();
    }
}

impl Control {
    async fn open(&self) -> Outcome {
        let Self { server, sockets, .. } = self;
        sockets
            .listen()
            .map_err(|cause| format!("cannot listen: {cause}; stop what uses the port, or choose another"))?;
        for number in 0..sockets.row_count() {
            let row = sockets.row(number)?;
            server.shards.on(number, async move |worker| worker.accept(row)).await.transpose()?;
        }
        server.ready.store(true, Ordering::Relaxed);
        for listener in &server.settings.listeners {
            tracing::info!("listening on {}", listener.address);
        }
        tracing::info!("admin on {}", server.settings.admin);
        tracing::info!("shards: {}, on {}", server.shards.count(), server.shards.backend);
        tracing::info!("ready");
        Ok(())
    }

    async fn serve(&mut self) -> Outcome {
        loop {
            match self.signals.next().await {
                Request::Stop => return self.stop().await,
                Request::Reload => reload::reload(&self.server).await,
                Request::Upgrade => tokio::select! {
                    prepared = prepare_successor(&self.sockets) => match prepared {
                        Ok(successor) => return self.hand_over(successor).await,
                        Err(error) => tracing::error!("not upgraded, this process goes on serving: {error}"),
                    },
                    () = self.signals.stop() => return self.stop().await,
                },
            }
        }
    }

    async fn stop(&mut self) -> Outcome {
        tracing::info!("stopping");
        // systemd's own patience with a stop may be shorter than the drain that the settings ask for.
        let patience = self.server.settings.timeouts.drain.saturating_add(Duration::from_secs(60));
        let patience_us = patience.as_micros().try_into().unwrap_or(u32::MAX);
        supervisor::tell(&[NotifyState::Stopping, NotifyState::ExtendTimeoutUsec(patience_us)]);
        self.server.ready.store(false, Ordering::Relaxed);
        self.stop_accepting().await;
        self.sockets.close_listeners();
        self.drain().await;
        self.close_store().await
    }

    /// New clients wait in the listening queues from the first step to the third.
    async fn hand_over(&mut self, successor: Successor) -> Outcome {
        self.admin.abort();
        self.stop_accepting().await;
        self.close_store().await?;
        let started = successor.start().await;
        self.sockets.close_listeners();
        if let Ok(process) = started {
            self.watchdog.abort();
            supervisor::tell(&[NotifyState::Watchdog, NotifyState::MainPid(process)]);
            tracing::info!("upgraded: process {process} has taken over");
        }
        self.drain().await;
        started
            .map(drop)
            .map_err(|error| format!("the upgrade failed after the store was closed: {error}").into())
    }

    async fn stop_accepting(&self) {
        self.server.shards.on_each(async |worker| worker.stop_accepting().await).await;
    }

    /// A further signal cuts the responses under way.
    async fn drain(&mut self) {
        tokio::select! {
            () = self.server.shards.on_each(async |worker| worker.drain().await) => {}
            () = self.signals.stop() => {}
        }
    }

    async fn close_store(&mut self) -> Outcome {
        // A closed store could not record an invalidation, so none may be acknowledged from here on.
        self.cluster_tasks.shutdown().await;
        self.server.shards.on_each(async |worker| worker.close_store().await).await;
        let store = self.server.store.clone();
        Ok(tokio::task::spawn_blocking(move || store.finish()).await?)
    }
}

async fn prepare_successor(sockets: &Sockets) -> io::Result<Successor> {
    if std::process::id() == 1 {
        return Err(io::Error::other(
            "a container ends with its first process; replace the container instead",
        ));
    }
    let binary = own_path();
    tracing::info!("upgrading to {}", binary.display());
    Successor::prepare(&binary, sockets).await
}

/// The path that this process was started by. Unlike /proc/self/exe, it follows a link that was changed since.
fn own_path() -> PathBuf {
    let path = Path::new(std::ffi::OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}
