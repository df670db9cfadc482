//! Where a record lies and about how long it is, in 49 bits.
//!
//! ```text
//! | address / 128: 41 bits | size class: 8 bits |
//! ```

use std::num::NonZeroU64;

/// Addresses and lengths are multiples of this.
pub(crate) const UNIT_BYTES: u32 = 128;
pub(super) const LOCATION_BITS: u32 = 49;
const EXACT_CLASSES: usize = 64;

/// Every length up to 8 KiB, then steps of 2.6%: the most that a read fetches in vain.
const CLASS_BYTES: [u32; 256] = {
    let (mut table, mut class, mut bytes) = ([0; 256], 0, 0.0);
    while class < table.len() {
        bytes = if class < EXACT_CLASSES { bytes + UNIT_BYTES as f64 } else { bytes * 1.0263 };
        table[class] = (bytes as u32).next_multiple_of(UNIT_BYTES);
        class += 1;
    }
    table
};

pub(crate) const MAX_RECORD_BYTES: u32 = CLASS_BYTES[255];
const _: () = assert!(MAX_RECORD_BYTES >= (1024 + 128) << 10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Location(NonZeroU64);

impl Location {
    /// `address` counts through all devices, and is neither zero nor past 256 TiB.
    pub(crate) fn new(address: u64, record_bytes: u32) -> Self {
        Self::in_class(address, class_of(record_bytes))
    }

    pub(crate) fn in_class(address: u64, class: u8) -> Self {
        let bits = (address / u64::from(UNIT_BYTES)) << 8 | u64::from(class);
        Self::from_bits(bits).expect("address zero holds a superblock")
    }

    /// What `bytes` will be for a record of this length.
    pub(crate) fn round_up(record_bytes: u32) -> u32 {
        CLASS_BYTES[usize::from(class_of(record_bytes))]
    }

    pub(crate) fn address(self) -> u64 {
        (self.0.get() >> 8) * u64::from(UNIT_BYTES)
    }

    pub(crate) fn class(self) -> u8 {
        self.0.get() as u8
    }

    /// No less than the record's length.
    pub(crate) fn bytes(self) -> u32 {
        CLASS_BYTES[usize::from(self.class())]
    }

    pub(super) fn from_bits(word: u64) -> Option<Self> {
        NonZeroU64::new(word % (1 << LOCATION_BITS)).map(Self)
    }

    pub(super) fn bits(self) -> u64 {
        self.0.get()
    }
}

fn class_of(record_bytes: u32) -> u8 {
    CLASS_BYTES[..255].partition_point(|&bytes| bytes < record_bytes) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_keeps_its_address_and_overstates_its_length_by_little() {
        let address = (256 << 40) - u64::from(UNIT_BYTES);
        for bytes in (UNIT_BYTES..=MAX_RECORD_BYTES).step_by(UNIT_BYTES as usize) {
            let location = Location::new(address, bytes);
            assert_eq!(location.address(), address);
            assert!((bytes..=bytes + bytes / 30).contains(&location.bytes()), "{bytes}");
        }
    }
}
