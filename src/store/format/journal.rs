//! The journal's segments, which say what must not be served although it is still on the device.
//!
//! ```text
//! segment   | label block | cells, first copy | cells, second copy | label block |
//! cell      | content (11) | type (1) | checksum (4) |
//!
//! type 1  flushed     every cell before this one had been flushed when it was written
//!      2  tombstone   generation of the record's segment (8), offset / 128 (3)
//!      3  ban         stamp (8), text bytes (2), scope (1); its text follows
//!      4  text        11 bytes of a ban's text
//!      5  retired     stamp (8): the bans up to it have been turned into tombstones
//! ```
//!
//! A cell's checksum covers the device id, the segment's generation and the cell's number too.

use bytes::{Buf, BufMut};

use super::layout::Layout;
use super::{BLOCK_BYTES, Tenancy, checksum};
use crate::index::UNIT_BYTES;

pub(crate) const CELL_BYTES: usize = 16;
const CONTENT_BYTES: usize = 11;
const FLUSHED: u8 = 1;
const TOMBSTONE: u8 = 2;
const BAN: u8 = 3;
const TEXT: u8 = 4;
const RETIRED: u8 = 5;

/// Content and type.
pub(crate) type Cell = [u8; CONTENT_BYTES + 1];

pub(crate) const FLUSHED_CELL: Cell = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, FLUSHED];

/// Names one record. It is needed for as long as a segment has that generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tombstone {
    pub(crate) generation: u64,
    pub(crate) offset: u32,
}

/// A purge of everything that matches and was fetched before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ban {
    /// The start of a normalised URL.
    Prefix(String),
    /// A name, on any port unless one is given.
    Host(String),
    Service(String),
}

impl Ban {
    pub(crate) fn text(&self) -> &str {
        let (Self::Prefix(text) | Self::Host(text) | Self::Service(text)) = self;
        text
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Tombstone(Tombstone),
    Ban { ban: Box<Ban>, stamp: u64 },
    BansRetired { stamp: u64 },
}

impl Entry {
    pub(crate) fn encode(&self, cells: &mut Vec<Cell>) {
        let cell = |number: u64, small: u32, kind: u8| {
            let mut cell = Cell::default();
            let mut rest = &mut cell[..];
            rest.put_u64_le(number);
            rest.put_u32_le(small | u32::from(kind) << 24);
            cell
        };
        match self {
            Self::Tombstone(record) => {
                cells.push(cell(record.generation, record.offset / UNIT_BYTES, TOMBSTONE))
            }
            Self::BansRetired { stamp } => cells.push(cell(*stamp, 0, RETIRED)),
            Self::Ban { ban, stamp } => {
                let scope = match **ban {
                    Ban::Prefix(_) => 1,
                    Ban::Host(_) => 2,
                    Ban::Service(_) => 3,
                };
                cells.push(cell(*stamp, ban.text().len() as u32 | scope << 16, BAN));
                cells.extend(ban.text().as_bytes().chunks(CONTENT_BYTES).map(|text| {
                    let mut cell = cell(0, 0, TEXT);
                    cell[..text.len()].copy_from_slice(text);
                    cell
                }));
            }
        }
    }
}

/// The offsets of the two copies in a segment, and the bytes of each.
pub(crate) fn copies(layout: &Layout) -> ([u32; 2], u32) {
    let copy_bytes = (layout.segment_bytes / BLOCK_BYTES - 2) / 2 * BLOCK_BYTES;
    ([BLOCK_BYTES, BLOCK_BYTES + copy_bytes], copy_bytes)
}

pub(crate) fn cell_checksum(cell: &Cell, tenancy: Tenancy, number: usize) -> [u8; 4] {
    let mut covered = [0; 32];
    let mut rest = &mut covered[..];
    rest.put_slice(cell);
    rest.put_u32_le(number as u32);
    rest.put_u64_le(tenancy.generation);
    rest.put_u64_le(tenancy.device_id);
    checksum(&covered).to_le_bytes()
}

/// Reads the cells of one segment in order, each from whichever copy is sound.
pub(crate) struct Decoder {
    tenancy: Tenancy,
    next_number: usize,
    sound_cells: usize,
    /// The first cell of a ban, and its text so far.
    unfinished: Option<(Cell, Vec<u8>)>,
    pub(crate) entries: Vec<Entry>,
    /// A cell that had been flushed is sound in neither copy.
    pub(crate) has_lost_cells: bool,
    /// A cell is sound in one copy only.
    pub(crate) copies_differ: bool,
}

impl Decoder {
    pub(crate) fn new(tenancy: Tenancy) -> Self {
        Self {
            tenancy,
            next_number: 0,
            sound_cells: 0,
            unfinished: None,
            entries: Vec::new(),
            has_lost_cells: false,
            copies_differ: false,
        }
    }

