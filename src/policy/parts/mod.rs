//! The data structures that policies are made of.

pub(super) mod bins;
pub(super) mod ghosts;
pub(super) mod heap;
pub(crate) mod history;
pub(super) mod lists;
pub(super) mod stack;
pub(super) mod tournament;
pub(super) mod tracked;

/// The number of a node or a bin. Structures keep their fields for it in arrays.
pub(super) type Slot = u32;

const NO_SLOT: Slot = Slot::MAX;

/// Sets the field of `slot`, growing the array to reach it.
pub(super) fn put<T: Clone>(fields: &mut Vec<T>, slot: Slot, value: T) {
    match fields.get_mut(slot as usize) {
        Some(field) => *field = value,
        None => fields.resize(slot as usize + 1, value),
    }
}

pub(crate) fn array_bytes<T>(array: &Vec<T>) -> usize {
    array.capacity() * size_of::<T>()
}

/// Spreads the bits of a number over all 64 (the finaliser of SplitMix64).
pub(crate) fn scramble(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
