//! The index at three sizes, on random keys: `cargo bench --features internals --bench index`.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use millpond::internals::store::Index;

fn key(number: u64) -> u128 {
    fastrand::Rng::with_seed(number).u128(..)
}

fn index(criterion: &mut Criterion) {
    let (index, mut filled) = (Index::empty(), 0);
    let mut group = criterion.benchmark_group("index");
    for entries in [100_000, 1_000_000, 10_000_000] {
        (filled..entries).for_each(|number| index.insert(key(number)));
        filled = entries;
        for (name, first) in [("hit", 0), ("miss", entries)] {
            let mut number = 0;
            group.bench_function(BenchmarkId::new(name, entries), |bencher| {
                bencher.iter(|| {
                    number = (number + 1 + u64::from(index.contains(key(first + number)))) % entries
                });
            });
        }
        let mut number = entries;
        group.bench_function(BenchmarkId::new("insert and remove", entries), |bencher| {
            bencher.iter(|| {
                number += 1;
                index.insert(key(number));
                black_box(index.remove(key(number)))
            });
        });
    }
}

criterion_group!(benches, index);
criterion_main!(benches);
