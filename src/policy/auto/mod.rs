//! `auto`: CERA's idea, with the chance of another request measured rather than assumed.
//!
//! ```text
//! value = cost / size × the rate at which such objects are requested at this age
//! ```
//!
//! The lowest value goes first, and a newcomer may be its own victim. [`survey`] watches a sample of the
//! traffic, [`model`] turns that into rates for each [`class`] and [`age`], and a bounded history keeps the
//! request counts of evicted objects. Values change with age, so the bins, of which there is a fixed number
//! however large the cache, are valued afresh each time a small part of the cache has been replaced.

mod age;
mod class;
mod latency;
mod model;
mod survey;

use serde::{Deserialize, Serialize};

use super::parts::bins::{Bins, count_in};
use super::parts::history::History;
use super::parts::{array_bytes, put, scramble};
use super::saved::Label;
use super::{Evictions, Mark, Object, Policy, Timings};
use crate::config::Cost;
use class::Class;
use latency::Latencies;
use model::Model;
use survey::Survey;

/// The model is fitted each time the traffic so far has grown by a sixteenth, within these bounds.
const FIT_INTERVAL_REQUESTS: (u64, u64) = (64, 16 * 1024);
/// A turnover is the time in which misses bring as many bytes as the cache holds.
const REVIEWS_A_TURNOVER: f32 = 32.0;
/// Request counts halve in this many turnovers, so that old popularity is forgotten.
const HALF_LIFE_TURNOVERS: f32 = 8.0;
const LEAST_HALF_LIFE_REQUESTS: f32 = 16.0 * 1024.0;
/// The inflow is averaged over this many turnovers, or half as many.
const INFLOW_TURNOVERS: f64 = 4.0;

/// What the objects of one bin have in common.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cohort {
    requested_at: u64,
    cost_per_byte: f32,
    class: Class,
}

/// Recent missed bytes, and the requests over which they came.
#[derive(Default, Serialize, Deserialize)]
struct Inflow {
    bytes: f64,
    requests: f64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Auto {
    label: Label,
    cost: Cost,
    bins: Bins,
    cohorts: Vec<Cohort>,
    history: History,
    survey: Survey,
    model: Model,
    latencies: Latencies,
    inflow: Inflow,
    /// Requests so far.
    now: u64,
    /// A bit for each of the last requests: whether its object was unknown.
    newcomers: u32,
    /// The share of the cache replaced since the bins were valued.
    unreviewed: f32,
    buckets_to_fade: f32,
}

/// All that a value depends on besides the cohort.
struct Outlook<'model> {
    model: &'model Model,
    now: u64,
    requests_per_byte: f32,
    turnover_requests: f32,
}

impl Outlook<'_> {
    /// The rate is averaged over a horizon, not taken at this instant, because an eviction cannot be undone.
    /// A large object needs the longest: the room it took stays nearly idle until misses have refilled it.
    /// A second, longer horizon sees requests that come only after a lull, as the next download of a game does.
    fn value(&self, cohort: &Cohort) -> f64 {
        const REFILLS_A_HORIZON: f32 = 6.0;
        const LONGEST_HORIZON: f32 = 1e12;
        let age = self.now - cohort.requested_at;
        let refill = cohort.class.rough_size_bytes() * self.requests_per_byte;
        let horizon = age as f32 / 4.0 + self.turnover_requests / 8.0 + refill * REFILLS_A_HORIZON;
        let rate_over =
            |horizon: f32| self.model.mean_rate(cohort.class, age, horizon.min(LONGEST_HORIZON) as u64 + 1);
        f64::from(rate_over(horizon).max(rate_over(horizon + self.turnover_requests)))
            * f64::from(cohort.cost_per_byte)
    }
}

impl Inflow {
    fn add(&mut self, bytes: u64, capacity_bytes: u64) {
        self.bytes += bytes as f64;
        if self.bytes > INFLOW_TURNOVERS * capacity_bytes as f64 {
            (self.bytes, self.requests) = (self.bytes / 2.0, self.requests / 2.0);
        }
    }

    fn outlook<'model>(&self, model: &'model Model, now: u64, capacity_bytes: u64) -> Outlook<'model> {
        let requests_per_byte = (self.requests / self.bytes.max(1.0)) as f32;
        Outlook {
            model,
            now,
            requests_per_byte,
            turnover_requests: requests_per_byte * capacity_bytes as f32,
        }
    }
}

impl Auto {
    pub(super) fn new(label: Label, cost: Cost) -> Self {
        Self {
            label,
            cost,
            bins: Bins::default(),
            cohorts: Vec::new(),
            history: History::default(),
            survey: Survey::default(),
            model: Model::default(),
            latencies: Latencies::default(),
            inflow: Inflow::default(),
            now: 0,
            newcomers: 0,
            unreviewed: 0.0,
            buckets_to_fade: 0.0,
        }
    }

