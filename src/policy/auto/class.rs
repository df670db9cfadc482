//! What `auto` notices about a request. Objects that are alike in these ways are learned about together.

use serde::{Deserialize, Serialize};

use crate::policy::Object;

pub(super) const FREQUENCIES: usize = 12;
pub(super) const TRAITS: usize = 4;
/// Each trait has up to this many levels.
pub(super) const LEVELS: usize = 10;
/// One for each trait, frequency and level.
pub(super) const ROWS: usize = TRAITS * FREQUENCIES * LEVELS;

/// Counts above this are logarithmic.
const EXACT_COUNT: u8 = 16;
const STEPS_A_DOUBLING: u8 = 3;
const FREQUENCY_OF_COUNT: [u8; 32] =
    [0, 0, 1, 2, 3, 4, 4, 5, 5, 5, 6, 6, 6, 6, 6, 7, 7, 7, 7, 8, 8, 8, 8, 9, 9, 9, 10, 10, 10, 11, 11, 11];

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Class {
    frequency: u8,
    size_octave: u8,
    /// Four bits for each trait.
    levels: u16,
}

impl Class {
    /// `newcomers` is how many of the last 32 requests were for unknown objects, which is how a scan or a
    /// first download looks. `gap` is the age that this request ended, if the object was cached.
    pub(super) fn of(object: &Object, count: u8, newcomers: u32, gap: Option<u64>) -> Self {
        let size_octave = object.size_bytes.max(1).ilog2();
        let levels: [u32; TRAITS] = [
            // Factors of 4, from under 512 bytes.
            size_octave.saturating_sub(7) / 2,
            (newcomers + 4) / 8,
            // Factors of 8.
            gap.map_or(0, |gap| 1 + (gap / 4 + 1).ilog2() / 3),
            // Factors of about 3, from under 12 ms. Latency tells one origin from another.
            (object.latency_us / 4000 + 1).ilog2() * 2 / 3,
        ];
        Self {
            frequency: FREQUENCY_OF_COUNT[usize::from(count)],
            size_octave: size_octave as u8,
            levels: levels
                .iter()
                .rfold(0, |packed, &level| packed << 4 | level.min(LEVELS as u32 - 1) as u16),
        }
    }

    pub(super) fn frequency(self) -> usize {
        usize::from(self.frequency)
    }

    pub(super) fn levels(self) -> [usize; TRAITS] {
        std::array::from_fn(|index| usize::from(self.levels >> (4 * index) & 0xf))
    }

    pub(super) fn size_level(self) -> usize {
        self.levels()[0]
    }

    pub(super) fn rough_size_bytes(self) -> f32 {
        1.5 * (1_u64 << self.size_octave) as f32
    }

    pub(super) fn rows(self) -> [usize; TRAITS] {
        let levels = self.levels();
        std::array::from_fn(|index| row(index, self.frequency(), levels[index]))
    }
}

pub(super) fn row(trait_index: usize, frequency: usize, level: usize) -> usize {
    (trait_index * FREQUENCIES + frequency) * LEVELS + level
}

/// The count after one more request. Past [`EXACT_COUNT`] a step is taken by chance, ever more rarely, so
/// that five bits reach 200 requests.
pub(super) fn raised(count: u8, random: u64) -> u8 {
    let requests_a_step = count.checked_sub(EXACT_COUNT).map_or(1, |steps| 2 << (steps / STEPS_A_DOUBLING));
    count + u8::from(random.is_multiple_of(requests_a_step))
}

/// The count that stands for about half as many requests. A known object stays known.
pub(super) fn halved(count: u8) -> u8 {
    if count > EXACT_COUNT { count - STEPS_A_DOUBLING } else { count.div_ceil(2) }
}
