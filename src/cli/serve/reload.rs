//! SIGHUP: reads the settings and every file they name again.

use std::sync::Arc;

use super::Server;
use crate::admin;
use crate::config::Settings;
use crate::proxy::Snapshot;
use crate::upstream::dns;

type Error = Box<dyn std::error::Error + Send + Sync>;

/// What a reload replaces.
pub(super) struct Loaded {
    pub(super) snapshot: Snapshot,
    pub(super) admin_token: Option<String>,
}

impl Loaded {
    pub(super) fn read(settings: &Settings, earlier: Option<&Self>) -> Result<Self, Error> {
        let snapshot = Snapshot::load(settings, earlier.map(|earlier| &earlier.snapshot))?;
        Ok(Self {
            snapshot,
            admin_token: settings.admin_token_file.as_deref().map(admin::read_token).transpose()?,
        })
    }
}

pub(super) async fn reload(server: &Arc<Server>) {
    server.log.reopen();
    match apply(server).await {
        Ok(()) => tracing::info!("reloaded"),
        Err(error) => tracing::error!("not reloaded, the old settings stay in force: {error}"),
    }
}

async fn apply(server: &Arc<Server>) -> Result<(), Error> {
    let mut settings = Settings::load(&server.flags)?;
    (settings.listeners, settings.admin) = (server.settings.listeners.clone(), server.settings.admin);
    let (names, earlier) = (dns::Sources::load(&settings)?, server.loaded.load_full());
    // Long block lists take a while, in which names must still resolve.
    let loaded = tokio::task::spawn_blocking(move || Loaded::read(&settings, Some(&earlier))).await??;
    let snapshot = loaded.snapshot.clone();
    server.resolver.replace(names);
    server.loaded.store(Arc::new(loaded));
    server.shards.on_each(async move |worker| worker.proxy.reload(snapshot)).await;
    Ok(())
}
