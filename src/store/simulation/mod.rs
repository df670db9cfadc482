//! Runs the real store on simulated disks through random work, damage and crashes, and compares every
//! answer with a model. A seed replays exactly.
//!
//! `MILLPOND_SEEDS=0..10000 cargo test --release --lib no_byte_is_wrong` chooses the seeds.

mod damage;
mod model;
mod rig;
mod scenarios;
mod world;

use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::model::Violation;
use self::world::{Sabotage, World};
use super::{Kind, NewRecord, Put, ShardStore, Stamp, Store};
use crate::index::Key;
use crate::io;
use crate::policy::Timings;

/// A response, as it comes from the origin.
pub(crate) struct Fetched {
    pub(crate) url: String,
    pub(crate) service: &'static str,
    pub(crate) body: Bytes,
    pub(crate) born: Stamp,
    /// What it replaces must be gone for good.
    pub(crate) durable: bool,
}

/// One shard of the store, or of a layer above it.
pub(crate) trait Subject: Clone + 'static {
    fn attach_all(store: &Arc<Store>, shard_count: usize) -> Vec<Self>;

    fn shard(&self) -> &ShardStore;

    /// `Stored` promises that the whole body is in the one record under the URL's key.
    async fn put(&self, fetched: Fetched) -> Put;

    async fn get(&self, url: &str) -> Option<Bytes>;

    async fn purge(&self, url: &str) -> io::Result<bool>;
}

fn key(store: &Store, url: &str) -> Key {
    store.key(&[url.as_bytes()])
}

impl Subject for ShardStore {
    fn attach_all(store: &Arc<Store>, shard_count: usize) -> Vec<Self> {
        (0..shard_count).map(|shard| store.attach(shard)).collect()
    }

    fn shard(&self) -> &ShardStore {
        self
    }

    async fn put(&self, Fetched { url, service, body, born, durable }: Fetched) -> Put {
        let record = NewRecord {
            key: key(self.store(), &url),
            kind: Kind::Object,
            url: url.into(),
            service: service.into(),
            meta: Bytes::new(),
            filtered: body.len().is_multiple_of(2),
            body,
            born,
            timings: Timings::whole(1000),
            cost_percent: 100,
            durable,
        };
        ShardStore::put(self, record).await
    }

    async fn get(&self, url: &str) -> Option<Bytes> {
        let key = key(self.store(), url);
        let record = ShardStore::get(self, key).await?;
        self.touch(key, record.body.len() as u64, record.latency_us, 100);
        Some(record.body)
    }

    async fn purge(&self, url: &str) -> io::Result<bool> {
        self.remove(key(self.store(), url)).await
    }
}

/// Runs the seeds that `MILLPOND_SEEDS` names, or else the first `count`.
pub(crate) fn check_seeds<S: Subject>(count: u64) {
    let seeds = std::env::var("MILLPOND_SEEDS").map_or(0..count, |range| {
        let (first, end) = range.split_once("..").expect("MILLPOND_SEEDS is a range such as 0..10000");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let (mut hits, seed_count) = (0, seeds.end - seeds.start);
    for seed in seeds {
        let outcome = std::panic::catch_unwind(|| World::run::<S>(seed, Sabotage::None));
        match outcome.unwrap_or_else(|_| panic!("seed {seed} panicked")) {
            Ok(verified) => hits += verified,
            Err(violation) => panic!("seed {seed}: {violation:?}"),
        }
    }
    println!("{seed_count} seeds, {hits} hits verified");
    assert!(hits > 20 * seed_count, "a cache that serves next to nothing proves nothing");
}

fn violations(sabotage: Sabotage) -> impl Iterator<Item = Violation> {
    (0..500).filter_map(move |seed| World::run::<ShardStore>(seed, sabotage).err())
}

#[test]
fn no_byte_is_wrong_no_purged_object_returns_and_no_flushed_one_is_lost() {
    check_seeds::<ShardStore>(150);
}

#[test]
fn the_simulation_notices_a_checksum_that_checks_nothing() {
    assert!(
        violations(Sabotage::Checksums).any(|violation| matches!(violation, Violation::WrongBytes { .. }))
    );
}

#[test]
fn the_simulation_notices_a_flush_that_flushes_nothing() {
    assert!(violations(Sabotage::Flushes).any(|violation| matches!(violation, Violation::Lost { .. })));
    assert!(violations(Sabotage::Flushes).any(|violation| matches!(violation, Violation::CameBack { .. })));
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert_eq!(
            World::run::<ShardStore>(seed, Sabotage::None),
            World::run::<ShardStore>(seed, Sabotage::None)
        );
    }
}