    /// Whether no cell was sound, not even the one that a segment is opened with.
    pub(crate) fn is_blank(&self) -> bool {
        self.sound_cells == 0
    }

    /// Takes the next piece of both copies, either of which may be missing. False if it held nothing.
    pub(crate) fn feed(&mut self, copies: [&[u8]; 2]) -> bool {
        let sound_before = self.sound_cells;
        for start in (0..copies[0].len().max(copies[1].len())).step_by(CELL_BYTES) {
            let sound = copies.iter().find_map(|copy| {
                let (cell, sum) = copy.get(start..start + CELL_BYTES)?.split_first_chunk()?;
                let is_typed = (FLUSHED..=RETIRED).contains(&cell[CONTENT_BYTES]);
                (is_typed && sum == cell_checksum(cell, self.tenancy, self.next_number)).then_some(*cell)
            });
            let [first, second] = copies.map(|copy| copy.get(start..start + CELL_BYTES));
            self.copies_differ |= sound.is_some() && first != second;
            match sound {
                Some(cell) => self.take(cell),
                None => self.unfinished = None,
            }
            self.next_number += 1;
        }
        self.sound_cells > sound_before
    }

    fn take(&mut self, cell: Cell) {
        let ((number, small), unfinished) = (numbers_in(&cell), self.unfinished.take());
        match (cell[CONTENT_BYTES], unfinished) {
            (FLUSHED, _) => self.has_lost_cells |= self.sound_cells < self.next_number,
            (TOMBSTONE, _) => {
                self.entries
                    .push(Entry::Tombstone(Tombstone { generation: number, offset: small * UNIT_BYTES }));
            }
            (RETIRED, _) => self.entries.push(Entry::BansRetired { stamp: number }),
            (BAN, _) => self.continue_ban(cell, Vec::new()),
            (_, Some((first, mut text))) => {
                text.extend(&cell[..CONTENT_BYTES]);
                self.continue_ban(first, text);
            }
            (_, None) => {}
        }
        self.sound_cells += 1;
    }

    fn continue_ban(&mut self, first: Cell, text: Vec<u8>) {
        let (stamp, small) = numbers_in(&first);
        let Some(whole) = text.get(..usize::from(small as u16)) else {
            return self.unfinished = Some((first, text));
        };
        let text = String::from_utf8_lossy(whole).into_owned();
        let ban = match small >> 16 {
            1 => Ban::Prefix(text),
            2 => Ban::Host(text),
            _ => Ban::Service(text),
        };
        self.entries.push(Entry::Ban { ban: Box::new(ban), stamp });
    }
}

fn numbers_in(cell: &Cell) -> (u64, u32) {
    let mut rest = &cell[..];
    (rest.get_u64_le(), rest.get_u32_le() % (1 << 24))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TENANCY: Tenancy = Tenancy { device_id: 1, generation: 2 };

    /// Two commits: a tombstone and a ban, then the ban's retirement.
    fn sample() -> (Vec<Entry>, Vec<u8>) {
        let entries = vec![
            Entry::Tombstone(Tombstone { generation: 3, offset: 1 << 29 }),
            Entry::Ban { ban: Box::new(Ban::Prefix("http://example.com/ü/".into())), stamp: 4 },
            Entry::BansRetired { stamp: 4 },
        ];
        let mut cells = Vec::new();
        for commit in entries.chunks(2) {
            cells.push(FLUSHED_CELL);
            commit.iter().for_each(|entry| entry.encode(&mut cells));
        }
        let sealed =
            |(number, cell): (usize, &Cell)| [&cell[..], &cell_checksum(cell, TENANCY, number)].concat();
        (entries, cells.iter().enumerate().flat_map(sealed).collect())
    }

    fn decode_without(first_copy_cell: usize, second_copy_cell: usize) -> Decoder {
        let [first, second] = [first_copy_cell, second_copy_cell].map(|cell| {
            let mut copy = sample().1;
            copy[cell * CELL_BYTES] ^= 1;
            copy
        });
        let mut decoder = Decoder::new(TENANCY);
        decoder.feed([&first, &second]);
        decoder
    }

    #[test]
    fn each_copy_makes_up_for_damage_to_the_other() {
        let decoder = decode_without(1, 3);
        assert_eq!((decoder.entries, decoder.has_lost_cells), (sample().0, false));
    }

    #[test]
    fn a_hole_is_damage_before_the_last_flush_and_a_torn_write_after_it() {
        assert!(decode_without(3, 3).has_lost_cells);
        let torn = decode_without(6, 6);
        assert_eq!((&torn.entries[..], torn.has_lost_cells), (&sample().0[..2], false));
    }
}
