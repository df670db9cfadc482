//! The bytes of format 1, and nothing that does I/O. `docs/store-format.md` describes the same.
//!
//! Invariants:
//! - Numbers are little-endian and checksums are CRC-32C.
//! - Whatever lies in a segment is tied to the device's id and the segment's generation, so that leftovers
//!   of an earlier use are never taken for current.
//! - No decoder panics, whatever it is given.

pub(crate) mod journal;
pub(crate) mod layout;
pub(crate) mod record;
pub(crate) mod segment;
pub(crate) mod superblock;

use bytes::Bytes;
pub(crate) use crc_fast::crc32_iscsi as checksum;

use crate::io::AlignedBuf;

/// Every write starts and ends at a multiple of this, whatever the sector size.
pub(crate) const BLOCK_BYTES: u32 = 4096;

/// One use of one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tenancy {
    pub(crate) device_id: u64,
    pub(crate) generation: u64,
}

/// Ends `bytes` with the checksum of the rest, tied to a device.
fn seal(bytes: &mut [u8], device_id: u64) {
    if let Some((content, sum)) = bytes.split_last_chunk_mut() {
        *sum = (checksum(content) ^ device_id as u32).to_le_bytes();
    }
}

fn is_sealed(bytes: &[u8], device_id: u64) -> bool {
    bytes
        .split_last_chunk()
        .is_some_and(|(content, sum)| checksum(content) ^ device_id as u32 == u32::from_le_bytes(*sum))
}

/// `content` and then zeros, as whole blocks that O_DIRECT accepts.
pub(crate) fn in_blocks(content: &[u8]) -> Bytes {
    let mut blocks = AlignedBuf::zeroed(content.len().next_multiple_of(BLOCK_BYTES as usize));
    blocks[..content.len()].copy_from_slice(content);
    blocks.freeze()
}
