//! Finds out which records a segment holds, and reads them.

use bytes::Bytes;

use super::device::Device;
use super::format::record::{self, Header};
use super::format::segment::{LABEL_BYTES, Label, Listed, Role, decode_trailer, trailer_bytes};
use super::format::{BLOCK_BYTES, Tenancy};
use crate::index::{MAX_RECORD_BYTES, UNIT_BYTES};
use crate::io;

const SCAN_BYTES: u32 = 2 * MAX_RECORD_BYTES;
/// A scan takes this much without a record for the end of the segment.
const MAX_GAP_BYTES: u32 = 16 << 20;
/// Records this near each other are read together, up to this much.
const NEAR_BYTES: u32 = 64 << 10;
const SPAN_BYTES: u32 = 1 << 20;

/// The summary of a segment, or if that is damaged, the sound records in it.
pub(super) async fn read(device: &Device, segment: u32) -> io::Result<Vec<Listed>> {
    match summary(device, segment).await {
        Some(listing) => Ok(listing),
        None => scan(device, segment).await,
    }
}

pub(super) async fn summary(device: &Device, segment: u32) -> Option<Vec<Listed>> {
    let segment_bytes = device.layout.segment_bytes;
    let read_end = |length| device.read_in(segment, segment_bytes - length, length);
    let mut trailer = read_end(BLOCK_BYTES).await.ok()?;
    let Role::Sealed { entries, .. } = Label::at_end(&trailer, device.id)?.role else { return None };
    let length =
        u32::try_from(trailer_bytes(entries as usize)).ok().filter(|length| *length < segment_bytes)?;
    if length > BLOCK_BYTES {
        trailer = read_end(length).await.ok()?;
    }
    decode_trailer(&trailer, device.tenancy(segment), segment_bytes)
}

pub(super) async fn scan(device: &Device, segment: u32) -> io::Result<Vec<Listed>> {
    let (mut listing, mut offset, tenancy) = (Vec::new(), LABEL_BYTES, device.tenancy(segment));
    let end = device.layout.segment_bytes;
    while offset < end && offset - listing.last().map_or(0, Listed::end) < MAX_GAP_BYTES {
        let window = device.read_in(segment, offset, SCAN_BYTES).await?;
        let is_last = offset + window.len() as u32 == end;
        let starts_bytes = if is_last { window.len() as u32 } else { SCAN_BYTES - MAX_RECORD_BYTES };
        offset = search(&window, offset, starts_bytes, tenancy, &mut listing);
    }
    Ok(listing)
}

/// Lists the sound records that start in the first `starts_bytes` of `window`, which lies at `start` in
/// its segment. Returns the offset at which to go on.
pub(crate) fn search(
    window: &[u8],
    start: u32,
    starts_bytes: u32,
    tenancy: Tenancy,
    listing: &mut Vec<Listed>,
) -> u32 {
    let mut offset = start;
    while offset - start < starts_bytes {
        let rest = window.get((offset - start) as usize..).unwrap_or_default();
        offset += record::decode(rest, tenancy, offset).map_or(UNIT_BYTES, |(header, _)| {
            listing.push(Listed::new(&header, offset));
            header.record_bytes()
        });
    }
    offset
}

/// Cuts records, in the order of their offsets, into runs that are worth one read each.
pub(super) fn spans(mut listing: &[Listed]) -> impl Iterator<Item = &[Listed]> {
    std::iter::from_fn(move || {
        let start = listing.first()?.offset;
        let joins = |pair: &&[Listed]| {
            pair[1].offset - pair[0].end() <= NEAR_BYTES && pair[1].end() - start <= SPAN_BYTES
        };
        listing.split_off(..1 + listing.windows(2).take_while(joins).count())
    })
}

/// The bytes from the first to the last of some records.
pub(super) struct Span {
    bytes: Bytes,
    start: u32,
    tenancy: Tenancy,
}

impl Span {
    /// A record that cannot be read comes out as zeros, and so counts as damaged.
    pub(super) async fn read(device: &Device, segment: u32, records: &[Listed]) -> Self {
        let (start, tenancy) = (records[0].offset, device.tenancy(segment));
        let length = records[records.len() - 1].end() - start;
        if let Ok(bytes) = device.read_in(segment, start, length).await {
            return Self { bytes, start, tenancy };
        }
        let mut bytes = vec![0; length as usize];
        for listed in records.iter().take_while(|_| records.len() > 1 && device.is_up()) {
            let record =
                device.read_in(segment, listed.offset, listed.record_bytes).await.unwrap_or_default();
            bytes[(listed.offset - start) as usize..][..record.len()].copy_from_slice(&record);
        }
        Self { bytes: bytes.into(), start, tenancy }
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn record(&self, listed: &Listed) -> Option<(Header, record::Payload<'_>)> {
        let bytes = self.bytes.get((listed.offset - self.start) as usize..)?;
        record::decode(bytes, self.tenancy, listed.offset)
            .filter(|(header, _)| header.key.fingerprint() == listed.fingerprint())
    }
}
