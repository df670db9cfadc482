//! The log-structured store. It knows records, not HTTP. `docs/store.md` explains it to operators.
//!
//! Invariants:
//! - A record is served only if its whole key, its place and its checksums are right.
//! - Each key has one owning shard, which alone changes its index entry. Any shard reads.
//! - A record leaves the index only with a tombstone in the journal of its own device, or after its
//!   segment has durably been marked free. So each device can say by itself which of its records count,
//!   and a purge of a key that the index lacks has only to wait for the journals.
//! - A device that missed a purge is off the roster of the others before that purge is acknowledged, and
//!   is emptied if it comes back.

mod backlog;
mod bans;
mod budget;
mod checkpoint;
mod device;
pub(crate) mod format;
mod gate;
mod geometry;
pub(crate) mod inspect;
mod journal;
mod listing;
mod log;
mod medium;
mod owner;
mod prospect;
mod queue;
mod reclaim;
mod recovery;
mod roster;
mod scrub;
mod segment;
mod shard;
#[cfg(test)]
pub(crate) mod simulation;
mod sizing;
mod start;
mod survey;

use std::hash::Hasher;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytes::Bytes;
use crossbeam_utils::CachePadded;
use siphasher::sip128::{Hasher128, SipHasher13};

use self::bans::Bans;
use self::device::Device;
pub(crate) use self::format::journal::Ban;
pub(crate) use self::format::record::Kind;
pub(crate) use self::medium::format_device;
pub(crate) use self::prospect::{foresee, foresee_all};
use self::segment::Segment;
use self::shard::Desk;
pub(crate) use self::shard::ShardStore;
use self::sizing::Reserve;
pub(crate) use self::sizing::memory_estimate;
use crate::config::StoreSettings;
use crate::index::{Fingerprint, Index, Key, Location, PARTITIONS};
use crate::io;
use crate::observe::catalog::store as metrics;
use crate::policy::Timings;

/// Keys that share one of these slots are taken for each other by [`Store::outdated`].
const REMOVAL_SLOTS: usize = 16 * 1024;

/// A moment in the life of the store. Stamps grow across shards and restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(pub(crate) u64);

pub(crate) struct NewRecord {
    pub(crate) key: Key,
    pub(crate) kind: Kind,
    /// Normalised and absolute, for bans to match.
    pub(crate) url: Bytes,
    pub(crate) service: Bytes,
    pub(crate) meta: Bytes,
    pub(crate) body: Bytes,
    /// Taken before the origin was asked.
    pub(crate) born: Stamp,
    pub(crate) timings: Timings,
    pub(crate) cost_percent: u16,
    /// Whether the filter and the policy may refuse it.
    pub(crate) filtered: bool,
    /// Answer only when no power cut can bring back an older record of the key.
    pub(crate) durable: bool,
}

/// A verified record. Its four pieces share one buffer, a sector or two longer than they are.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub(crate) url: Bytes,
    pub(crate) service: Bytes,
    pub(crate) meta: Bytes,
    pub(crate) body: Bytes,
    /// For [`Store::banned`]. It moves up as bans retire, so it does not identify a version.
    pub(crate) born: Stamp,
    pub(crate) latency_us: u32,
    pub(crate) location: Location,
}

/// After any answer but `Outdated`, an older record of the key is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Put {
    Stored,
    /// Not worth the write, by the filter, the policy or the write budget; or too long for a record.
    Refused,
    /// The disks are behind or gone.
    Shed,
    /// Purged since it was born.
    Outdated,
}

/// What all shards share.
pub(crate) struct Store {
    settings: StoreSettings,
    hasher: SipHasher13,
    index: Index,
    /// In the order of their addresses.
    devices: Box<[Device]>,
    /// A device was named and does not take part.
    misses_a_device: bool,
    /// One for each shard that owns keys. A small store has fewer owners than shards.
    desks: Box<[Desk]>,
    shard_count: usize,
    chunk_bytes: u32,
    bans: Bans,
    clock: CachePadded<AtomicU64>,
    /// The stamp of the last removal, by hash of the key.
    removals: Box<[AtomicU64]>,
    /// Shards that have begun to close.
    closing_shards: AtomicUsize,
    /// Devices whose reclaimer has not stopped.
    reclaimers: AtomicUsize,
    /// Owners that have not written their last record.
    writing_owners: AtomicUsize,
    /// There may be more room to write, or the stop has moved on.
    changed: io::Signal,
}

/// A location, spelt out.
#[derive(Clone, Copy)]
struct Spot<'s> {
    device: &'s Device,
    segment_number: u32,
    segment: &'s Segment,
    offset: u32,
}

impl Store {
    pub(crate) fn key(&self, pieces: &[&[u8]]) -> Key {
        let mut hasher = self.hasher;
        for piece in pieces {
            hasher.write(piece);
            hasher.write(&(piece.len() as u32).to_le_bytes());
        }
        Key(hasher.finish128().as_u128())
    }

    /// A power of two, at most 1 MiB. A record takes this much body and 80 KiB of URL and meta.
    pub(crate) fn chunk_bytes(&self) -> u32 {
        self.chunk_bytes
    }

