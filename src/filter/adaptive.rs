//! The adaptive filter: the paper's weighted sum, with weights that it measures.
//!
//! ```text
//! rating = odds[sighting] × cost − price × size        admit at 0 or above
//! ```
//!
//! - A refusal loses one hit if the object returns while it would still have been cached, and saves one
//!   write if it does not. `odds` are those of a return, for a first, second or later sighting.
//! - A write pushes everything else towards eviction. `price` is what that costs for each byte, measured by
//!   the requests that come just before or just after an eviction would have.
//!
//! That price is right for a policy that gives every newcomer a whole lap. One that drops poor newcomers
//! early pays less for them, so there the price is held down until refusals lose next to nothing.

use super::sample::{Beginning, Ending, Sample};
use crate::config::{Cost, PolicyName, PolicySettings};
use crate::policy::Object;
use crate::policy::parts::history::History;

pub(super) const SIGHTINGS: usize = 3;
/// Requests that wait between these many laps are at the margin.
const MARGIN_LAPS: (f64, f64) = (0.5, 2.0);
/// The share of the savings that refusals may lose, under a policy that judges newcomers itself.
const REGRET_ALLOWANCE: f64 = 0.001;
/// Where cost does not follow size, many bytes barely earn their price. Charging more spares the disk those
/// writes at almost no loss. Where it does, all first sightings rate alike and would be refused together.
const WEAR_MARKUP: f64 = 2.0;
/// Everything measured is halved once both of these have passed.
const HALF_LIFE_LAPS: f64 = 4.0;
const HALF_LIFE_MISSES: u64 = 32 * 1024;
/// The price starts to rise when this share of the write budget is left.
const BUDGET_RESERVE: f64 = 0.5;

/// All in fading sums.
#[derive(Default)]
struct Measured {
    returned: [f64; SIGHTINGS],
    stayed_away: [f64; SIGHTINGS],
    misses: f64,
    written_bytes: f64,
    offered_bytes: f64,
    /// `odds × cost` of all that was offered.
    offered_gain: f64,
    saved_cost: f64,
    marginal_cost: f64,
    /// Of the hits that refusals lost.
    regretted_cost: f64,
}

impl Measured {
    fn halve(&mut self) {
        let amounts = [&mut self.misses, &mut self.written_bytes, &mut self.offered_bytes];
        let costs =
            [&mut self.offered_gain, &mut self.saved_cost, &mut self.marginal_cost, &mut self.regretted_cost];
        self.returned
            .iter_mut()
            .chain(&mut self.stayed_away)
            .chain(amounts)
            .chain(costs)
            .for_each(|sum| *sum /= 2.0);
    }
}

pub(super) struct Adaptive {
    cost: Cost,
    every_newcomer_gets_a_lap: bool,
    sightings: History,
    sample: Sample,
    measured: Measured,
    capacity_bytes: f64,
    budget_left: f64,
    now_laps: f64,
    halved_at_laps: f64,
    misses_since_halving: u64,
    admitted_objects: u64,
}

impl Adaptive {
    pub(super) fn new(settings: &PolicySettings, capacity_bytes: u64) -> Self {
        Self {
            cost: settings.cost,
            every_newcomer_gets_a_lap: matches!(
                settings.policy,
                PolicyName::Lru | PolicyName::Fifo | PolicyName::LruThreshold
            ),
            sightings: History::default(),
            sample: Sample::default(),
            measured: Measured::default(),
            capacity_bytes: capacity_bytes.max(1) as f64,
            budget_left: 1.0,
            now_laps: 0.0,
            halved_at_laps: 0.0,
            misses_since_halving: 0,
            admitted_objects: 0,
        }
    }

    pub(super) fn admit(&mut self, object: &Object, has_free_space: bool) -> bool {
        let sighting = self.sightings.update(object.key, |count| (count + 1).min(SIGHTINGS as u8)) - 1;
        let gain = self.odds(usize::from(sighting)) * self.cost.of(object);
        let admitted = has_free_space || gain >= self.price() * object.size();
        self.follow(object, Beginning::Miss { sighting, admitted });
        self.measured.offered_bytes += object.size();
        self.measured.offered_gain += gain;
        if admitted && object.size() <= self.capacity_bytes {
            self.note_write(object);
        }
        self.measured.misses += 1.0;
        self.sample.expect(self.measured.misses * self.capacity_bytes / self.measured.written_bytes.max(1.0));
        self.misses_since_halving += 1;
        if self.misses_since_halving >= HALF_LIFE_MISSES
            && self.now_laps - self.halved_at_laps >= HALF_LIFE_LAPS
        {
            (self.misses_since_halving, self.halved_at_laps) = (0, self.now_laps);
            self.measured.halve();
        }
        admitted
    }

    pub(super) fn hit(&mut self, object: &Object) {
        self.measured.saved_cost += self.cost.of(object);
        self.follow(object, Beginning::Hit);
    }

