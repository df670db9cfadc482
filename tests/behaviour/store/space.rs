//! A full store, a full index, and what may be written.

use super::*;

fn small_store(setup: Setup) -> Setup {
    on_disk(setup.flags(["--store-size", "16MiB"]))
}

#[test]
fn three_times_the_size_of_the_smallest_store_passes_through_it_with_many_shards() {
    for setup in Setup::each_back_end() {
        let mut net = small_store(setup.shards(8)).origin(origin);
        for (count, size_bytes) in [(400, 40 * KIB), (50, 333 * KIB), (2, 8 * MIB)] {
            objects(0..count, size_bytes).hits(&net);
        }
        net.restart();
        assert!(info(&net.path("store"))["used_bytes"].as_u64().unwrap() > 11 * MIB);
        assert_eq!(net.path("store").metadata().unwrap().len(), 16 * MIB);
        objects(0..50, 333 * KIB).hits(&net);
        assert_eq!(net.metrics().count("store_checksum_errors_total"), 0);
    }
}

#[test]
fn the_policy_decides_what_outlasts_a_scan() {
    let kept_under = |policy| {
        let net = small_store(Setup::new().flags(["--policy", policy])).origin(origin);
        let popular = objects(0..100, 30 * KIB);
        (0..4).for_each(|_| _ = popular.hits(&net));
        objects(100..1200, 30 * KIB).hits(&net);
        popular.hits(&net)
    };
    assert!(kept_under("lfu") >= 95);
    assert!(kept_under("fifo") <= 5);
}

#[test]
fn under_a_zipf_load_at_most_half_as_much_again_is_written_as_is_admitted() {
    let (net, mut random) = (small_store(Setup::new()).origin(origin), fastrand::Rng::with_seed(1));
    let mut client = net.connect();
    let [before, after] = [(); 2].map(|()| {
        (0..2500)
            .for_each(|_| _ = client.ask(net.aim(format!("/30000/{}", 5000_f64.powf(random.f64()) as u64))));
        let metrics = net.metrics();
        ["written", "admitted", "rewritten"].map(|what| metrics.sum(&format!("store_{what}_bytes_total")))
    });
    let [written, admitted, rewritten] = [0, 1, 2].map(|index| after[index] - before[index]);
    println!("{:.3} bytes written for each admitted", written / admitted);
    assert!(rewritten > 0.0 && written < 1.5 * admitted, "{written} for {admitted}");
}

#[test]
fn the_daily_write_budget_stops_the_writes_and_not_the_responses() {
    let net = on_disk(Setup::new().toml("disk.daily-write-budget = \"48MiB\"")).origin(origin);
    objects(0..200, 50 * KIB).hits(&net);
    net.await_metric("store_over_budget_total", 100);
    assert!((MIB..3 * MIB).contains(&net.await_metric("store_written_bytes_total", MIB)));
}

#[test]
fn a_full_index_evicts() {
    let net = on_disk(Setup::new().toml("disk.max-objects = 1000")).origin(origin);
    objects(0..1500, 10).hits(&net);
    assert_eq!(net.await_metric("index_evictions_total", 500), 500);
    assert_eq!(net.metrics().count("objects"), 1000);
}