    /// A stamp that was never given before.
    pub(crate) fn stamp(&self) -> Stamp {
        Stamp(self.clock.fetch_add(1, Ordering::SeqCst))
    }

    /// Whether `key` was removed after `since`. It errs towards yes, the more the older `since` is.
    pub(crate) fn outdated(&self, key: Key, since: Stamp) -> bool {
        self.removal_slot(key).load(Ordering::SeqCst) > since.0
    }

    /// Changes with every new ban.
    #[inline]
    pub(crate) fn ban_epoch(&self) -> u64 {
        self.bans.epoch()
    }

    /// Whether a copy kept outside the store must be dropped. One that is older than a retired ban must.
    pub(crate) fn banned(&self, url: &[u8], service: impl AsRef<[u8]>, born: Stamp) -> bool {
        born.0 < self.bans.epoch() && {
            let bans = self.bans.current();
            born.0 < bans.retired() || bans.cover(url, service.as_ref(), born.0)
        }
    }

    /// Where the record of `key` lies, by the index alone: a read may still find it banned or damaged.
    pub(crate) fn locate(&self, key: Key) -> Option<Location> {
        self.index.get(key.fingerprint()).filter(|&location| self.spot(location).device.is_up())
    }

    /// Starts to load what a look-up or a put of `key` will read.
    pub(crate) fn prefetch(&self, key: Key) {
        io::prefetch(self.removal_slot(key));
        self.index.prefetch(key.fingerprint());
    }

    fn removal_slot(&self, key: Key) -> &AtomicU64 {
        &self.removals[key.0 as usize % REMOVAL_SLOTS]
    }

    fn owner_of(&self, fingerprint: Fingerprint) -> usize {
        owner_of(fingerprint.partition(), self.desks.len())
    }

    fn spot(&self, location: Location) -> Spot<'_> {
        Spot::among(&self.devices, location)
    }

    fn is_closing(&self) -> bool {
        self.closing_shards.load(Ordering::SeqCst) == self.shard_count
    }

    fn owner_capacity_bytes(&self) -> u64 {
        sizing::owner_capacity_bytes(&self.devices, self.desks.len())
    }

    fn reserve(&self, device: &Device) -> Reserve {
        Reserve::of(&device.layout, self.desks.len())
    }

    /// The free segments that reclaim keeps on a device.
    fn free_target(&self, device: &Device) -> u32 {
        let desks = self.desks.iter().skip(device.number).step_by(self.devices.len());
        self.reserve(device).target(device, desks.map(|desk| desk.policy_bytes.load(Ordering::Relaxed)).sum())
    }

    /// Whether a new record can be written without evicting any.
    fn has_free_space(&self) -> bool {
        self.devices.iter().filter(|device| device.is_up()).any(|device| {
            device.live_bytes.load(Ordering::Relaxed) < device.layout.capacity_bytes() / 2
                || device.free_count() > self.free_target(device)
        })
    }

    fn publish(&self) {
        metrics::INDEX_BYTES.set(self.index.memory_bytes() as f64);
        metrics::BANS.set(self.bans.current().len() as f64);
        for device in &self.devices {
            metrics::DEVICE_UP.set(device.label, f64::from(device.is_up()));
            metrics::DEVICE_CAPACITY_BYTES.set(device.label, device.layout.capacity_bytes() as f64);
            metrics::DEVICE_USED_BYTES.set(device.label, device.live_bytes.load(Ordering::Relaxed) as f64);
        }
    }

    /// Returns when every tombstone and ban logged so far would survive a power cut.
    async fn commit(&self) -> io::Result<()> {
        loop {
            let members = || self.devices.iter().filter(|device| !device.is_out());
            let member_count = members().count();
            members().for_each(|device| _ = device.journal.hurry());
            for device in members() {
                device.committed().await?;
            }
            // A device that went out meanwhile has left its expulsion in the journals of the others.
            if members().count() < member_count {
                continue;
            }
            let none_can_return = !self.misses_a_device && self.devices.iter().all(Device::is_fenced);
            return match member_count > 0 || none_can_return {
                true => Ok(()),
                false => Err(io::Error::other("no device of the store is in service to record it")),
            };
        }
    }
}

impl<'s> Spot<'s> {
    fn among(devices: &'s [Device], location: Location) -> Self {
        let device = &devices[devices.partition_point(|device| device.base <= location.address()) - 1];
        let (segment_number, offset) = device.layout.segment_and_offset(location.address() - device.base);
        Self { device, segment_number, segment: device.segment(segment_number), offset }
    }

    /// Adds the record here to what is live, or with a negative sign takes it away.
    fn count(self, location: Location, sign: i32) {
        let bytes = location.bytes() as i32 * sign;
        self.segment.live_bytes.fetch_add(bytes as u32, Ordering::SeqCst);
        self.device.live_bytes.fetch_add(i64::from(bytes) as u64, Ordering::Relaxed);
        self.device.live_records.fetch_add(i64::from(sign) as u64, Ordering::Relaxed);
    }
}

fn owner_of(partition: usize, owner_count: usize) -> usize {
    partition * owner_count / PARTITIONS
}

fn closed() -> io::Error {
    io::Error::other("the store is closed")
}
