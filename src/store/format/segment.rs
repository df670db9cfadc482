//! The labels at both ends of a segment, and the summary of its records.
//!
//! ```text
//! segment   | label | records … | unused | summary: an entry for each record | label |
//!
//! label       0  "MPSG"        8  device id    24  summary entries (4)     32  zeros
//!             4  role (4)     16  generation   28  summary checksum (4)   124  checksum (4)
//!
//! entry       0  top 64 bits of the key   12  record bytes (4)    20  cost percent (2)
//!             8  offset (4)               16  latency in µs (4)   22  kind (1), zero (1)
//! ```

use bytes::{Buf, BufMut, Bytes};

use super::layout::Layout;
use super::record::{self, Header, Kind};
use super::{BLOCK_BYTES, Tenancy, checksum, is_sealed, seal};
use crate::index::{Fingerprint, MAX_RECORD_BYTES, UNIT_BYTES};
use crate::io::AlignedBuf;

pub(crate) const LABEL_BYTES: u32 = 128;
const ENTRY_BYTES: u32 = 24;
const MAGIC: &[u8; 4] = b"MPSG";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Holds records, which have to be searched for.
    Open,
    /// Holds records and their summary.
    Sealed {
        entries: u32,
        summary_checksum: u32,
    },
    Journal,
    /// Nothing of this generation counts any more.
    Freed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub(crate) tenancy: Tenancy,
    pub(crate) role: Role,
}

impl Label {
    pub(crate) fn encode(self) -> [u8; LABEL_BYTES as usize] {
        let (role, entries, summary_checksum) = match self.role {
            Role::Open => (1, 0, 0),
            Role::Sealed { entries, summary_checksum } => (2, entries, summary_checksum),
            Role::Journal => (3, 0, 0),
            Role::Freed => (4, 0, 0),
        };
        let mut label = [0; LABEL_BYTES as usize];
        let mut rest = &mut label[..];
        rest.put_slice(MAGIC);
        rest.put_u32_le(role);
        rest.put_u64_le(self.tenancy.device_id);
        rest.put_u64_le(self.tenancy.generation);
        rest.put_u32_le(entries);
        rest.put_u32_le(summary_checksum);
        seal(&mut label, 0);
        label
    }

    /// A block that has this label at both ends, and so serves as a segment's first or last.
    pub(crate) fn block(self) -> Bytes {
        let (mut block, label) = (AlignedBuf::zeroed(BLOCK_BYTES as usize), self.encode());
        block[..label.len()].copy_from_slice(&label);
        block[(BLOCK_BYTES - LABEL_BYTES) as usize..].copy_from_slice(&label);
        block.freeze()
    }

    fn decode(label: &[u8; LABEL_BYTES as usize], device_id: u64) -> Option<Self> {
        let mut rest = label.strip_prefix(MAGIC).filter(|_| is_sealed(label, 0))?;
        let role = rest.get_u32_le();
        let tenancy = Tenancy { device_id: rest.get_u64_le(), generation: rest.get_u64_le() };
        let role = match role {
            1 => Role::Open,
            2 => Role::Sealed { entries: rest.get_u32_le(), summary_checksum: rest.get_u32_le() },
            3 => Role::Journal,
            4 => Role::Freed,
            _ => return None,
        };
        (tenancy.device_id == device_id).then_some(Self { tenancy, role })
    }

    /// If the label is damaged, the first record's header says as much.
    pub(crate) fn at_start(block: &[u8], device_id: u64) -> Option<Self> {
        let (label, first_record) = block.split_first_chunk()?;
        Self::decode(label, device_id).or_else(|| {
            let tenancy = Tenancy { device_id, generation: record::generation_in(first_record)? };
            Header::decode(first_record, tenancy, LABEL_BYTES).map(|_| Self { tenancy, role: Role::Open })
        })
    }

    pub(crate) fn at_end(block: &[u8], device_id: u64) -> Option<Self> {
        Self::decode(block.last_chunk()?, device_id)
    }

