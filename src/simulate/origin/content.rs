//! Bodies of any size that cost no memory and no copy, and differ by path and by offset.
//!
//! A body is a run of blocks. Each is a window on one pool of noise, at a place chosen by hashing the path
//! and the block's number, so another object's bytes, or the right bytes at the wrong offset, do not match.

use std::hash::Hasher;
use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use siphasher::sip::SipHasher13;

use crate::policy::parts::scramble;

const BLOCK_BYTES: u64 = 256 * 1024;
const WINDOW_STARTS: u64 = 2 * 1024 * 1024;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    (1..=(WINDOW_STARTS + BLOCK_BYTES) / 8).flat_map(|word| scramble(word).to_le_bytes()).collect()
});

#[derive(Clone, Copy)]
pub(crate) struct Content {
    seed: u64,
}

impl Content {
    pub(crate) fn of(path: &str) -> Self {
        let mut hasher = SipHasher13::new();
        hasher.write(path.as_bytes());
        Self { seed: hasher.finish() }
    }

    pub(super) fn entity_tag(self) -> String {
        format!("\"{:016x}\"", self.seed)
    }

    pub(super) fn pieces(self, mut range: Range<u64>) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(move || {
            let (block, offset) = (range.start / BLOCK_BYTES, range.start % BLOCK_BYTES);
            let length = (range.end - range.start).min(BLOCK_BYTES - offset);
            let start = scramble(self.seed.wrapping_add(block)) % WINDOW_STARTS + offset;
            range.start += length;
            (length > 0).then(|| Bytes::from_static(&NOISE[start as usize..(start + length) as usize]))
        })
    }

    pub(crate) fn matches(self, offset: u64, mut bytes: &[u8]) -> bool {
        self.pieces(offset..offset + bytes.len() as u64)
            .all(|piece| bytes.split_off(..piece.len()) == Some(&piece[..]))
    }
}
