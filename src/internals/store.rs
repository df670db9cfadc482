//! Benchmark and fuzz entry points: the index, and the decoders of the store's format.

use crate::index::{self, Entry, Key, Location};
use crate::store::format::journal::Decoder;
use crate::store::format::record::{self, Header, Kind};
use crate::store::format::segment::{Label, Listed, decode_trailer, encode_trailer};
use crate::store::format::superblock::Found;
use crate::store::format::{BLOCK_BYTES, Tenancy, checksum};

pub struct Index(index::Index);

impl Index {
    pub fn empty() -> Self {
        Self(index::Index::with_capacity(0))
    }

    pub fn insert(&self, key: u128) {
        let entry = Entry { location: Location::new(4096, 16_384), mark: 0, is_object: true };
        self.0.insert(Key(key).fingerprint(), entry);
    }

    pub fn remove(&self, key: u128) -> bool {
        self.0.remove(Key(key).fingerprint()).is_some()
    }

    #[inline]
    pub fn contains(&self, key: u128) -> bool {
        self.0.get(Key(key).fingerprint()).is_some()
    }
}

/// A device id of zero leaves checksums plain, so that `with_checksum` can supply them.
const TENANCY: Tenancy = Tenancy { device_id: 0, generation: 0 };

/// Feeds `input` to every decoder, as it is and with the checksums that let it past the first check.
/// Panics if one of them does, or if a record does not come back as it was written.
pub fn decode_anything(input: &[u8]) {
    let record = with_checksum(input, record::HEADER_BYTES);
    for bytes in [input, &record] {
        if let Some((header, payload)) = record::decode(bytes, TENANCY, 0) {
            assert_eq!(record::checksum_of(payload), header.payload_checksum);
            assert_eq!(Header::decode(&header.encode(TENANCY, 0), TENANCY, 0), Some(header));
        }
    }
    Label::at_start(&[&[0; 128], &record[..]].concat(), 0);
    decode_trailer(&[input, &with_checksum(input, 128)[..128]].concat(), TENANCY, 1 << 20);
    Found::in_copies([input, &with_checksum(input, BLOCK_BYTES as usize)[..BLOCK_BYTES as usize]]);

    let seal = |(number, cell): (usize, &[u8; 12])| {
        [&cell[..], &crate::store::format::journal::cell_checksum(cell, TENANCY, number)].concat()
    };
    let cells: Vec<_> = input.as_chunks().0.iter().enumerate().flat_map(seal).collect();
    Decoder::new(TENANCY).feed([input, &cells]);
    round_trip(input);
}

/// `input`, at least `length` long, with the checksum of its first `length - 4` bytes after them.
fn with_checksum(input: &[u8], length: usize) -> Vec<u8> {
    let mut bytes = input.to_vec();
    bytes.resize(length.max(input.len()), 0);
    let sum = checksum(&bytes[..length - 4]);
    bytes[length - 4..length].copy_from_slice(&sum.to_le_bytes());
    bytes
}

/// Writes `input` as a record, reads it back, and flips a bit that `input` chooses.
fn round_trip(input: &[u8]) {
    let mut pieces = input.splitn(4, |byte| *byte == b' ');
    let payload = [(); 4].map(|()| pieces.next().unwrap_or_default());
    let Some(lengths) = record::lengths_of(payload) else { return };
    let (key, payload_checksum) = (Key(checksum(input).into()), record::checksum_of(payload));
    let header =
        Header { key, kind: Kind::Part, born: 1, latency_us: 2, cost_percent: 3, lengths, payload_checksum };
    let mut bytes = [&header.encode(TENANCY, 128)[..], &payload.concat()].concat();
    assert_eq!(record::decode(&bytes, TENANCY, 128), Some((header, payload)));

    let listing = vec![Listed::new(&header, 128)];
    assert_eq!(decode_trailer(&encode_trailer(&listing, TENANCY), TENANCY, 2 << 20), Some(listing));

    let bit = key.0 as usize % (bytes.len() * 8);
    bytes[bit / 8] ^= 1 << (bit % 8);
    assert_eq!(record::decode(&bytes, TENANCY, 128), None);
}