    fn outlook(&self) -> Outlook<'_> {
        self.inflow.outlook(&self.model, self.now, self.bins.capacity_bytes())
    }

    /// Learns from a request. Returns the object's new count and class.
    fn observe(&mut self, object: &Object, mark: Mark) -> (u8, Class) {
        self.now += 1;
        self.inflow.requests += 1.0;
        self.fade_history();
        let random = scramble(!self.now);
        // The history's count has faded as it should. The mark's is for when the history has lost it.
        let known = |remembered| if remembered > 0 { remembered } else { count_in(mark) };
        let count = self.history.update(object.key, |remembered| class::raised(known(remembered), random));
        let gap = self.bins.slot_of(mark).map(|slot| self.now - self.cohorts[slot as usize].requested_at);
        let class = Class::of(object, count, self.newcomers.count_ones(), gap);
        self.newcomers = self.newcomers << 1 | u32::from(count == 1);

        self.survey.observe(object.key, class, self.now);
        let (shortest, longest) = FIT_INTERVAL_REQUESTS;
        if self.now - self.survey.harvested_at() >= (self.now / 16).clamp(shortest, longest) {
            self.model.learn(&mut self.survey, self.now);
        }
        (count, class)
    }

    fn observe_miss(&mut self, object: &Object) -> (u8, Class) {
        let (count, class) = self.observe(object, Mark::EVICTED);
        if self.bins.fits(object.size_bytes) {
            self.inflow.add(object.size_bytes, self.bins.capacity_bytes());
        }
        if self.cost == Cost::Latency {
            self.latencies.note_fetch(object, class);
        }
        (count, class)
    }

    fn fade_history(&mut self) {
        const MOST_BUCKETS_A_REQUEST: f32 = 2.0;
        let half_life =
            (HALF_LIFE_TURNOVERS * self.outlook().turnover_requests).max(LEAST_HALF_LIFE_REQUESTS);
        self.buckets_to_fade += (self.history.buckets() as f32 / half_life).min(MOST_BUCKETS_A_REQUEST);
        while self.buckets_to_fade >= 1.0 {
            self.buckets_to_fade -= 1.0;
            self.history.fade_next(class::halved);
        }
    }

    fn place(&mut self, object: &Object, (count, class): (u8, Class)) -> Mark {
        if !self.bins.fits(object.size_bytes) {
            return Mark::EVICTED;
        }
        let latency_us =
            if self.cost == Cost::Latency { self.latencies.expected_us(object, class) } else { 0 };
        let cost_per_byte = self.cost.per_byte(&Object { latency_us, ..*object }) as f32;
        let cohort = Cohort { requested_at: self.now, cost_per_byte, class };
        let value = self.outlook().value(&cohort);
        let mark = self.bins.join(self.kind(class, value), value, object.size_bytes, count);
        if let Some(slot) = self.bins.slot_of(mark).filter(|&slot| self.bins.is_alone(slot)) {
            put(&mut self.cohorts, slot, cohort);
        }
        self.bins.evict_if_outbid(mark);
        if self.bins.used_bytes() > self.bins.capacity_bytes() {
            self.review(object);
            self.bins.make_room(0);
        }
        self.history.grow_for(self.bins.objects());
        mark
    }

    /// Objects share a bin if they came at about the same time with the same frequency and about the same value.
    fn kind(&self, class: Class, value: f64) -> u64 {
        let coarseness = self.bins.coarseness();
        let period_bits = (self.bins.objects() << coarseness >> 8).max(1).ilog2();
        // From eight steps in a doubling of value, to one step in two doublings.
        let value_step = u64::from((value as f32).to_bits() >> (20 + coarseness / 2));
        scramble(self.now >> period_bits ^ u64::from(period_bits) << 58)
            ^ (value_step << 8 | class.frequency() as u64)
    }

    fn review(&mut self, newcomer: &Object) {
        let capacity_bytes = self.bins.capacity_bytes();
        self.unreviewed +=
            f32::max(1.0 / self.bins.objects() as f32, newcomer.size_bytes as f32 / capacity_bytes as f32);
        if self.unreviewed * REVIEWS_A_TURNOVER >= 1.0 {
            self.unreviewed = 0.0;
            let outlook = self.inflow.outlook(&self.model, self.now, capacity_bytes);
            self.bins.reprioritise(|slot| outlook.value(&self.cohorts[slot as usize]));
        }
    }
}

impl Policy for Auto {
    fn insert(&mut self, object: &Object, _timings: &Timings) -> Mark {
        let seen = self.observe_miss(object);
        self.place(object, seen)
    }

    fn hit(&mut self, object: &Object, mark: Mark) -> Mark {
        let seen = self.observe(object, mark);
        self.bins.leave(mark, object.size_bytes);
        self.place(object, seen)
    }

    fn refused(&mut self, object: &Object) {
        self.observe_miss(object);
    }

    /// Time passes, so that those adopted first are the oldest, but the model learns nothing from it.
    fn adopt(&mut self, object: &Object, foreign: Mark) -> Mark {
        self.now += 1;
        self.inflow.requests += 1.0;
        self.inflow.add(object.size_bytes, self.bins.capacity_bytes());
        let count = count_in(foreign).max(1);
        self.place(object, (count, Class::of(object, count, u32::BITS / 2, None)))
    }

    fn warm(&self, key: u64, _mark: Mark) {
        self.history.warm(key);
    }

    fn holds(&self, _object: &Object, mark: Mark) -> bool {
        self.bins.slot_of(mark).is_some()
    }

    fn worth(&self, _object: &Object, mark: Mark) -> Option<f32> {
        self.bins.worth(mark)
    }

    fn remove(&mut self, object: &Object, mark: Mark) {
        self.bins.leave(mark, object.size_bytes);
    }

    fn set_capacity(&mut self, capacity_bytes: u64) {
        self.bins.set_capacity(capacity_bytes);
        self.bins.make_room(0);
    }

    fn used_bytes(&self) -> u64 {
        self.bins.used_bytes()
    }

    fn take_evictions(&mut self) -> Evictions {
        self.bins.take_evictions()
    }

    fn memory_bytes(&self) -> usize {
        let learning_bytes =
            self.survey.memory_bytes() + self.model.memory_bytes() + self.latencies.memory_bytes();
        self.bins.memory_bytes() + array_bytes(&self.cohorts) + self.history.memory_bytes() + learning_bytes
    }

    fn save(&self) -> Vec<u8> {
        self.label.save(self)
    }
}
