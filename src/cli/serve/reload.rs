//! SIGHUP: reads the settings and every file they name again.

use std::sync::Arc;

use super::Server;
use crate::admin;
use crate::config::Settings;
use crate::observe::catalog::network::{BLOCK_LIST_ENTRIES, RELOADS, Reload};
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
        let admin_token = settings.admin_token_file.as_deref().map(admin::read_token).transpose()?;
        BLOCK_LIST_ENTRIES.set(snapshot.rules.blocked_entries() as f64);
        Ok(Self { snapshot, admin_token })
    }
}

/// Applies all of the new settings that can change in a running cache, or none.
pub(super) async fn reload(server: &Arc<Server>) {
    server.log.reopen();
    match apply(server).await {
        Ok(()) => {
            RELOADS.add(Reload::Ok, 1);
            tracing::info!("reloaded");
        }
        Err(error) => {
            RELOADS.add(Reload::Failed, 1);
            tracing::error!("not reloaded, the old settings stay in force: {error}");
        }
    }
}

async fn apply(server: &Arc<Server>) -> Result<(), Error> {
    // Long lists take a while, in which names must still resolve.
    let reader = server.clone();
    let (loaded, names) = tokio::task::spawn_blocking(move || read_again(&reader)).await??;
    let snapshot = loaded.snapshot.clone();
    server.resolver.replace(names);
    server.loaded.store(Arc::new(loaded));
    server.shards.on_each(async move |worker| worker.proxy.reload(snapshot)).await;
    Ok(())
}

fn read_again(server: &Server) -> Result<(Loaded, dns::Sources), Error> {
    let mut settings = Settings::load(&server.flags)?;
    let unapplied = settings.fit_to(&server.settings)?;
    let names = dns::Sources::load(&settings)?;
    let loaded = Loaded::read(&settings, Some(&server.loaded.load()))?;
    if !unapplied.is_empty() {
        tracing::warn!("these changes wait for a restart: {}", unapplied.join(", "));
    }
    Ok((loaded, names))
}
