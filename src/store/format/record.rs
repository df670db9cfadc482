//! A record: a header, then URL, service, meta and body, then zeros up to a multiple of 128 bytes.
//!
//! ```text
//!  0  key (16)       32  offset in segment (4)   48  latency in µs (4)   56  payload checksum (4)
//! 16  generation     36  URL bytes (3)           52  cost percent (2)    60  header checksum (4)
//! 24  born           39  service bytes (1)       54  kind (1)
//!                    40  meta bytes (4)          55  zero
//!                    44  body bytes (4)
//! ```

use bytes::{Buf, BufMut};
use crc_fast::{CrcAlgorithm, Digest};

use super::{Tenancy, checksum, is_sealed, seal};
use crate::index::{Key, MAX_RECORD_BYTES, UNIT_BYTES};

pub(crate) const HEADER_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// What a URL is looked up as. These are the objects that the metrics count.
    Object = 1,
    /// A chunk, or anything else that is reached through an object.
    Part = 2,
}

impl Kind {
    pub(super) fn decode(byte: u8) -> Option<Self> {
        [Self::Object, Self::Part].into_iter().find(|kind| *kind as u8 == byte)
    }
}

/// URL, service, meta and body.
pub(crate) type Payload<'a> = [&'a [u8]; 4];

/// What a header says that stays the same when its record is copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) key: Key,
    pub(crate) kind: Kind,
    pub(crate) born: u64,
    pub(crate) latency_us: u32,
    pub(crate) cost_percent: u16,
    /// Of the pieces of the payload.
    pub(crate) lengths: [u32; 4],
    pub(crate) payload_checksum: u32,
}

/// The lengths of the pieces, unless a record cannot hold them.
pub(crate) fn lengths_of(payload: Payload<'_>) -> Option<[u32; 4]> {
    let total = HEADER_BYTES + payload.iter().map(|piece| piece.len()).sum::<usize>();
    (total <= MAX_RECORD_BYTES as usize && payload[1].len() <= u8::MAX.into())
        .then(|| payload.map(|piece| piece.len() as u32))
}

/// The room that a record takes in a segment.
pub(crate) fn record_bytes(lengths: [u32; 4]) -> u32 {
    (HEADER_BYTES as u32 + lengths.iter().sum::<u32>()).next_multiple_of(UNIT_BYTES)
}

pub(crate) fn checksum_of(payload: Payload<'_>) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    payload.iter().for_each(|piece| digest.update(piece));
    digest.finalize() as u32
}

impl Header {
    pub(crate) fn record_bytes(&self) -> u32 {
        record_bytes(self.lengths)
    }

    pub(crate) fn encode(&self, tenancy: Tenancy, offset: u32) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        let (mut rest, [url, service, meta, body]) = (&mut header[..], self.lengths);
        rest.put_u128_le(self.key.0);
        rest.put_u64_le(tenancy.generation);
        rest.put_u64_le(self.born);
        for number in [offset, url | service << 24, meta, body, self.latency_us] {
            rest.put_u32_le(number);
        }
        rest.put_u16_le(self.cost_percent);
        rest.put_u16_le(self.kind as u16);
        rest.put_u32_le(self.payload_checksum);
        seal(&mut header, tenancy.device_id);
        header
    }

    /// The header at the start of `bytes`, if it is sound and was written for this very place.
    pub(crate) fn decode(bytes: &[u8], tenancy: Tenancy, offset: u32) -> Option<Self> {
        let header: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        if generation_in(header)? != tenancy.generation || !is_sealed(header, tenancy.device_id) {
            return None;
        }
        let mut rest = &header[..];
        let (key, _, born) = (Key(rest.get_u128_le()), rest.get_u64_le(), rest.get_u64_le());
        let [written_for, names, meta, body, latency_us] = [(); 5].map(|()| rest.get_u32_le());
        let (cost_percent, kind) = (rest.get_u16_le(), Kind::decode(rest.get_u16_le() as u8)?);
        let lengths = [names % (1 << 24), names >> 24, meta, body];
        let total = HEADER_BYTES as u64 + lengths.iter().copied().map(u64::from).sum::<u64>();
        (written_for == offset && total <= MAX_RECORD_BYTES.into()).then(|| Self {
            key,
            kind,
            born,
            latency_us,
            cost_percent,
            lengths,
            payload_checksum: rest.get_u32_le(),
        })
    }
}

/// The generation that a header claims, unchecked.
pub(super) fn generation_in(header: &[u8]) -> Option<u64> {
    header.get(16..)?.first_chunk().copied().map(u64::from_le_bytes)
}

/// The record at the start of `bytes`, if every byte of it is as it was written for this place.
pub(crate) fn decode(bytes: &[u8], tenancy: Tenancy, offset: u32) -> Option<(Header, Payload<'_>)> {
    let header = Header::decode(bytes, tenancy, offset)?;
    let mut rest = bytes[HEADER_BYTES..].get(..header.lengths.iter().sum::<u32>() as usize)?;
    if checksum(rest) != header.payload_checksum {
        return None;
    }
    Some((header, header.lengths.map(|length| rest.split_off(..length as usize).unwrap_or_default())))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TENANCY: Tenancy = Tenancy { device_id: 11, generation: 22 };
    const PAYLOAD: Payload<'static> = [b"http://example.com/", b"steam", b"head", b"body"];

    fn sample() -> (Header, Vec<u8>) {
        let header = Header {
            key: Key(1 << 100 | 5),
            kind: Kind::Part,
            born: 6,
            latency_us: 7,
            cost_percent: 8,
            lengths: lengths_of(PAYLOAD).unwrap(),
            payload_checksum: checksum_of(PAYLOAD),
        };
        (header, [&header.encode(TENANCY, 128)[..], &PAYLOAD.concat()].concat())
    }

    #[test]
    fn a_record_decodes_only_in_the_place_it_was_written_for() {
        let (header, bytes) = sample();
        assert_eq!(decode(&bytes, TENANCY, 128), Some((header, PAYLOAD)));
        assert_eq!(decode(&bytes, TENANCY, 256), None);
        assert_eq!(decode(&bytes, Tenancy { generation: 23, ..TENANCY }, 128), None);
        assert_eq!(decode(&bytes, Tenancy { device_id: 12, ..TENANCY }, 128), None);
    }

    #[test]
    fn any_flipped_bit_and_any_cut_is_noticed() {
        let (_, bytes) = sample();
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode(&damaged, TENANCY, 128), None, "bit {bit}");
            assert_eq!(decode(&bytes[..bit / 8], TENANCY, 128), None);
        }
    }
}
