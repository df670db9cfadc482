//! How a device is divided.
//!
//! ```text
//! | superblock | zeros | segment 0 | segment 1 | … | unused | superblock |
//! 0            4 KiB   first_segment                        size − 4 KiB
//! ```

use super::BLOCK_BYTES;

/// The front of a device, where file systems keep their own superblocks.
pub(crate) const FRONT_BYTES: u64 = 128 << 10;
/// Fewer leave reclaim no room to work.
pub(crate) const MIN_SEGMENTS: u32 = 12;
const MAX_SEGMENTS: u64 = 1 << 20;
const MAX_SEGMENT_BYTES: u32 = 1 << 30;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) size_bytes: u64,
    pub(crate) first_segment: u64,
    pub(crate) segment_bytes: u32,
    pub(crate) segment_count: u32,
    /// Divides `first_segment` and `segment_bytes`.
    pub(crate) stripe_bytes: u32,
}

impl Layout {
    /// Segments are small enough that the few in reserve cost little, and large enough that a big disk has
    /// few to visit after a crash. Each is a power of two and a little more, so that chunks with their
    /// headers fill it.
    pub(crate) fn plan(size_bytes: u64, stripe_bytes: u32) -> Self {
        let wanted = (size_bytes / 128).clamp(MIB / 4, 16 * MIB).max(size_bytes / 4096).min(256 * MIB);
        let round = 1 << wanted.ilog2();
        let segment_bytes = u32::next_multiple_of(round + (round / 128).max(16 << 10), stripe_bytes);
        let first_segment = FRONT_BYTES.next_multiple_of(stripe_bytes.into());
        Self { size_bytes, first_segment, segment_bytes, segment_count: 0, stripe_bytes }.resized(size_bytes)
    }

    /// The same segments, and as many of them as fit.
    pub(crate) fn resized(self, size_bytes: u64) -> Self {
        let room = back_superblock(size_bytes).saturating_sub(self.first_segment);
        let segment_count = (room / u64::from(self.segment_bytes)).min(MAX_SEGMENTS) as u32;
        Self { size_bytes, segment_count, ..self }
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.stripe_bytes.is_multiple_of(BLOCK_BYTES)
            && (4 * BLOCK_BYTES..=MAX_SEGMENT_BYTES).contains(&self.segment_bytes)
            && self.segment_bytes.is_multiple_of(self.stripe_bytes)
            && self.first_segment >= BLOCK_BYTES.into()
            && self.first_segment.is_multiple_of(self.stripe_bytes.into())
            && self.segment_count >= MIN_SEGMENTS
            && *self == self.resized(self.size_bytes)
    }

    pub(crate) fn capacity_bytes(&self) -> u64 {
        u64::from(self.segment_count) * u64::from(self.segment_bytes)
    }

    /// The position on the device of an offset in a segment.
    pub(crate) fn position(&self, segment: u32, offset: u32) -> u64 {
        self.first_segment + u64::from(segment) * u64::from(self.segment_bytes) + u64::from(offset)
    }

    /// The inverse of `position`.
    pub(crate) fn segment_and_offset(&self, position: u64) -> (u32, u32) {
        let (past_first, segment_bytes) = (position - self.first_segment, u64::from(self.segment_bytes));
        ((past_first / segment_bytes) as u32, (past_first % segment_bytes) as u32)
    }

    /// The offset of a segment's last block.
    pub(crate) fn last_block(&self) -> u32 {
        self.segment_bytes - BLOCK_BYTES
    }
}

/// The position of the second superblock: the last whole block.
pub(crate) fn back_superblock(size_bytes: u64) -> u64 {
    (size_bytes / u64::from(BLOCK_BYTES)).saturating_sub(1) * u64::from(BLOCK_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_and_stripe_gives_aligned_segments_that_use_nearly_all_of_it() {
        for size_bytes in [16 * MIB, 213_000_000, 1 << 30, 4_000_000_000_000, 256 << 40] {
            for stripe_bytes in [4096, 192 << 10] {
                let layout = Layout::plan(size_bytes, stripe_bytes);
                assert!(layout.is_sound(), "{layout:?}");
                assert!(layout.capacity_bytes() > size_bytes / 100 * 95, "{layout:?}");
                assert!(layout.position(layout.segment_count, 0) <= back_superblock(size_bytes));
            }
        }
    }
}
