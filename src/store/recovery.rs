//! Builds the index at a start: from a device's checkpoint after a clean stop, and otherwise from the
//! summaries of its segments, less its tombstones.
//!
//! Whatever is left out of the index here is also made unreachable on the device, by a tombstone or a free
//! segment. Otherwise a purge would find nothing to remove, and a later start could find the record.

use std::sync::atomic::Ordering;

use futures_util::future::{join, join_all};

use super::bans::BanList;
use super::checkpoint::Checkpoint;
use super::device::Device;
use super::format::journal::{self, Tombstone};
use super::format::record;
use super::format::segment::{Listed, encode_trailer};
use super::owner::{indexed, object};
use super::segment::State;
use super::survey::{Survey, ban_list};
use super::{Kind, Spot, listing, owner_of, sizing};
use crate::config::PolicySettings;
use crate::index::{Entry, Fingerprint, Index, Location};
use crate::policy::{self, Mark, Policy};

const SUMMARIES_AT_ONCE: usize = 4;

pub(super) struct Recovered {
    pub(super) index: Index,
    /// For each owner, with the number of its records.
    pub(super) policies: Vec<(Box<dyn Policy>, u64)>,
    pub(super) bans: BanList,
    pub(super) objects: u64,
    pub(super) last_stamp: u64,
}

pub(super) async fn recover(devices: &[Device], settings: &PolicySettings, owner_count: usize) -> Recovered {
    let mut trusts_checkpoint = vec![true; devices.len()];
    loop {
        let surveys =
            join_all(devices.iter().map(|device| prepare(device, trusts_checkpoint[device.number]))).await;
        match Loader::load(devices, surveys, settings, owner_count).await {
            Ok(recovered) => return recovered,
            Err(device) => trusts_checkpoint[device.number] = false,
        }
    }
}

/// Surveys a device and frees what the survey has found doubtful.
async fn prepare(device: &Device, trusts_checkpoint: bool) -> Survey<'_> {
    let mut survey = Survey::take(device, trusts_checkpoint).await;
    if device.superblock().checkpoint.is_some() && survey.checkpoint.is_none() {
        tracing::warn!("{}: its checkpoint is damaged, so the summaries are read", device.path.display());
    }
    if survey.has_lost_journal && device.is_up() {
        tracing::error!(
            "{}: both copies of its journal are damaged, so it starts empty",
            device.path.display()
        );
        let in_use = device.segments().filter(|(_, segment)| segment.state() != State::Free);
        let doubtful = in_use.map(|(number, _)| number).chain(survey.doubtful).collect();
        survey = Survey { doubtful, last_stamp: survey.last_stamp, ..Default::default() };
    }
    free(device, &survey.doubtful).await;
    survey
}

/// A device that cannot is taken out.
async fn free(device: &Device, segments: &[u32]) {
    if !segments.is_empty() && device.is_up() && device.mark_freed(segments).await.is_ok() {
        segments.iter().for_each(|&segment| device.segment(segment).set(State::Free, 0));
    }
}

struct Loader<'d> {
    devices: &'d [Device],
    recovered: Recovered,
}

impl<'d> Loader<'d> {
    /// Fails with the device whose checkpoint turned out to be damaged.
    async fn load(
        devices: &'d [Device],
        mut surveys: Vec<Survey<'d>>,
        settings: &PolicySettings,
        owner_count: usize,
    ) -> Result<Recovered, &'d Device> {
        let capacity_bytes = sizing::owner_capacity_bytes(devices, owner_count);
        let restored = restore_policies(&mut surveys, settings, capacity_bytes, owner_count);
        let keeps_marks = restored.is_some();
        let policies = restored
            .unwrap_or_else(|| (0..owner_count).map(|_| policy::build(settings, capacity_bytes)).collect());
        let records =
            surveys.iter().map(|survey| survey.records.saturating_sub(survey.tombstones.len() as u64)).sum();
        let bans = ban_list(&surveys);
        let recovered = Recovered {
            index: Index::with_capacity(records),
            policies: policies.into_iter().map(|policy| (policy, 0)).collect(),
            objects: 0,
            last_stamp: surveys.iter().map(|survey| survey.last_stamp).fold(bans.newest(), u64::max),
            bans,
        };
        let mut loader = Self { devices, recovered };

