//! Harm done to the disks, and which losses it excuses.
//!
//! The store keeps two of everything but records, so a segment, or the pair of superblocks, is harmed at
//! most once. A flipped bit excuses the loss of the one record that it is in.

use std::collections::HashSet;

use super::rig::Bay;
use crate::index::Fingerprint;
use crate::store::format::layout::back_superblock;
use crate::store::format::segment::{LABEL_BYTES, Label, Listed, Role};
use crate::store::format::superblock::Superblock;
use crate::store::format::{BLOCK_BYTES, Tenancy};
use crate::store::listing;

/// The generator polynomial of CRC-32C: a change that the checksum cannot see.
const INVISIBLE_CHANGE: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];

#[derive(Default)]
pub(super) struct Damage {
    /// By bay. `None` stands for the superblocks.
    harmed: HashSet<(usize, Option<u32>)>,
    /// Segments that have lost a write or a whole block, and so any of their records.
    pub(super) ruined: HashSet<(usize, u32)>,
    /// Flips are of a kind that gets past a checksum, as if there were none.
    pub(super) defeats_checksums: bool,
}

impl Damage {
    /// Returns the record that a flip has hit.
    pub(super) fn strike(&mut self, bays: &[Bay], random: &mut fastrand::Rng) -> Option<Fingerprint> {
        let number = random.usize(..bays.len());
        let (bay, layout) = (&bays[number], &bays[number].layout);
        let segment = random.u32(..layout.segment_count);
        let block = layout.position(segment, random.u32(..layout.segment_bytes / BLOCK_BYTES) * BLOCK_BYTES);
        match random.u32(..10) {
            0 => self.flip_superblock(number, bay, random),
            _ if !is_at_rest(bay, segment) || !self.harmed.insert((number, Some(segment))) => {}
            1 | 2 => {
                self.ruined.insert((number, segment));
                bay.disk
                    .state()
                    .faults
                    .lost_writes
                    .push(layout.position(segment, 0)..layout.position(segment + 1, 0));
            }
            3 => {
                self.ruined.insert((number, segment));
                bay.disk.state().alter(block, BLOCK_BYTES as usize, |bytes| bytes.fill(0));
            }
            _ => return self.flip(bay, segment, random),
        }
        None
    }

    fn flip(&self, bay: &Bay, segment: u32, random: &mut fastrand::Rng) -> Option<Fingerprint> {
        let segment_bytes = bay.layout.segment_bytes;
        // Labels, summaries and the first cells of a journal are small, and get more than their share.
        let offset = match random.u32(..8) {
            0 => random.u32(..2 * LABEL_BYTES),
            1 => segment_bytes - 1 - random.u32(..2 * LABEL_BYTES),
            2 => BLOCK_BYTES + random.u32(..LABEL_BYTES),
            _ => random.u32(..segment_bytes),
        };
        let bit = [1 << random.u32(..8)];
        let change = if self.defeats_checksums { &INVISIBLE_CHANGE[..] } else { &bit };
        let hit = records_in(bay, segment)
            .into_iter()
            .find(|listed| (listed.offset..listed.end()).contains(&offset));
        let flip = |bytes: &mut [u8]| bytes.iter_mut().zip(change).for_each(|(byte, bits)| *byte ^= bits);
        bay.disk.state().alter(bay.layout.position(segment, offset), change.len(), flip);
        hit.map(|listed| listed.fingerprint())
    }

    fn flip_superblock(&mut self, number: usize, bay: &Bay, random: &mut fastrand::Rng) {
        let positions = [0, back_superblock(bay.layout.size_bytes)];
        let mut state = bay.disk.state();
        let copies = positions
            .map(|position| Superblock::decode(&state.bytes()[position as usize..][..BLOCK_BYTES as usize]));
        // The second copy is written last, so it is never the only sound one when a write is torn.
        if copies[0].is_some()
            && copies[0] == copies[1]
            && state.unflushed().count() == 0
            && self.harmed.insert((number, None))
        {
            state.alter(positions[0] + random.u64(..200), 1, |bytes| bytes[0] ^= 4);
        }
    }
}

/// Damage to a segment with writes under way could meet a torn write in the other copy.
fn is_at_rest(bay: &Bay, segment: u32) -> bool {
    let range = bay.layout.position(segment, 0)..bay.layout.position(segment + 1, 0);
    !bay.disk.state().unflushed().any(|(position, _)| range.contains(&position))
}

fn records_in(bay: &Bay, segment: u32) -> Vec<Listed> {
    let (device_id, mut listing) =
        (bay.superblock().map_or(0, |superblock| superblock.device_id), Vec::new());
    let state = bay.disk.state();
    let bytes =
        &state.bytes()[bay.layout.position(segment, 0) as usize..][..bay.layout.segment_bytes as usize];
    if let Some(label) = Label::current([Label::at_start(bytes, device_id), Label::at_end(bytes, device_id)])
    {
        listing::search(bytes, 0, bay.layout.segment_bytes, label.tenancy, &mut listing);
    }
    listing
}

/// Whether reclaim has begun to mark a segment free, so that what is left in it counts as evicted.
pub(super) fn is_being_freed(bay: &Bay, segment: u32, tenancy: Tenancy) -> bool {
    let (state, freed) = (bay.disk.state(), Label { tenancy, role: Role::Freed }.encode());
    let ends = [0, bay.layout.last_block()].map(|offset| bay.layout.position(segment, offset));
    ends.iter().any(|&position| state.bytes()[position as usize..].starts_with(&freed))
        || state.unflushed().any(|(_, bytes)| bytes.starts_with(&freed))
}
