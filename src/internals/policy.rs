//! Benchmark entry points: the simulator, the policies and the filters, on generated traffic.

use clap::ValueEnum;

use crate::config::{Cost, PolicyName, PolicySettings, parse};
use crate::filter::Filter;
use crate::policy::parts::scramble;
use crate::policy::{self, Object, Timings};
use crate::simulate::cache::{Cache, Chunks};
use crate::simulate::trace::{Request, Trace, TraceObject};

const ZIPF_ALPHA: f64 = 0.8;

/// Zipf-like requests for a quarter as many objects, of 256 bytes to 256 KiB.
pub struct Workload(Trace);

impl Workload {
    pub fn zipf(requests: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let mut trace = Trace { has_latency: true, ..Trace::default() };
        let mut numbers = vec![None; requests / 4];
        for _ in 0..requests {
            let rank = (random.f64().powf(1.0 / (1.0 - ZIPF_ALPHA)) * numbers.len() as f64) as usize;
            let object = *numbers[rank].get_or_insert_with(|| {
                let url = trace.objects.len() as u32;
                trace
                    .objects
                    .push(TraceObject { url, size_bytes: f64::exp2(8.0 + 10.0 * random.f64()) as u64 });
                url
            });
            let size_bytes = trace.objects[object as usize].size_bytes;
            trace.requests.push(Request { object, latency_us: random.u32(5_000..500_000), size_bytes });
        }
        Self(trace)
    }

    fn tenth_bytes(&self) -> u64 {
        self.0.distinct_bytes() / 10
    }

    /// Runs a cache of a tenth of the distinct bytes from cold, as `millpond simulate` does. Gives its hits.
    pub fn simulate(&self, policy: &str, filter: &str) -> u64 {
        let chunks = Chunks::new(&self.0, None);
        let mut cache = Cache::new(&self.0, &chunks, settings(policy, filter), self.tenth_bytes());
        cache.play(0..self.0.requests.len());
        cache.outcome().hits.requests
    }

    /// Gives a function that offers the next request to one filter, as a miss in a full cache.
    pub fn decisions(&self, filter: &str) -> impl FnMut() -> bool {
        let mut filter = Filter::new(&settings("lru", filter), self.tenth_bytes());
        let mut requests = self.0.requests.iter().cycle();
        move || {
            requests.next().is_some_and(|&Request { object, latency_us, size_bytes }| {
                let object = Object::new(scramble(object.into()), size_bytes, latency_us);
                filter.admit(&object, &Timings::whole(latency_us), false).admits()
            })
        }
    }
}

/// The RAM of a policy and of the adaptive filter, marks aside, after twice as many objects as fit.
pub fn memory_bytes(policy: &str, objects: u64) -> (usize, usize) {
    const OBJECT_BYTES: u64 = 4096;
    let (settings, capacity_bytes) = (settings(policy, "adaptive"), objects * OBJECT_BYTES);
    let (mut policy, mut filter) =
        (policy::build(&settings, capacity_bytes), Filter::new(&settings, capacity_bytes));
    for number in 0..2 * objects {
        let (object, timings) = (Object::new(scramble(number), OBJECT_BYTES, 0), Timings::default());
        filter.admit(&object, &timings, number < objects);
        policy.insert(&object, &timings);
    }
    (policy.memory_bytes(), filter.memory_bytes())
}

pub fn policy_names() -> Vec<String> {
    PolicyName::value_variants().iter().map(ToString::to_string).collect()
}

fn settings(policy: &str, filter: &str) -> PolicySettings {
    PolicySettings {
        policy: parse::choice(policy).expect("the name of a policy"),
        filter: parse::choice(filter).expect("the name of a filter"),
        cost: Cost::Packets,
        ..PolicySettings::default()
    }
}
