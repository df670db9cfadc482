//! `millpond serve`: builds the parts, starts the shards, and becomes the control thread.

mod appliance;
mod cluster;
mod handover;
mod lifecycle;
mod lookup;
mod reload;
mod supervisor;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use rustix::process::{Resource, getrlimit, setrlimit};

use self::handover::Predecessor;
use self::reload::Loaded;
use super::Outcome;
use crate::config::{ServeArgs, Settings};
use crate::observe::LogWriter;
use crate::shard::{self, Shards, Sockets, privileges};
use crate::store::{self, Store};
use crate::upstream::dns::{self, Resolver};
use crate::{cache, proxy};

/// Run the cache
///
/// SIGTERM and SIGINT finish the responses under way, flush the store and exit. SIGHUP reloads rules, lists and
/// certificates and reopens the access log. SIGUSR2 hands over to the binary now on disk, refusing no connection.
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    flags: ServeArgs,
}

/// The running cache, as the control thread holds it.
struct Server {
    flags: ServeArgs,
    /// As at the start, with the addresses that were really bound.
    settings: Settings,
    loaded: ArcSwap<Loaded>,
    store: Arc<Store>,
    shards: Shards,
    resolver: Resolver,
    log: Arc<LogWriter>,
    ready: AtomicBool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let mut settings = Settings::load(&args.flags)?;
    raise_descriptor_limit();
    let cpus = shard::cpus(&settings)?;
    let (mut predecessor, inherited) = Predecessor::meet()?;
    let sockets = Sockets::bind(&mut settings, cpus.len(), inherited)?;
    let loaded = Loaded::read(&settings, None)?;
    let secret = cluster::read_secret(&settings.cluster)?;
    privileges::give_up(&settings)?;
    let control = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (signals, resolver) =
        control.block_on(async { (lifecycle::Signals::watch(), Resolver::new(&settings)) });
    let (signals, resolver) = (signals?, resolver?);
    let log = Arc::new(LogWriter::start(&settings.log)?);
    if let Some(predecessor) = &mut predecessor {
        store::foresee_all(&settings.store)?;
        predecessor.await_store()?;
    }
    let store = Store::open(&settings.store, &settings.policy, cpus.len())?;
    let cluster = cluster::build(&settings.cluster, secret, &store, resolver.clone());
    let parts = shard::Parts {
        cache: cache::Shared::new(store.clone(), settings.ram_bytes),
        proxy: proxy::Shared::new(&name_in_via(&settings), settings.policy.cost, cluster.clone()),
        resolver: resolver.clone(),
        snapshot: loaded.snapshot.clone(),
        log: log.clone(),
    };
    let shards = Shards::start(&settings, &cpus, &parts)?;
    let cache = parts.cache.clone();
    drop(parts);
    let (loaded, ready) = (ArcSwap::from_pointee(loaded), AtomicBool::new(false));
    let server =
        Arc::new(Server { flags: args.flags, settings, loaded, store, shards, resolver, log, ready });
    let tasks = control.block_on(async { cluster::start(&server, cache, cluster) })?;
    let outcome = control.block_on(lifecycle::run(server, sockets, signals, predecessor, tasks));
    control.shutdown_background();
    outcome
}

/// Reads every file that the settings name, as a start does, and keeps nothing.
pub(super) fn try_files(settings: &Settings) -> Outcome {
    dns::Sources::load(settings)?;
    cluster::read_secret(&settings.cluster)?;
    Loaded::read(settings, None).map(drop)
}

/// With the port, so that two caches on one host do not take each other for a loop.
fn name_in_via(settings: &Settings) -> String {
    format!(
        "{}-{}",
        settings.hostname,
        settings.listeners.first().map_or(0, |listener| listener.address.port())
    )
}

fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // If this is refused the old limit holds, and `millpond check` reports it.
    let _ = setrlimit(Resource::Nofile, limit);
}