    /// Even, until there is evidence.
    pub(super) fn odds(&self, sighting: usize) -> f64 {
        const PRIOR_OBJECTS: f64 = 10.0;
        (self.measured.returned[sighting] + PRIOR_OBJECTS)
            / (self.measured.stayed_away[sighting] + PRIOR_OBJECTS)
    }

    /// In the cost's unit, for each byte written.
    pub(super) fn price(&self) -> f64 {
        let Measured { marginal_cost, written_bytes, regretted_cost, saved_cost, .. } = self.measured;
        // Writing 1% more shortens every stay by 1%, which loses the requests in that much of the margin.
        let mut price = marginal_cost / (MARGIN_LAPS.1 / MARGIN_LAPS.0).ln() / written_bytes.max(1.0);
        if !self.every_newcomer_gets_a_lap {
            price *= (1.0 - regretted_cost / (REGRET_ALLOWANCE * saved_cost)).max(0.0);
        } else if matches!(self.cost, Cost::Latency | Cost::Hits) {
            price *= WEAR_MARKUP;
        }
        price.max(self.budget_price())
    }

    pub(super) fn set_capacity(&mut self, capacity_bytes: u64) {
        self.capacity_bytes = capacity_bytes.max(1) as f64;
    }

    pub(super) fn set_budget_left(&mut self, share: f32) {
        self.budget_left = f64::from(share);
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.sightings.memory_bytes() + self.sample.memory_bytes()
    }

    /// From an eighth of the average gain for each byte, as the reserve is touched, to eight times it.
    fn budget_price(&self) -> f64 {
        if self.budget_left >= BUDGET_RESERVE {
            return 0.0;
        }
        let average = self.measured.offered_gain / self.measured.offered_bytes.max(1.0);
        average * f64::exp2(3.0 - 6.0 * self.budget_left / BUDGET_RESERVE)
    }

    fn note_write(&mut self, object: &Object) {
        self.measured.written_bytes += object.size();
        self.now_laps += object.size() / self.capacity_bytes;
        self.admitted_objects += 1;
        // About half of a policy's history: at most one and a half bytes for each cached object.
        self.sightings.grow_for((self.admitted_objects as f64 / self.now_laps.max(1.0)) as u64 / 2);
    }

    fn follow(&mut self, object: &Object, beginning: Beginning) {
        let Some(Ending { beginning, waited_laps, weight }) =
            self.sample.observe(object.key, self.now_laps, beginning)
        else {
            return;
        };
        let (measured, cost) = (&mut self.measured, weight * self.cost.of(object));
        // An object that the cache cannot hold is no loss.
        let waited_laps = if object.size() > self.capacity_bytes { f64::INFINITY } else { waited_laps };
        let mut was_cached = true;
        if let Beginning::Miss { sighting, admitted } = beginning {
            let returned = waited_laps < 1.0;
            let tallies = if returned { &mut measured.returned } else { &mut measured.stayed_away };
            tallies[usize::from(sighting)] += 1.0;
            measured.regretted_cost += if returned && !admitted { cost } else { 0.0 };
            was_cached = admitted;
        }
        if was_cached && (MARGIN_LAPS.0..MARGIN_LAPS.1).contains(&waited_laps) {
            measured.marginal_cost += cost;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT_BYTES: u64 = 1000;

    fn filter(cost: Cost) -> Adaptive {
        let settings = PolicySettings { policy: PolicyName::Lru, cost, ..PolicySettings::default() };
        Adaptive::new(&settings, 100 * OBJECT_BYTES)
    }

    #[test]
    fn first_sightings_that_never_return_get_low_odds_and_those_that_do_get_high_ones() {
        let (mut scanned, mut repeated) = (filter(Cost::Bytes), filter(Cost::Bytes));
        for key in 0..30_000 {
            let object = Object::new(key, OBJECT_BYTES, 0);
            scanned.admit(&object, false);
            repeated.admit(&object, false);
            repeated.hit(&object);
        }
        assert!(scanned.odds(0) < 0.01, "{}", scanned.odds(0));
        assert!(repeated.odds(0) > 100.0, "{}", repeated.odds(0));
    }

    #[test]
    fn a_spent_budget_refuses_the_average_object_unless_there_is_free_space() {
        let mut filter = filter(Cost::Bytes);
        assert!((0..50).all(|key| filter.admit(&Object::new(key, OBJECT_BYTES, 0), false)));
        filter.set_budget_left(0.0);
        assert!(!filter.admit(&Object::new(50, OBJECT_BYTES, 0), false));
        assert!(filter.admit(&Object::new(51, OBJECT_BYTES, 0), true));
    }

    #[test]
    fn each_chunk_of_a_transfer_is_rated_on_its_own_time() {
        let mut filter = filter(Cost::Latency);
        filter.set_budget_left(0.25);
        let latencies_us = [100_000, 100_000, 1_000, 900_000, 1_000];
        let chunks =
            (0..).zip(latencies_us).map(|(key, latency_us)| Object::new(key, OBJECT_BYTES, latency_us));
        let admitted: Vec<bool> = chunks.map(|chunk| filter.admit(&chunk, false)).collect();
        assert_eq!(admitted[2..], [false, true, false]);
    }
}
