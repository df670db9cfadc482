//! From paths to a running store, and from a closed one to its checkpoint.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use futures_util::future::join_all;
use siphasher::sip128::SipHasher13;

use super::bans::Bans;
use super::device::Device;
use super::format::superblock::Superblock;
use super::medium::{Access, Error, Medium, Probe, Problem, leaving_no_new_file};
use super::owner::Estate;
use super::recovery::{self, Recovered};
use super::roster::{self, Standing};
use super::segment::State;
use super::shard::Desk;
use super::{REMOVAL_SLOTS, Store, checkpoint, sizing};
use crate::config::{MAX_STORE_BYTES, PolicySettings, StoreSettings};
use crate::filter::Filter;
use crate::io;
use crate::observe::{self, catalog::store as metrics};

/// More stamps than a run can have given out after the last one that reached a disk.
const STAMP_LEAP: u64 = 1 << 36;

/// What a store is made from.
pub(super) struct Parts {
    pub(super) media: Vec<Medium>,
    pub(super) absent: Vec<(PathBuf, String)>,
    /// Becomes the secret of a new store, and seeds the ids of new devices.
    pub(super) entropy: [[u8; 16]; 2],
}

impl Store {
    /// Blocks, and needs a thread without a runtime. A missing or failing device is left out; a device
    /// that the operator named by mistake is an error, and then none has been changed.
    pub(crate) fn open(
        settings: &StoreSettings,
        policy: &PolicySettings,
        shard_count: usize,
    ) -> Result<Arc<Self>, Error> {
        let paths = settings.paths_or_default();
        let system_error = |error: io::Error| Problem::Unavailable(error).at(&paths[0]);
        if settings.paths.is_empty() {
            paths[0]
                .parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .map_err(|error| Problem::Forbidden(error).at(&paths[0]))?;
        }
        let mut parts = leaving_no_new_file(&paths, || open_media(&paths, settings))?;
        getrandom::fill(parts.entropy.as_flattened_mut())
            .map_err(|error| system_error(io::Error::other(error.to_string())))?;
        let runtime = io::Runtime::new(io::Backend::Epoll).map_err(system_error)?;
        Ok(runtime.block_on(Self::assemble(parts, settings, policy, shard_count)))
    }

    /// Writes the checkpoint, if every shard has closed, and gives up the devices. Blocks, and needs a
    /// thread without a runtime.
    pub(crate) fn finish(&self) {
        match io::Runtime::new(io::Backend::Epoll) {
            Ok(runtime) => runtime.block_on(checkpoint::save(self)),
            Err(error) => {
                tracing::warn!("cannot write the checkpoint: {error}; the next start will take longer")
            }
        }
        self.devices.iter().for_each(Device::release);
    }

    pub(super) async fn assemble(
        mut parts: Parts,
        settings: &StoreSettings,
        policy: &PolicySettings,
        shard_count: usize,
    ) -> Arc<Self> {
        let superblocks: Vec<_> = parts.media.iter().map(|medium| &medium.superblock).collect();
        let (secret, standings) =
            (roster::secret(&superblocks).unwrap_or(parts.entropy[0]), roster::standings(&superblocks));
        let run =
            superblocks.iter().map(|block| block.run.saturating_add(1)).fold(io::unix_ms() / 1000, u64::max);
        let last_stamp_base = superblocks.iter().map(|block| block.stamp_base).max().unwrap_or(0);
        let id_maker = SipHasher13::new_with_key(&parts.entropy[1]);
        let new_id = |number: usize| id_maker.hash(&number.to_le_bytes()).h1;

        let (mut devices, mut base) = (Vec::new(), 0);
        for (mut medium, standing) in std::iter::zip(parts.media, standings) {
            let Superblock { layout, serial, .. } = medium.superblock;
            if standing == Standing::Stranger {
                let cause =
                    "it belongs to another store; to add it to this one, run `millpond store format --force`";
                parts.absent.push((medium.path, cause.into()));
                continue;
            }
            if standing != Standing::Current {
                medium.superblock =
                    Superblock { serial, device_id: new_id(devices.len()), ..Superblock::unused(layout) };
            }
            if standing == Standing::Stale {
                tracing::warn!(
                    "{} has missed purges while the store ran without it, and starts empty",
                    medium.path.display()
                );
            }
            devices.push(Device::new(medium, devices.len(), base));
            base += layout.size_bytes.next_multiple_of(4096);
        }
        for (path, cause) in &parts.absent {
            tracing::error!("{} is left out of the store: {cause}", path.display());
            metrics::DEVICE_UP.set(observe::Device::named(&path.to_string_lossy()), 0.0);
        }

        let owner_count = sizing::owner_count(devices.iter().map(|device| &device.layout), shard_count);
        let Recovered { index, policies, bans, objects, last_stamp } =
            recovery::recover(&devices, policy, owner_count).await;
        let stamp_base = last_stamp.max(last_stamp_base).saturating_add(STAMP_LEAP);
        enrol(&devices, secret, run, stamp_base).await;

        let capacity_bytes = sizing::owner_capacity_bytes(&devices, owner_count);
        let desk = |(held, records)| {
            Desk::new(Estate { policy: held, filter: Filter::new(policy, capacity_bytes), records })
        };
        metrics::OBJECTS.add(objects as i64);
        let store = Self {
            settings: settings.clone(),
            hasher: SipHasher13::new_with_key(&secret),
            index,
            misses_a_device: !parts.absent.is_empty(),
            desks: policies.into_iter().map(desk).collect(),
            shard_count,
            chunk_bytes: sizing::chunk_bytes(
                devices.iter().map(|device| &device.layout),
                settings.chunk_bytes,
            ),
            bans: Bans::new(bans),
            clock: CachePadded::new(AtomicU64::new(stamp_base)),
            removals: (0..REMOVAL_SLOTS).map(|_| AtomicU64::new(0)).collect(),
            closing_shards: AtomicUsize::new(0),
            reclaimers: AtomicUsize::new(devices.len()),
            writing_owners: AtomicUsize::new(owner_count),
            changed: io::Signal::default(),
            devices: devices.into(),
        };
        store.publish();
        Arc::new(store)
    }
}

