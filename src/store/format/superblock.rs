//! The block at each end of a device that says what it is.
//!
//! ```text
//!    0  "MILLPOND"          48  first run          88  stripe bytes (4)      120  checkpoint stamp
//!    8  format (4)          56  run                92  segment bytes (4)     128  stamp base
//!   12  roster length (4)   64  size in bytes      96  segment count (4)     136  roster: device ids
//!   16  secret (16)         72  first segment     100  journal segments (4)
//!   32  device id           80  serial            104  newest journal       4092  checksum (4)
//!   40  zero                                      112  checkpoint position
//! ```
//!
//! Every later format keeps the name, the format number and the checksum where they are.

use bytes::{Buf, BufMut, Bytes};

use super::layout::Layout;
use super::{BLOCK_BYTES, in_blocks, is_sealed, seal};
use crate::config::MAX_STORE_DEVICES;

pub(crate) const FORMAT: u32 = 1;
pub(crate) const MAGIC: &[u8; 8] = b"MILLPOND";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    /// Keys are hashed with it. All devices of a store have the same.
    pub(crate) secret: [u8; 16],
    /// Changes whenever the device is emptied.
    pub(crate) device_id: u64,
    /// The run in which the device joined the store. Runs are numbered by their start, in Unix seconds.
    pub(crate) first_run: u64,
    /// The last run that the device took part in. Zero if it was formatted and never used.
    pub(crate) run: u64,
    pub(crate) layout: Layout,
    /// Of two copies, the one with the higher serial is current.
    pub(crate) serial: u64,
    /// At least this many journal segments exist with a generation up to `newest_journal`.
    pub(crate) journal_segments: u32,
    pub(crate) newest_journal: u64,
    /// Set by a clean stop and cleared by the next start.
    pub(crate) checkpoint: Option<CheckpointStart>,
    /// Where the stamps of the last run began.
    pub(crate) stamp_base: u64,
    /// The devices that have seen every purge that this one has.
    pub(crate) roster: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CheckpointStart {
    pub(crate) position: u64,
    pub(crate) stamp: u64,
}

/// What the two ends of a device say.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Store(Superblock),
    LaterFormat(u32),
    /// It has our name on it and no sound superblock.
    Ruin,
    Nothing,
}

impl Superblock {
    pub(crate) fn unused(layout: Layout) -> Self {
        Self {
            secret: [0; 16],
            device_id: 0,
            first_run: 0,
            run: 0,
            layout,
            serial: 0,
            journal_segments: 0,
            newest_journal: 0,
            checkpoint: None,
            stamp_base: 0,
            roster: Vec::new(),
        }
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.run == 0
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut block = MAGIC.to_vec();
        block.put_u32_le(FORMAT);
        block.put_u32_le(self.roster.len() as u32);
        block.put_slice(&self.secret);
        let Layout { size_bytes, first_segment, segment_bytes, segment_count, stripe_bytes } = self.layout;
        for number in [self.device_id, 0, self.first_run, self.run, size_bytes, first_segment, self.serial] {
            block.put_u64_le(number);
        }
        for number in [stripe_bytes, segment_bytes, segment_count, self.journal_segments] {
            block.put_u32_le(number);
        }
        let (position, stamp) = self.checkpoint.map_or((0, 0), |start| (start.position, start.stamp));
        for number in [self.newest_journal, position, stamp, self.stamp_base].iter().chain(&self.roster) {
            block.put_u64_le(*number);
        }
        block.resize(BLOCK_BYTES as usize, 0);
        seal(&mut block, 0);
        in_blocks(&block)
    }

    pub(crate) fn decode(block: &[u8]) -> Option<Self> {
        if format_of(block) != Some(FORMAT) || !is_sealed(block, 0) {
            return None;
        }
        let mut rest = &block[12..];
        let roster_length = rest.get_u32_le() as usize;
        let secret = rest.get_u128_le().to_le_bytes();
        let [device_id, _, first_run, run, size_bytes, first_segment, serial] =
            [(); 7].map(|()| rest.get_u64_le());
        let [stripe_bytes, segment_bytes, segment_count, journal_segments] =
            [(); 4].map(|()| rest.get_u32_le());
        let [newest_journal, position, stamp, stamp_base] = [(); 4].map(|()| rest.get_u64_le());
        let layout = Layout { size_bytes, first_segment, segment_bytes, segment_count, stripe_bytes };
        (layout.is_sound() && roster_length <= MAX_STORE_DEVICES).then(|| Self {
            secret,
            device_id,
            first_run,
            run,
            layout,
            serial,
            journal_segments,
            newest_journal,
            checkpoint: (position != 0).then_some(CheckpointStart { position, stamp }),
            stamp_base,
            roster: (0..roster_length).map(|_| rest.get_u64_le()).collect(),
        })
    }
}

impl Found {
    pub(crate) fn in_copies(copies: [&[u8]; 2]) -> Self {
        let later = |block: &[u8]| format_of(block).filter(|format| *format > FORMAT);
        if let Some(format) = copies.into_iter().filter(|block| is_sealed(block, 0)).find_map(later) {
            return Self::LaterFormat(format);
        }
        match copies.into_iter().filter_map(Superblock::decode).max_by_key(|superblock| superblock.serial) {
            Some(superblock) => Self::Store(superblock),
            None if let Some(format) = copies.into_iter().find_map(later) => Self::LaterFormat(format),
            None if copies.into_iter().any(|block| format_of(block).is_some()) => Self::Ruin,
            None => Self::Nothing,
        }
    }
}

fn format_of(block: &[u8]) -> Option<u32> {
    (block.len() == BLOCK_BYTES as usize && block.starts_with(MAGIC)).then(|| (&block[8..]).get_u32_le())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(serial: u64) -> Superblock {
        Superblock {
            secret: *b"0123456789abcdef",
            device_id: 1,
            first_run: 2,
            run: 3,
            serial,
            journal_segments: 4,
            newest_journal: 5,
            checkpoint: Some(CheckpointStart { position: 6, stamp: 7 }),
            stamp_base: 8,
            roster: vec![1, 9],
            ..Superblock::unused(Layout::plan(1 << 30, 4096))
        }
    }

    #[test]
    fn the_newer_of_two_sound_copies_counts() {
        let (older, newer) = (sample(1).encode(), sample(2).encode());
        assert_eq!(Found::in_copies([&older, &newer]), Found::Store(sample(2)));
        let mut damaged = newer.to_vec();
        damaged[9] ^= 1;
        assert_eq!(Found::in_copies([&damaged, &older]), Found::Store(sample(1)));
    }

    #[test]
    fn one_sound_copy_of_a_later_format_is_enough_to_refuse() {
        let mut later = sample(1).encode().to_vec();
        later[8] = 2;
        seal(&mut later, 0);
        assert_eq!(Found::in_copies([&sample(2).encode(), &later]), Found::LaterFormat(2));
    }
}
