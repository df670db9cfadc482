//! CERA (Ayani, Teo and Chen), by its Equation 2:
//!
//! ```text
//! benefit = cost / size × P_f^(1/α) / (log10 size)^b + age        P_f = D_(f+1) / D_f
//! ```
//!
//! `D_f` is the number of objects, cached or not, requested at least `f` times, and `age` is the benefit of
//! the last victim. A newcomer is added first and may be its own victim. Counts stop at [`MAX_COUNT`], and
//! those of evicted objects live in a bounded [`History`].

use serde::{Deserialize, Serialize};

use super::parts::bins::{Bins, count_in};
use super::parts::history::{History, MAX_COUNT};
use super::saved::Label;
use super::{Evictions, Mark, Object, Policy, Timings};
use crate::config::Cost;

const ZIPF_ALPHA: f32 = 0.77;
const SIZE_EXPONENT: f32 = 1.3;
/// Keeps the logarithm of the size at 1 or more.
const SMALLEST_BYTES: u64 = 10;

#[derive(Serialize, Deserialize)]
pub(super) struct Cera {
    label: Label,
    cost: Cost,
    bins: Bins,
    age: f64,
    history: History,
    /// `D_f`. The last entry counts every request past `MAX_COUNT`.
    reached: Vec<u64>,
}

impl Cera {
    pub(super) fn new(label: Label, cost: Cost) -> Self {
        let (history, reached) = (History::default(), vec![0; usize::from(MAX_COUNT) + 2]);
        Self { label, cost, bins: Bins::default(), age: 0.0, history, reached }
    }

    /// Counts one more request and returns `f`.
    fn count_request(&mut self, object: &Object, known: u8) -> u8 {
        let reached = &mut self.reached;
        self.history.update(object.key, |remembered| {
            let count = remembered.max(known) + 1;
            reached[usize::from(count)] += 1;
            count
        })
    }

    /// `P_f`, with one made-up object on each side so that it is never 0 or undefined.
    fn chance_of_another(&self, count: u8) -> f32 {
        let (these, further) = (self.reached[usize::from(count)], self.reached[usize::from(count) + 1]);
        let these = if count == MAX_COUNT { these + further } else { these };
        ((further + 1) as f32 / (these + 1) as f32).min(1.0)
    }

    fn place(&mut self, object: &Object, count: u8) -> Mark {
        if !self.bins.fits(object.size_bytes) {
            return Mark::EVICTED;
        }
        let digits = (object.size_bytes.max(SMALLEST_BYTES) as f32).log10();
        let chance = self.chance_of_another(count).powf(1.0 / ZIPF_ALPHA) / digits.powf(SIZE_EXPONENT);
        let value = self.cost.per_byte(object) * f64::from(chance);
        let mark = self.bins.join_above(self.age, value, object.size_bytes, count);
        self.make_room();
        self.history.grow_for(self.bins.objects());
        mark
    }

    fn make_room(&mut self) {
        self.age = self.bins.make_room(0).unwrap_or(self.age);
    }
}

impl Policy for Cera {
    fn insert(&mut self, object: &Object, _timings: &Timings) -> Mark {
        self.hit(object, Mark::EVICTED)
    }

    fn hit(&mut self, object: &Object, mark: Mark) -> Mark {
        self.bins.leave(mark, object.size_bytes);
        let count = self.count_request(object, count_in(mark));
        self.place(object, count)
    }

    fn refused(&mut self, object: &Object) {
        self.count_request(object, 0);
    }

    fn adopt(&mut self, object: &Object, foreign: Mark) -> Mark {
        let count = count_in(foreign).max(1);
        self.reached[1..=usize::from(count)].iter_mut().for_each(|objects| *objects += 1);
        self.place(object, count)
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
        self.make_room();
    }

    fn used_bytes(&self) -> u64 {
        self.bins.used_bytes()
    }

    fn take_evictions(&mut self) -> Evictions {
        self.bins.take_evictions()
    }

    fn memory_bytes(&self) -> usize {
        self.bins.memory_bytes() + self.history.memory_bytes()
    }

    fn save(&self) -> Vec<u8> {
        self.label.save(self)
    }
}