    /// Which of a segment's labels counts: the later generation, and within one the later stage.
    pub(crate) fn current(labels: [Option<Self>; 2]) -> Option<Self> {
        let order =
            |label: &Self| (label.tenancy.generation, label.role == Role::Freed, label.role != Role::Open);
        labels.into_iter().flatten().max_by_key(order)
    }
}

/// A record as the summary lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listed {
    key_high_half: u64,
    pub(crate) offset: u32,
    pub(crate) record_bytes: u32,
    pub(crate) latency_us: u32,
    pub(crate) cost_percent: u16,
    pub(crate) kind: Kind,
}

impl Listed {
    pub(crate) fn new(header: &Header, offset: u32) -> Self {
        let Header { key, kind, latency_us, cost_percent, .. } = *header;
        let record_bytes = header.record_bytes();
        Self { key_high_half: key.high_half(), offset, record_bytes, latency_us, cost_percent, kind }
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of_high_half(self.key_high_half)
    }

    pub(crate) fn end(&self) -> u32 {
        self.offset + self.record_bytes
    }
}

/// The whole blocks that a summary and the last label take.
pub(crate) fn trailer_bytes(entries: usize) -> u64 {
    (entries as u64 * u64::from(ENTRY_BYTES) + u64::from(LABEL_BYTES)).next_multiple_of(BLOCK_BYTES.into())
}

/// Whether a segment that is filled up to `end` with so many records has room for their summary.
pub(crate) fn has_room(layout: &Layout, end: u32, records: usize) -> bool {
    u64::from(end) + trailer_bytes(records) <= layout.segment_bytes.into()
}

pub(crate) fn encode_trailer(listing: &[Listed], tenancy: Tenancy) -> Bytes {
    let mut trailer = AlignedBuf::zeroed(trailer_bytes(listing.len()) as usize);
    let label_start = trailer.len() - LABEL_BYTES as usize;
    let (front, label) = trailer.split_at_mut(label_start);
    let summary = &mut front[label_start - listing.len() * ENTRY_BYTES as usize..];
    let mut rest = &mut *summary;
    for listed in listing {
        rest.put_u64_le(listed.key_high_half);
        [listed.offset, listed.record_bytes, listed.latency_us]
            .into_iter()
            .for_each(|number| rest.put_u32_le(number));
        rest.put_u16_le(listed.cost_percent);
        rest.put_u16_le(listed.kind as u16);
    }
    let role = Role::Sealed { entries: listing.len() as u32, summary_checksum: checksum(summary) };
    label.copy_from_slice(&Label { tenancy, role }.encode());
    trailer.freeze()
}

/// The listing in the last bytes of a segment, if it is sound: in order, and inside the segment.
pub(crate) fn decode_trailer(trailer: &[u8], tenancy: Tenancy, segment_bytes: u32) -> Option<Vec<Listed>> {
    let label = Label::at_end(trailer, tenancy.device_id).filter(|label| label.tenancy == tenancy)?;
    let Role::Sealed { entries, summary_checksum } = label.role else { return None };
    let end = trailer.len() - LABEL_BYTES as usize;
    let summary = &trailer[end.checked_sub(entries as usize * ENTRY_BYTES as usize)?..end];
    if checksum(summary) != summary_checksum {
        return None;
    }
    let (mut listing, mut earliest) = (Vec::with_capacity(entries as usize), LABEL_BYTES);
    for mut entry in summary.chunks_exact(ENTRY_BYTES as usize) {
        let key_high_half = entry.get_u64_le();
        let [offset, record_bytes, latency_us] = [(); 3].map(|()| entry.get_u32_le());
        let (cost_percent, kind) = (entry.get_u16_le(), Kind::decode(entry.get_u8())?);
        let is_sound = offset >= earliest
            && offset.is_multiple_of(UNIT_BYTES)
            && (UNIT_BYTES..=MAX_RECORD_BYTES).contains(&record_bytes);
        earliest = offset.checked_add(record_bytes).filter(|end| is_sound && *end <= segment_bytes)?;
        listing.push(Listed { key_high_half, offset, record_bytes, latency_us, cost_percent, kind });
    }
    Some(listing)
}
