//! The numbers that follow from the size of the devices and the number of shards.

use std::sync::atomic::Ordering;

use super::checkpoint;
use super::device::{Device, Need};
use super::format::BLOCK_BYTES;
use super::format::layout::Layout;
use crate::config::StoreSettings;
use crate::index::PARTITIONS;

/// An owner keeps up to two segments open, so it needs many more to its name.
const SEGMENTS_PER_OWNER: u32 = 32;
/// Index, policy history and filter sketch together, with the default policy.
const RAM_PER_RECORD_BYTES: u64 = 24;
const MAX_CHUNK_BYTES: u32 = 1 << 20;
const MIB: u64 = 1 << 20;

/// How many segments of a device are kept free.
#[derive(Clone, Copy)]
pub(super) struct Reserve {
    /// The segments that reclaim frees with one flush.
    pub(super) batch: u32,
    for_rewrites: u32,
    for_bursts: u32,
}

impl Reserve {
    pub(super) fn of(layout: &Layout, owner_count: usize) -> Self {
        let owners = (owner_count as u32).min(layout.segment_count / SEGMENTS_PER_OWNER);
        let batch = (layout.segment_count / 96).clamp(1, 4);
        Self {
            batch,
            for_rewrites: batch.div_ceil(2).max(owners / 4),
            for_bursts: batch + owners.div_ceil(2),
        }
    }

    /// The journal can always have the last segment, and reclaim needs none to free one.
    pub(super) fn left_by(self, need: Need) -> u32 {
        match need {
            Need::Journal => 0,
            Need::Rewrites => 1,
            Need::NewRecords => 1 + self.for_rewrites,
        }
    }

    fn segments(self) -> u32 {
        self.left_by(Need::NewRecords) + self.for_bursts
    }

    /// The free segments that reclaim aims for. They also take the checkpoint of a clean stop.
    pub(super) fn target(self, device: &Device, policy_bytes: u64) -> u32 {
        let policy_bytes = policy_bytes.min(device.layout.capacity_bytes() / 32);
        let records = device.live_records.load(Ordering::Relaxed);
        self.segments().max(checkpoint::segments_for(&device.layout, records, policy_bytes))
    }
}

pub(super) fn owner_count<'l>(layouts: impl Iterator<Item = &'l Layout>, shard_count: usize) -> usize {
    let segments: u32 = layouts.map(|layout| layout.segment_count).sum();
    ((segments / SEGMENTS_PER_OWNER) as usize).clamp(1, shard_count.min(PARTITIONS))
}

/// One owner's share of what the devices in service hold when full, less the ends of segments.
pub(super) fn owner_capacity_bytes(devices: &[Device], owner_count: usize) -> u64 {
    let usable_bytes = |Device { layout, .. }: &Device| {
        let segments = layout.segment_count - Reserve::of(layout, owner_count).segments();
        u64::from(segments) * u64::from(layout.segment_bytes) / 100 * 97
    };
    devices.iter().filter(|device| device.is_up()).map(usable_bytes).sum::<u64>() / owner_count as u64
}

/// Chunks are small beside the smallest segment, so that little is lost where the last does not fit.
pub(super) fn chunk_bytes<'l>(layouts: impl Iterator<Item = &'l Layout>, wish: Option<u32>) -> u32 {
    let segment_bytes = layouts.map(|layout| layout.segment_bytes).min().unwrap_or(u32::MAX);
    let bytes = wish.unwrap_or((segment_bytes / 8).max(64 << 10)).min(segment_bytes / 4).min(MAX_CHUNK_BYTES);
    1 << bytes.ilog2()
}

/// What one owner may have waiting for one device.
pub(super) fn backlog_bytes(owner_count: usize, device_count: usize) -> u64 {
    (48 * MIB / (owner_count * device_count.max(1)) as u64).max(4 * MIB)
}

pub(super) fn max_records(settings: &StoreSettings) -> u64 {
    settings.max_records.unwrap_or_else(|| {
        let system = rustix::system::sysinfo();
        let machine_bytes = (system.totalram as u64).saturating_mul(system.mem_unit.into());
        let group_limit = std::fs::read_to_string("/sys/fs/cgroup/memory.max").unwrap_or_default();
        machine_bytes.min(group_limit.trim().parse().unwrap_or(u64::MAX)) / 4 / RAM_PER_RECORD_BYTES
    })
}

/// The RAM that a store takes.
pub(crate) struct Memory {
    /// Index, policy and filter, once the store is full.
    pub(crate) index_bytes: u64,
    /// Write buffers, while every disk is behind.
    pub(crate) buffer_bytes: u64,
}

pub(crate) fn memory_estimate(
    settings: &StoreSettings,
    device_bytes: &[u64],
    shard_count: usize,
    mean_record_bytes: u64,
) -> Memory {
    let stripe_bytes = settings.stripe_bytes.unwrap_or(BLOCK_BYTES);
    let layouts: Vec<_> = device_bytes.iter().map(|&bytes| Layout::plan(bytes, stripe_bytes)).collect();
    let owners = owner_count(layouts.iter(), shard_count);
    let records = layouts.iter().map(Layout::capacity_bytes).sum::<u64>() / mean_record_bytes.max(1);
    let queued_bytes = backlog_bytes(owners, layouts.len()) * layouts.len() as u64;
    Memory {
        index_bytes: records.min(max_records(settings)) * RAM_PER_RECORD_BYTES + owners as u64 * MIB,
        buffer_bytes: (shard_count * super::backlog::limit_bytes(shard_count)) as u64
            + owners as u64 * (queued_bytes + 2 * MIB.max(2 * u64::from(stripe_bytes))),
    }
}
