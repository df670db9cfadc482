//! Names of records: the whole key, and the part of it that the index keeps.

pub(super) const PARTITION_BITS: u32 = 12;
pub(super) const TAG_BITS: u32 = 31;
const FINGERPRINT_BITS: u32 = PARTITION_BITS + TAG_BITS;

/// A hash under the store's secret, so that nobody outside can choose where a key falls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Key(pub(crate) u128);

impl Key {
    pub(crate) fn high_half(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub(crate) fn fingerprint(self) -> Fingerprint {
        Fingerprint::of_high_half(self.high_half())
    }
}

/// The top 43 bits of a key. Two keys that share them evict each other; neither is taken for the other,
/// because every read checks the whole key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Fingerprint(u64);

impl Fingerprint {
    pub(super) fn new(partition: usize, tag: u32) -> Self {
        Self((partition as u64) << TAG_BITS | u64::from(tag))
    }

    pub(crate) fn of_high_half(bits: u64) -> Self {
        Self(bits >> (64 - FINGERPRINT_BITS))
    }

    /// The inverse of `of_high_half`, with the forgotten bits zero.
    pub(crate) fn high_half(self) -> u64 {
        self.0 << (64 - FINGERPRINT_BITS)
    }

    pub(crate) fn partition(self) -> usize {
        (self.0 >> TAG_BITS) as usize
    }

    pub(super) fn tag(self) -> u32 {
        (self.0 % (1 << TAG_BITS)) as u32
    }

    /// The same information spread over 64 bits, for those who use it as a hash.
    pub(crate) fn spread(self) -> u64 {
        let product = self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        product ^ product >> 32
    }
}
