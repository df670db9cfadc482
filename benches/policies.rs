//! Requests a second through the simulator on one core, parsing aside, and each policy's RAM.
//!
//! `every` is all policies on a million requests, `tenfold` a few on ten million, and `memory` prints bytes
//! for each cached object.

use std::cell::LazyCell;
use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use millpond::internals::policy::{Workload, memory_bytes, policy_names};

/// The same as the binary's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn simulate(criterion: &mut Criterion, name: &str, requests: usize, policies: &[String]) {
    let workload = LazyCell::new(|| Workload::zipf(requests));
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(requests as u64)).sampling_mode(SamplingMode::Flat).sample_size(10);
    group.warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_secs(1));
    for policy in policies {
        group.bench_function(policy, |bencher| {
            let workload = &*workload;
            bencher.iter(|| workload.simulate(policy, "off"));
        });
    }
}

fn speed(criterion: &mut Criterion) {
    simulate(criterion, "every", 1_000_000, &policy_names());
    simulate(criterion, "tenfold", 10_000_000, &["lru", "cera", "auto"].map(String::from));
}

fn memory(_: &mut Criterion) {
    const OBJECTS: u64 = 1_000_000;
    if std::env::args().any(|argument| argument == "memory") {
        for policy in policy_names() {
            let (own, filter) = memory_bytes(&policy, OBJECTS);
            let [own, filter] = [own, filter].map(|bytes| bytes as f64 / OBJECTS as f64);
            println!("{policy:22} {own:5.1} bytes an object, and the adaptive filter {filter:.1}");
        }
    }
}

criterion_group!(benches, speed, memory);
criterion_main!(benches);
