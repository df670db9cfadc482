//! The rate at which an object is requested again:
//!
//! ```text
//! rate = base[frequency, age] × product over the traits of factor[trait, level, age]
//! ```
//!
//! Every term is requests seen over requests expected, with a little made-up evidence on both sides. Where
//! nothing was seen yet, the rate therefore falls with age and rises with frequency, and traits count for
//! nothing. Factors are kept apart for objects requested once and those requested more often.

use serde::{Deserialize, Serialize};

use super::age::{self, BUCKETS};
use super::class::{self, Class, FREQUENCIES, LEVELS, ROWS, TRAITS};
use super::survey::{Evidence, Survey};
use crate::policy::parts::array_bytes;

/// Evidence fades over this many requests, or over `MEMORY_AGES` times the age it is about if that is longer.
const MEMORY_REQUESTS: u64 = 64 * 1024;
const MEMORY_AGES: u64 = 8;

const PRIOR_FIRST_RATE: f32 = 0.01;
const PRIOR_BY_AGE: f32 = 0.6;
const PRIOR_BY_FREQUENCY: f32 = 1.3;
/// How many requests the priors weigh as.
const BASE_PRIOR_REQUESTS: f32 = 2.0;
const FACTOR_PRIOR_REQUESTS: f32 = 10.0;
/// How much the evidence of one age bucket counts towards the factors of the next.
const NEIGHBOUR_WEIGHT: f32 = 0.6;
/// Keeps the arithmetic clear of zero and of the slow denormal numbers.
const TINY: f32 = 1e-20;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Base {
    rate: f32,
    /// The rate summed over all younger ages.
    earlier: f64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Model {
    evidence: Vec<[Evidence; BUCKETS]>,
    bases: Vec<[Base; BUCKETS]>,
    /// By [`factor_row`].
    factors: Vec<[f32; BUCKETS]>,
}

fn factor_row(trait_index: usize, repeated: bool, level: usize) -> usize {
    (trait_index * 2 + usize::from(repeated)) * LEVELS + level
}

impl Default for Model {
    fn default() -> Self {
        let mut model = Self {
            evidence: vec![Default::default(); ROWS],
            bases: vec![Default::default(); FREQUENCIES],
            factors: vec![[1.0; BUCKETS]; TRAITS * 2 * LEVELS],
        };
        model.fit_bases();
        model
    }
}

impl Model {
    /// Requests for the object per request to the cache, on average from `age` until `horizon` later.
    pub(super) fn mean_rate(&self, class: Class, age: u64, horizon: u64) -> f32 {
        let bases = &self.bases[class.frequency()];
        let expected_by = |age: u64| {
            let bucket = age::bucket(age);
            bases[bucket].earlier + f64::from(bases[bucket].rate) * (age - age::start(bucket)) as f64
        };
        let base = (expected_by(age + horizon) - expected_by(age)) as f32 / horizon as f32;
        // Rates fall with age, so most of the requests come early in the horizon.
        let bucket = age::bucket(age + horizon / 4);
        let factor = |(index, level)| self.factors[factor_row(index, class.frequency() > 0, level)][bucket];
        base * class.levels().into_iter().enumerate().map(factor).product::<f32>()
    }

    pub(super) fn learn(&mut self, survey: &mut Survey, now: u64) {
        let elapsed = (now - survey.harvested_at()) as f32;
        let kept: [f32; BUCKETS] = std::array::from_fn(|bucket| {
            let memory = MEMORY_REQUESTS.min(now).max(MEMORY_AGES * age::start(bucket));
            (-elapsed / memory as f32).exp()
        });
        survey.harvest(now, |row, bucket, fresh| {
            let evidence = &mut self.evidence[row][bucket];
            evidence.requests = (evidence.requests * kept[bucket] + fresh.requests).max(TINY);
            evidence.time = (evidence.time * kept[bucket] + fresh.time).max(1e-6);
        });
        self.fit_bases();
        for trait_index in 0..TRAITS {
            for level in 0..LEVELS {
                self.fit_factors(trait_index, false, level);
                self.fit_factors(trait_index, true, level);
            }
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        array_bytes(&self.evidence) + array_bytes(&self.bases) + array_bytes(&self.factors)
    }

    fn fit_bases(&mut self) {
        for frequency in 0..FREQUENCIES {
            // The levels of any one trait cover all the evidence.
            let rows = &self.evidence[class::row(0, frequency, 0)..][..LEVELS];
            let mut earlier = 0.0;
            for bucket in 0..BUCKETS {
                let prior = match (frequency, bucket) {
                    (0, 0) => PRIOR_FIRST_RATE,
                    (0, _) => self.bases[0][bucket - 1].rate * PRIOR_BY_AGE,
                    _ => self.bases[frequency - 1][bucket].rate * PRIOR_BY_FREQUENCY,
                };
                let requests: f32 = rows.iter().map(|row| row[bucket].requests).sum();
                let time: f32 = rows.iter().map(|row| row[bucket].time).sum();
                let rate =
                    ((requests + BASE_PRIOR_REQUESTS) / (time + BASE_PRIOR_REQUESTS / prior)).max(TINY);
                self.bases[frequency][bucket] = Base { rate, earlier };
                earlier += f64::from(rate) * age::width(bucket) as f64;
            }
        }
    }

    fn fit_factors(&mut self, trait_index: usize, repeated: bool, level: usize) {
        let (mut seen, mut expected) = ([0.0; BUCKETS], [0.0; BUCKETS]);
        for frequency in if repeated { 1..FREQUENCIES } else { 0..1 } {
            for (bucket, evidence) in
                self.evidence[class::row(trait_index, frequency, level)].iter().enumerate()
            {
                seen[bucket] += evidence.requests;
                expected[bucket] += evidence.time * self.bases[frequency][bucket].rate;
            }
        }
        let (seen, expected) = (blurred(seen), blurred(expected));
        self.factors[factor_row(trait_index, repeated, level)] = std::array::from_fn(|bucket| {
            let factor = (seen[bucket] + FACTOR_PRIOR_REQUESTS) / (expected[bucket] + FACTOR_PRIOR_REQUESTS);
            // The traits after size partly repeat one another, so they count to the power of 3/4.
            if trait_index == 0 { factor } else { (factor * factor.sqrt()).sqrt() }
        });
    }
}

/// Adds to each value its neighbours, weighted less the further away they are.
fn blurred(values: [f32; BUCKETS]) -> [f32; BUCKETS] {
    let mut sums = values;
    let (mut from_below, mut from_above) = (0.0, 0.0);
    for (low, high) in (0..BUCKETS).zip((0..BUCKETS).rev()) {
        sums[low] += from_below;
        sums[high] += from_above;
        from_below = (from_below + values[low]) * NEIGHBOUR_WEIGHT;
        from_above = (from_above + values[high]) * NEIGHBOUR_WEIGHT;
    }
    sums
}