        let mut unlisted = Vec::new();
        for (device, survey) in devices.iter().zip(&mut surveys).filter(|(device, _)| device.is_up()) {
            match survey.checkpoint.take() {
                Some(checkpoint) => loader.load_checkpoint(checkpoint, keeps_marks).await.ok_or(device)?,
                None => unlisted.extend(
                    device
                        .segments()
                        .filter(|(_, segment)| segment.holds_records())
                        .map(|(number, _)| (device, number)),
                ),
            }
        }
        // Oldest first, as the policies want it.
        unlisted.sort_by_key(|(device, segment)| device.segment(*segment).generation());
        for batch in unlisted.chunks(SUMMARIES_AT_ONCE) {
            let listings =
                join_all(batch.iter().map(|&(device, segment)| list_and_seal(device, segment))).await;
            for (&(device, segment), listing) in batch.iter().zip(listings) {
                loader.load_segment(device, segment, &listing, &surveys[device.number]).await;
            }
        }
        Ok(loader.recovered)
    }

    async fn load_checkpoint(&mut self, mut checkpoint: Checkpoint<'_>, keeps_marks: bool) -> Option<()> {
        while checkpoint.records > 0 {
            for (fingerprint, mut entry) in checkpoint.next_entries().await? {
                if !keeps_marks {
                    entry.mark =
                        self.policy(fingerprint).adopt(&indexed(fingerprint, entry), Mark(entry.mark)).0;
                }
                self.add(fingerprint, entry).await;
            }
        }
        Some(())
    }

    async fn load_segment(&mut self, device: &Device, segment: u32, listing: &[Listed], survey: &Survey<'_>) {
        let generation = device.segment(segment).generation();
        for listed in listing.iter().filter(|listed| survey.is_live(generation, listed)) {
            let (fingerprint, location) =
                (listed.fingerprint(), device.location(segment, listed.offset, listed.record_bytes));
            let object = object(fingerprint, location.bytes(), listed.latency_us, listed.cost_percent);
            let mark = self.policy(fingerprint).adopt(&object, Mark::EVICTED).0;
            self.add(fingerprint, Entry { location, mark, is_object: listed.kind == Kind::Object }).await;
        }
    }

    async fn add(&mut self, fingerprint: Fingerprint, entry: Entry) {
        self.count(fingerprint, entry, 1);
        if let Some(rival) = self.recovered.index.insert(fingerprint, entry) {
            Box::pin(self.settle(fingerprint, [rival, entry])).await;
        }
    }

    /// Two records of one key are a rewrite and its original, or a replacement whose tombstone was not yet
    /// durable. The one born later stays, unless the crash has torn it.
    async fn settle(&mut self, fingerprint: Fingerprint, entries: [Entry; 2]) {
        let (first, second) = join(self.born(entries[0].location), self.born(entries[1].location)).await;
        let [loser, winner] = if first > second { [entries[1], entries[0]] } else { entries };
        self.recovered.index.insert(fingerprint, winner);
        self.count(fingerprint, loser, -1);
        self.policy(fingerprint).remove(&indexed(fingerprint, loser), Mark(loser.mark));
        let Spot { device, segment, offset, .. } = Spot::among(self.devices, loser.location);
        device.journal.log(journal::Entry::Tombstone(Tombstone { generation: segment.generation(), offset }));
    }

    async fn born(&self, location: Location) -> Option<u64> {
        let Spot { device, segment_number, offset, .. } = Spot::among(self.devices, location);
        let bytes = device.read_in(segment_number, offset, location.bytes()).await.ok()?;
        Some(record::decode(&bytes, device.tenancy(segment_number), offset)?.0.born)
    }

    fn count(&mut self, fingerprint: Fingerprint, entry: Entry, sign: i32) {
        Spot::among(self.devices, entry.location).count(entry.location, sign);
        let Recovered { policies, objects, .. } = &mut self.recovered;
        let owner = owner_of(fingerprint.partition(), policies.len());
        policies[owner].1 = policies[owner].1.wrapping_add_signed(sign.into());
        *objects = objects.wrapping_add_signed(i64::from(sign) * i64::from(entry.is_object));
    }

    fn policy(&mut self, fingerprint: Fingerprint) -> &mut dyn Policy {
        let owner = owner_of(fingerprint.partition(), self.recovered.policies.len());
        &mut *self.recovered.policies[owner].0
    }
}

/// The policies as the stop left them, if every device, every owner and the settings are as they were.
fn restore_policies(
    surveys: &mut [Survey<'_>],
    settings: &PolicySettings,
    capacity_bytes: u64,
    owner_count: usize,
) -> Option<Vec<Box<dyn Policy>>> {
    let mut saved: Vec<_> = surveys
        .iter_mut()
        .flat_map(|survey| &mut survey.checkpoint)
        .flat_map(|checkpoint| std::mem::take(&mut checkpoint.policies))
        .collect();
    let stops = || surveys.iter().flat_map(|survey| &survey.checkpoint).map(|checkpoint| checkpoint.stop);
    let stop = stops().next()?;
    let is_whole = stops().all(|other| other == stop)
        && (stop.devices as usize, stop.owners as usize, saved.len())
            == (stops().count(), owner_count, owner_count);
    saved.sort_by_key(|(owner, _)| *owner);
    let restore = |(_, state): (u32, bytes::Bytes)| {
        policy::restore(settings, capacity_bytes, &zstd::decode_all(&state[..]).ok()?)
    };
    is_whole.then(|| saved.into_iter().map(restore).collect())?
}

/// The records of a segment. One without a sound summary is searched, and gets one.
async fn list_and_seal(device: &Device, number: u32) -> Vec<Listed> {
    let segment = device.segment(number);
    segment.vetted.store(0, Ordering::SeqCst);
    segment.set(State::Sealed, segment.generation());
    if !device.is_up() {
        return Vec::new();
    }
    if let Some(listing) = listing::summary(device, number).await {
        return listing;
    }
    let Ok(listing) = listing::scan(device, number).await else {
        free(device, &[number]).await;
        return Vec::new();
    };
    let trailer = encode_trailer(&listing, device.tenancy(number));
    let start = device.layout.segment_bytes.saturating_sub(trailer.len() as u32);
    if listing.last().is_none_or(|last| last.end() <= start) {
        // The superblock's flush covers it, and a failure takes the device out.
        let _ = device.write(device.layout.position(number, start), trailer).await;
    }
    listing
}
