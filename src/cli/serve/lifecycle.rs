//! The control thread from the first accept to the exit.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{Server, reload};
use crate::cli::Outcome;
use crate::shard::Sockets;
use crate::{admin, io};

/// How often the guard learns the box's own addresses anew.
const ADDRESS_REFRESH: Duration = Duration::from_secs(2);

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Signals {
    /// From here on a signal waits to be acted on, and no longer kills the process.
    pub(super) fn watch() -> io::Result<Self> {
        let (terminate, interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(Self { terminate, interrupt, hang_up: signal(SignalKind::hangup())? })
    }
}

pub(super) async fn run(server: Arc<Server>, mut sockets: Sockets, mut signals: Signals) -> Outcome {
    open(&server, &sockets).await?;
    let mut addresses = tokio::time::interval(ADDRESS_REFRESH);
    loop {
        tokio::select! {
            _ = signals.terminate.recv() => break,
            _ = signals.interrupt.recv() => break,
            _ = signals.hang_up.recv() => reload::reload(&server).await,
            _ = addresses.tick() => server.loaded.load().snapshot.rules.refresh_own_addresses(),
        }
    }
    tracing::info!("stopping");
    server.ready.store(false, Ordering::Relaxed);
    server.shards.on_each(async |worker| worker.stop_accepting().await).await;
    sockets.close_listeners();
    // A second signal cuts the responses under way, and still flushes the store.
    tokio::select! {
        () = server.shards.on_each(async |worker| worker.drain().await) => {}
        _ = signals.terminate.recv() => {}
        _ = signals.interrupt.recv() => {}
    }
    close_store(&server).await?;
    server.log.close();
    Ok(())
}

async fn open(server: &Arc<Server>, sockets: &Sockets) -> Outcome {
    server.ready.store(true, Ordering::Relaxed);
    tokio::spawn(admin::serve(sockets.admin.try_clone()?, server.clone()));
    sockets
        .listen()
        .map_err(|cause| format!("cannot listen: {cause}; stop what uses the port, or choose another"))?;
    for number in 0..server.shards.count() {
        let own = sockets.of_shard(number)?;
        server.shards.on(number, async move |worker| worker.accept(own)).await.transpose()?;
    }
    for listener in &server.settings.listeners {
        tracing::info!("listening on {}", listener.address);
    }
    tracing::info!("admin on {}", server.settings.admin);
    tracing::info!("shards: {}, on {}", server.shards.count(), server.shards.backend);
    tracing::info!("ready");
    Ok(())
}

async fn close_store(server: &Server) -> Outcome {
    server.shards.on_each(async |worker| worker.close_store().await).await;
    let store = server.store.clone();
    Ok(tokio::task::spawn_blocking(move || store.finish()).await?)
}