/// Looks at every medium before it changes any.
fn open_media(paths: &[PathBuf], settings: &StoreSettings) -> Result<Parts, Error> {
    let (mut planned, mut absent, mut total_bytes) = (Vec::<(Probe, Superblock)>::new(), Vec::new(), 0);
    let mut note = |path: &PathBuf, problem: Problem| {
        if !problem.is_failure() {
            return Err(problem.at(path));
        }
        absent.push((path.clone(), problem.to_string()));
        Ok(())
    };
    let identity =
        |file: &std::fs::Metadata| if file.is_file() { (file.dev(), file.ino()) } else { (file.rdev(), 0) };
    for path in paths {
        let mut plan = || {
            if path.metadata().is_ok_and(|this| {
                planned.iter().any(|(probe, _)| identity(&probe.metadata) == identity(&this))
            }) {
                return Err(Problem::NamedTwice);
            }
            let probe = Probe::new(path, Access::Write)?;
            let superblock = probe.plan(probe.contents()?, settings)?;
            total_bytes += superblock.layout.size_bytes.next_multiple_of(4096);
            if total_bytes > MAX_STORE_BYTES { Err(Problem::TooLarge) } else { Ok((probe, superblock)) }
        };
        match plan() {
            Ok(plan) => planned.push(plan),
            Err(problem) => note(path, problem)?,
        }
    }
    let mut media = Vec::new();
    for (probe, superblock) in planned {
        let path = probe.path.clone();
        match probe.into_medium(superblock, settings) {
            Ok(medium) => media.push(medium),
            Err(problem) => note(&path, problem)?,
        }
    }
    Ok(Parts { media, absent, entropy: Default::default() })
}

/// Tells every device who takes part in this run, and that its checkpoint is used up.
async fn enrol(devices: &[Device], secret: [u8; 16], run: u64, stamp_base: u64) {
    let members = || devices.iter().filter(|device| device.is_up());
    let roster: Vec<_> = members().map(|device| device.id).collect();
    let enrol = async |device: &Device| {
        let journal: Vec<_> =
            device.segments_in(State::Journal).map(|segment| device.segment(segment).generation()).collect();
        let change = |block: &mut Superblock| {
            *block = Superblock {
                secret,
                first_run: if block.is_unused() { run } else { block.first_run },
                run,
                journal_segments: journal.len() as u32,
                newest_journal: journal.iter().copied().max().unwrap_or(0),
                checkpoint: None,
                stamp_base,
                roster: roster.clone(),
                ..*block
            }
        };
        device.segments_in(State::Free).for_each(|segment| device.give_back(segment));
        device
            .opened_segments
            .store((device.layout.segment_count - device.free_count()).into(), Ordering::Relaxed);
        // A device that fails here is taken out by its journal task, like any other.
        device.update_superblock(change).await
    };
    join_all(members().map(enrol)).await;
}
