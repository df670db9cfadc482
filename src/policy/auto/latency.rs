//! What the next fetch of an object is likely to take.
//!
//! One slow fetch is partly the origin and partly bad luck, and only the first part repeats. Objects that
//! are fetched twice show how large that part is. Each latency is pulled towards the usual one for its size
//! by the rest. All of this is done on logarithms.

use serde::{Deserialize, Serialize};

use super::class::{Class, LEVELS};
use crate::policy::Object;
use crate::policy::parts::{array_bytes, scramble};

const REMEMBERED_FETCHES: usize = 4096;
/// Means are over about this many of the latest samples.
const MEMORY_SAMPLES: f32 = 1000.0;
/// Until the evidence outweighs this, half of a deviation is taken to repeat.
const PRIOR_WEIGHT: f32 = 20.0;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Mean {
    value: f32,
    samples: f32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Latencies {
    usual: [Mean; LEVELS],
    /// A fingerprint, and how far that object's last fetch was from the usual.
    fetches: Vec<(u32, f32)>,
    /// The sums of a regression of an object's deviation on its last one.
    products: f32,
    squares: f32,
}

impl Default for Latencies {
    fn default() -> Self {
        Self {
            usual: Default::default(),
            fetches: vec![(0, 0.0); REMEMBERED_FETCHES],
            products: 0.0,
            squares: 0.0,
        }
    }
}

fn logarithm(object: &Object) -> f32 {
    (object.latency_us.max(1) as f32).ln()
}

impl Latencies {
    pub(super) fn note_fetch(&mut self, object: &Object, class: Class) {
        let usual = &mut self.usual[class.size_level()];
        usual.samples = (usual.samples + 1.0).min(MEMORY_SAMPLES);
        usual.value += (logarithm(object) - usual.value) / usual.samples;
        let deviation = logarithm(object) - usual.value;

        let hash = scramble(object.key);
        let (fetch, fingerprint) =
            (&mut self.fetches[hash as usize % REMEMBERED_FETCHES], (hash >> 32) as u32);
        let (last_fingerprint, last_deviation) = std::mem::replace(fetch, (fingerprint, deviation));
        if last_fingerprint == fingerprint {
            let kept = 1.0 - 1.0 / MEMORY_SAMPLES;
            self.products = self.products * kept + last_deviation * deviation;
            self.squares = self.squares * kept + last_deviation * last_deviation;
        }
    }

    pub(super) fn expected_us(&self, object: &Object, class: Class) -> u32 {
        let usual = self.usual[class.size_level()];
        if usual.samples == 0.0 {
            return object.latency_us;
        }
        let repeating =
            ((self.products + PRIOR_WEIGHT / 2.0) / (self.squares + PRIOR_WEIGHT)).clamp(0.0, 1.0);
        (usual.value + repeating * (logarithm(object) - usual.value)).exp() as u32
    }

    pub(super) fn memory_bytes(&self) -> usize {
        array_bytes(&self.fetches)
    }
}
