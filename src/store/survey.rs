//! What a device's checkpoint or labels, and its journal, say about it. A survey writes nothing.

use futures_util::future::{join, join_all};
use hashbrown::HashSet;

use super::bans::BanList;
use super::checkpoint::Checkpoint;
use super::device::Device;
use super::format::BLOCK_BYTES;
use super::format::journal::{Entry, Tombstone};
use super::format::segment::{Label, Listed, Role};
use super::journal;
use super::segment::State;

const READS_AT_ONCE: usize = 24;

#[derive(Default)]
pub(super) struct Survey<'d> {
    pub(super) checkpoint: Option<Checkpoint<'d>>,
    /// Left empty if there is a checkpoint, which has them applied.
    pub(super) tombstones: HashSet<Tombstone>,
    /// Bans and their retirements.
    pub(super) bans: Vec<Entry>,
    /// Something that was acknowledged may be missing from the journal.
    pub(super) has_lost_journal: bool,
    /// Segments that hold nothing now, but whose labels might tell another story next time.
    pub(super) doubtful: Vec<u32>,
    /// Roughly.
    pub(super) records: u64,
    pub(super) last_stamp: u64,
}

impl<'d> Survey<'d> {
    /// Also sets the state of every segment.
    pub(super) async fn take(device: &'d Device, uses_checkpoint: bool) -> Self {
        let (superblock, mut survey) = (device.superblock(), Self::default());
        device.clear();
        if superblock.is_unused() {
            return survey;
        }
        if let Some(start) = superblock.checkpoint {
            survey.checkpoint = if uses_checkpoint { Checkpoint::open(device, start).await } else { None };
            survey.last_stamp = start.stamp;
        }
        match &survey.checkpoint {
            Some(checkpoint) => survey.records = checkpoint.records,
            None => survey.read_labels(device).await,
        }
        let sound_segments = survey.read_journal(device, superblock.newest_journal).await;
        survey.has_lost_journal |= sound_segments < superblock.journal_segments;
        survey
    }

    /// Whether a record of a segment of this generation has no tombstone.
    pub(super) fn is_live(&self, generation: u64, listed: &Listed) -> bool {
        !self.tombstones.contains(&Tombstone { generation, offset: listed.offset })
    }

    async fn read_labels(&mut self, device: &Device) {
        let read = |segment, offset| device.read_in(segment, offset, BLOCK_BYTES);
        let read_both = |&segment: &u32| join(read(segment, 0), read(segment, device.layout.last_block()));
        let numbers: Vec<_> = (0..device.layout.segment_count).collect();
        for batch in numbers.chunks(READS_AT_ONCE).take_while(|_| device.is_up()) {
            for (&number, (first, last)) in batch.iter().zip(join_all(batch.iter().map(read_both)).await) {
                let is_readable = first.is_ok() && last.is_ok();
                let labels = [
                    first.ok().and_then(|block| Label::at_start(&block, device.id)),
                    last.ok().and_then(|block| Label::at_end(&block, device.id)),
                ];
                if let Some(Label { tenancy, role }) = Label::current(labels) {
                    device.segment(number).set(state_for(role), tenancy.generation);
                    self.last_stamp = self.last_stamp.max(tenancy.generation);
                    if let Role::Sealed { entries, .. } = role {
                        self.records += u64::from(entries);
                    }
                }
                if device.segment(number).state() == State::Free && (!is_readable || labels[0] != labels[1]) {
                    self.doubtful.push(number);
                }
            }
        }
    }

    /// Returns the number of sound journal segments with a generation up to `newest`.
    async fn read_journal(&mut self, device: &Device, newest: u64) -> u32 {
        let mut count = 0;
        for segment in device.segments_in(State::Journal) {
            let decoder = journal::read(device, segment).await;
            self.has_lost_journal |= decoder.has_lost_cells;
            if decoder.is_blank() {
                self.doubtful.push(segment);
            } else if device.segment(segment).generation() <= newest {
                count += 1;
            }
            for entry in decoder.entries {
                match entry {
                    Entry::Tombstone(_) if self.checkpoint.is_some() => {}
                    Entry::Tombstone(tombstone) => _ = self.tombstones.insert(tombstone),
                    ban => self.bans.push(ban),
                }
            }
        }
        count
    }
}

fn state_for(role: Role) -> State {
    match role {
        Role::Open => State::Open,
        Role::Sealed { .. } => State::Sealed,
        Role::Journal => State::Journal,
        Role::Freed => State::Free,
    }
}

/// The bans of all the devices that have not retired.
pub(super) fn ban_list(surveys: &[Survey<'_>]) -> BanList {
    let (mut list, mut retired) = (BanList::default(), 0);
    for entry in surveys.iter().flat_map(|survey| &survey.bans) {
        match entry {
            Entry::Ban { ban, stamp } => list.insert(ban, *stamp),
            Entry::BansRetired { stamp } => retired = retired.max(*stamp),
            Entry::Tombstone(_) => {}
        }
    }
    list.retire_up_to(retired);
    list
}
