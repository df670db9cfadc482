//! Starts the link to the poller and the fetching of segments, and lets them reach the shards.

use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::task::JoinSet;

use super::Server;
use crate::cache;
use crate::cache::holder::{Errand, Fetched, Holder, Removed};
use crate::cache::lease::{Leases, Secret};
use crate::cache::prefetch::Prefetches;
use crate::config::{self, ClusterSettings};
use crate::index::Key;
use crate::poller::Link;
use crate::prefetch::segments;
use crate::proxy::Cluster;
use crate::store::Store;
use crate::upstream::dns::Resolver;
use crate::upstream::parents::Parents;

struct Shards {
    server: Arc<Server>,
    cache: Arc<cache::Shared>,
}

/// Call this while the process still has its privileges.
pub(super) fn read_secret(settings: &ClusterSettings) -> Result<Option<Secret>, config::Error> {
    settings.link.as_ref().map(|link| Secret::read(&link.secret_file)).transpose()
}

pub(super) fn build(
    settings: &ClusterSettings,
    secret: Option<Secret>,
    store: &Store,
    resolver: Resolver,
) -> Arc<Cluster> {
    // Keys mean something only to the store that made them, so the poller knows the cache by its store.
    let identity = store.key(&[b"poller", b"identity"]).0;
    let leases = settings
        .link
        .as_ref()
        .zip(secret)
        .map(|(link, secret)| Arc::new(Leases::new(link, identity, secret)));
    let prefetches = Prefetches::new(settings.prefetch.segments > 0);
    Arc::new(Cluster { leases, prefetches, parents: Parents::new(settings), resolver })
}

/// Call this on the control thread's runtime.
pub(super) fn start(
    server: &Arc<Server>,
    cache: Arc<cache::Shared>,
    cluster: Arc<Cluster>,
) -> Result<JoinSet<()>, config::Error> {
    let (settings, holder) = (&server.settings.cluster, Arc::new(Shards { server: server.clone(), cache }));
    let mut tasks = JoinSet::new();
    if let Some((link, leases)) = settings.link.as_ref().zip(cluster.leases.clone()) {
        tasks.spawn(
            Link::new(link, &settings.prefetch, leases, holder.clone(), cluster.resolver.clone())?.run(),
        );
    }
    let ahead = settings.prefetch.segments;
    tasks.spawn(async move {
        if let Some(players) = &cluster.prefetches.players {
            segments::stay_ahead(players, ahead, holder).await;
        }
    });
    Ok(tasks)
}

impl Holder for Shards {
    fn holds(&self, key: u128) -> bool {
        self.cache.holds(Key(key))
    }

    fn remove(&self, key: u128) -> BoxFuture<'static, io::Result<Option<Removed>>> {
        let server = self.server.clone();
        let removal = tokio::spawn(async move {
            server
                .shards
                .on(fastrand::usize(..), async move |worker| worker.proxy.remove_changed(Key(key)).await)
                .await
        });
        async { removal.await?.ok_or_else(|| io::Error::other("the shard did not answer"))? }.boxed()
    }

    fn fetch(&self, errand: Errand) -> BoxFuture<'static, Fetched> {
        let server = self.server.clone();
        Box::pin(async move {
            let fetched = server
                .shards
                .on(fastrand::usize(..), async move |worker| worker.proxy.run_errand(errand).await);
            fetched.await.flatten().unwrap_or_default()
        })
    }
}
