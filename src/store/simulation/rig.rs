//! Simulated disks, and the real store started on them.

use std::sync::Arc;
use std::time::Duration;

use crate::config::{PolicySettings, StoreSettings};
use crate::io::{self, sim::FaultyDisk};
use crate::store::format::BLOCK_BYTES;
use crate::store::format::layout::{Layout, back_superblock};
use crate::store::format::superblock::{Found, Superblock};
use crate::store::medium::Medium;
use crate::store::start::Parts;
use crate::store::{ShardStore, Store, checkpoint};

#[derive(Clone)]
pub(super) struct Bay {
    pub(super) disk: Arc<FaultyDisk>,
    pub(super) layout: Layout,
    pub(super) is_present: bool,
}

pub(super) struct Rig {
    pub(super) random: fastrand::Rng,
    pub(super) bays: Vec<Bay>,
    pub(super) settings: StoreSettings,
    pub(super) policy: PolicySettings,
    pub(super) shard_count: usize,
}

impl Bay {
    pub(super) fn superblock(&self) -> Option<Superblock> {
        let state = self.disk.state();
        let block = |position: u64| &state.bytes()[position as usize..][..BLOCK_BYTES as usize];
        match Found::in_copies([block(0), block(back_superblock(self.layout.size_bytes))]) {
            Found::Store(superblock) => Some(superblock),
            _ => None,
        }
    }
}

impl Rig {
    pub(super) fn new(seed: u64) -> Self {
        let (bays, settings, policy) = Default::default();
        Self { random: fastrand::Rng::with_seed(seed), bays, settings, policy, shard_count: 1 }
    }

    /// The same disks and settings, with random numbers of its own.
    pub(super) fn fork(&mut self) -> Self {
        Self { random: self.random.fork(), bays: self.bays.clone(), settings: self.settings.clone(), ..*self }
    }

    /// Segments may be far smaller than on a real device, so that the log goes round quickly.
    pub(super) fn add_disk(
        &mut self,
        segment_count: u32,
        segment_bytes: u32,
        stripe_bytes: u32,
    ) -> &mut Self {
        let first_segment = u64::from(stripe_bytes);
        let size_bytes = first_segment + u64::from(segment_count * segment_bytes + BLOCK_BYTES);
        let disk = Arc::new(FaultyDisk::new(size_bytes as usize, self.random.u64(..)));
        disk.state().faults.delay = Duration::from_millis(2);
        let layout = Layout { size_bytes, first_segment, segment_bytes, segment_count, stripe_bytes };
        self.bays.push(Bay { disk, layout, is_present: true });
        self
    }

    /// The devices are named by their bay, and given in any order.
    pub(super) async fn start(&mut self) -> Arc<Store> {
        let medium = |(number, bay): (usize, &Bay)| Medium {
            path: number.to_string().into(),
            disk: io::Disk::simulated(bay.disk.clone()),
            claim: Default::default(),
            sector_bytes: 512,
            superblock: bay.superblock().unwrap_or_else(|| Superblock::unused(bay.layout)),
        };
        let mut media: Vec<_> =
            self.bays.iter().enumerate().filter(|(_, bay)| bay.is_present).map(medium).collect();
        self.random.shuffle(&mut media);
        let entropy = [(); 2].map(|()| self.random.u128(..).to_le_bytes());
        Store::assemble(
            Parts { media, absent: Vec::new(), entropy },
            &self.settings,
            &self.policy,
            self.shard_count,
        )
        .await
    }
}

pub(super) async fn stop(shards: &[ShardStore]) {
    futures_util::future::join_all(shards.iter().map(ShardStore::close)).await;
    checkpoint::save(shards[0].store()).await;
}

/// Runs `life` on a fresh virtual clock. Whatever is under way when it ends is cut off.
pub(super) fn simulate<T>(life: impl Future<Output = T>) -> T {
    io::Runtime::new(io::Backend::Simulated).unwrap().block_on(life)
}
