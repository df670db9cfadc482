//! One simulated cache: a filter and a policy, asked what the server would ask them.
//!
//! Like the server's index, it remembers of each object only its mark and how long its fetch took. Unlike
//! the server, it has exactly the room the policy was given, and what is evicted is gone at once.

use std::hint::black_box;
use std::ops::Range;

use super::savings::Sums;
use super::trace::{Request, Trace};
use crate::config::PolicySettings;
use crate::filter::Filter;
use crate::policy::parts::scramble;
use crate::policy::{self, Mark, Object, Policy, Timings};

const HOUR_MS: f64 = 3_600_000.0;
/// Marks are not valid for ever: see the invariants of the policies' bins. The server drops evicted ones
/// as it reclaims space; here they are swept after this many requests.
const SWEEP_INTERVAL: u32 = 1 << 24;
const LOOKAHEAD_REQUESTS: usize = 64;

/// How objects are cut into the records that the policy sees.
pub(crate) struct Chunks {
    chunk_bytes: u64,
    /// The number of each object's first record, then the number of records. Empty if no object is cut.
    starts: Vec<usize>,
    records: usize,
}

impl Chunks {
    pub(crate) fn new(trace: &Trace, chunk_bytes: Option<u64>) -> Self {
        let Some(chunk_bytes) = chunk_bytes else {
            return Self { chunk_bytes: u64::MAX, starts: Vec::new(), records: trace.objects.len() };
        };
        let (mut starts, mut records) = (vec![0], 0);
        for object in &trace.objects {
            records += object.size_bytes.div_ceil(chunk_bytes).max(1) as usize;
            starts.push(records);
        }
        Self { chunk_bytes, starts, records }
    }

    pub(crate) fn records(&self) -> usize {
        self.records
    }

    pub(super) fn records_of(&self, object: u32) -> Range<usize> {
        let object = object as usize;
        self.starts.get(object..object + 2).map_or(object..object + 1, |bounds| bounds[0]..bounds[1])
    }

    /// The records of a request, each with its size and its share of the latency.
    pub(super) fn split(&self, request: &Request) -> impl Iterator<Item = (usize, Object)> + use<> {
        let (records, chunk_bytes) = (self.records_of(request.object), self.chunk_bytes);
        let (Request { latency_us, size_bytes, .. }, whole) = (*request, records.len() == 1);
        let mut left_bytes = size_bytes;
        records.map(move |record| {
            let bytes = left_bytes.min(chunk_bytes);
            left_bytes -= bytes;
            let share_us = if whole {
                latency_us
            } else {
                (f64::from(latency_us) * bytes as f64 / size_bytes as f64) as u32
            };
            (record, Object::new(scramble(record as u64), bytes, share_us))
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) hits: Sums,
    pub(crate) written_bytes: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    mark: Mark,
    latency_us: u32,
}

/// A bucket that refills evenly and, like the store's, holds an hour's share.
struct WriteBudget {
    hourly_bytes: f64,
    left_bytes: f64,
    refilled_ms: u64,
}

impl WriteBudget {
    /// Returns how full the bucket then is.
    fn refill(&mut self, now_ms: u64) -> f32 {
        let hours = (now_ms - self.refilled_ms) as f64 / HOUR_MS;
        self.left_bytes = self.hourly_bytes.min(self.left_bytes + hours * self.hourly_bytes);
        self.refilled_ms = now_ms;
        (self.left_bytes / self.hourly_bytes) as f32
    }
}

pub(crate) struct Cache<'trace> {
    trace: &'trace Trace,
    chunks: &'trace Chunks,
    settings: PolicySettings,
    capacity_bytes: u64,
    policy: Box<dyn Policy>,
    filter: Filter,
    budget: Option<WriteBudget>,
    entries: Vec<Entry>,
    until_sweep: u32,
    has_filled: bool,
    outcome: Outcome,
}

impl<'trace> Cache<'trace> {
    pub(crate) fn new(
        trace: &'trace Trace,
        chunks: &'trace Chunks,
        settings: PolicySettings,
        capacity_bytes: u64,
    ) -> Self {
        Self {
            trace,
            chunks,
            settings,
            capacity_bytes,
            policy: policy::build(&settings, capacity_bytes),
            filter: Filter::new(&settings, capacity_bytes),
            budget: None,
            entries: vec![Entry { mark: Mark::EVICTED, latency_us: 0 }; chunks.records],
            until_sweep: SWEEP_INTERVAL,
            has_filled: false,
            outcome: Outcome::default(),
        }
    }

