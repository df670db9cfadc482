//! The time of one admission decision, which must not depend on the size of the cache.

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use millpond::internals::policy::Workload;

fn decision(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("decision");
    for requests in [100_000, 10_000_000] {
        let workload = Workload::zipf(requests);
        for filter in ["weighted", "adaptive"] {
            let mut decide = workload.decisions(filter);
            group.bench_function(BenchmarkId::new(filter, requests), |bencher| bencher.iter(&mut decide));
        }
    }
}

criterion_group!(benches, decision);
criterion_main!(benches);