    /// The trace must have times.
    pub(crate) fn limit_daily_writes(&mut self, bytes: u64) {
        let hourly_bytes = bytes as f64 / 24.0;
        self.budget = Some(WriteBudget { hourly_bytes, left_bytes: hourly_bytes, refilled_ms: 0 });
    }

    /// Plays the requests with these numbers.
    pub(crate) fn play(&mut self, numbers: Range<usize>) {
        for number in numbers {
            if number.is_multiple_of(LOOKAHEAD_REQUESTS) {
                self.warm(number);
            }
            let request = &self.trace.requests[number];
            if let Some(budget) = &mut self.budget {
                self.filter.set_budget_left(budget.refill(self.trace.times_ms[number]));
            }
            let mut hit_bytes = None;
            for (record, object) in self.chunks.split(request) {
                if self.look_up(record, &object) {
                    *hit_bytes.get_or_insert(0) += object.size_bytes;
                }
            }
            if let Some(bytes) = hit_bytes {
                self.outcome.hits.add(request, bytes, self.settings.cost);
            }
        }
    }

    pub(crate) fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// Whether the record is cached now. This is no request for it.
    pub(super) fn holds(&self, record: usize) -> bool {
        self.policy.holds(&Object::new(scramble(record as u64), 0, 0), self.entries[record].mark)
    }

    /// Touches the memory that the coming requests need. Here the loads do not depend on one another, so
    /// on a large trace their cache misses overlap.
    fn warm(&self, first: usize) {
        let coming = || self.trace.requests[first..].iter().take(LOOKAHEAD_REQUESTS);
        let record = |request: &Request| self.chunks.records_of(request.object).start;
        black_box(coming().fold(0, |sum, request| sum ^ self.entries[record(request)].mark.0));
        for record in coming().map(record) {
            self.policy.warm(scramble(record as u64), self.entries[record].mark);
        }
    }

    fn look_up(&mut self, record: usize, object: &Object) -> bool {
        self.until_sweep -= 1;
        if self.until_sweep == 0 {
            self.sweep();
        }
        let entry = &mut self.entries[record];
        if !self.policy.holds(object, entry.mark) {
            self.entries[record] = Entry { mark: self.fill(object), latency_us: object.latency_us };
            return false;
        }
        let cached = Object { latency_us: entry.latency_us, ..*object };
        entry.mark = self.policy.hit(&cached, entry.mark);
        self.filter.hit(&cached);
        true
    }

    fn fill(&mut self, object: &Object) -> Mark {
        let timings = Timings::whole(object.latency_us);
        let fits = self.policy.used_bytes() + object.size_bytes <= self.capacity_bytes;
        let admitted = self.filter.admit(object, &timings, fits && !self.has_filled).admits();
        if !admitted
            || self.budget.as_ref().is_some_and(|budget| budget.left_bytes < object.size_bytes as f64)
        {
            self.policy.refused(object);
            return Mark::EVICTED;
        }
        let mark = self.policy.insert(object, &timings);
        if self.policy.holds(object, mark) {
            self.has_filled |= !fits;
            self.outcome.written_bytes += object.size_bytes;
            self.budget.iter_mut().for_each(|budget| budget.left_bytes -= object.size_bytes as f64);
        }
        mark
    }

    fn sweep(&mut self) {
        self.until_sweep = SWEEP_INTERVAL;
        for record in 0..self.entries.len() {
            if !self.holds(record) {
                self.entries[record].mark = Mark::EVICTED;
            }
        }
    }
}
