//! Clean stops, retuning, purges across restarts, and the format of earlier versions.

use super::*;

#[test]
fn a_clean_stop_keeps_everything_up_to_the_last_response() {
    for setup in Setup::each_way() {
        let mut net = on_disk(setup).origin(origin);
        let (small, large) = (objects(0..50, 3000), objects(50..52, 2 * MIB + 1));
        assert_eq!(large.hits(&net) + small.hits(&net), 0);
        net.restart();
        assert_eq!(net.metrics().count("objects"), 52);
        assert_eq!(large.hits(&net) + small.hits(&net), 52);
    }
}

#[test]
fn other_shards_ram_policy_chunks_or_size_keep_the_cache() {
    let mut net = on_disk(Setup::new()).origin(origin);
    let (small, large) = (objects(0..100, 5000), objects(100..101, 3 * MIB));
    small.store(&net);
    large.store(&net);
    let cpu = core_affinity::get_core_ids().unwrap()[0].id.to_string();
    let changes = [
        ("--cpus", &*cpu),
        ("--policy", "lru"),
        ("--store-size", "300MiB"),
        ("--cpus", &[&*cpu; 8].join(",")),
        ("--ram", "8MiB"),
    ];
    for (flag, value) in changes {
        net.set_flag(flag, &[value]);
        net.restart();
        assert_eq!(small.hits(&net) + large.hits(&net), 101, "after {flag} {value}");
    }
    std::fs::write(net.path("millpond.toml"), "disk.chunk-size = \"16KiB\"").unwrap();
    net.restart();
    assert_eq!(small.hits(&net) + large.hits(&net), 101);
    assert_eq!(net.path("store").metadata().unwrap().len(), 300 * MIB);
}

#[test]
fn a_purge_holds_from_the_moment_it_is_acknowledged() {
    let mut net = on_disk(Setup::new()).forward_to(origin);
    let [by_url, by_prefix, kept] = [1000, 2000, 3000].map(|size_bytes| objects(0..20, size_bytes));
    [&by_url, &by_prefix, &kept].into_iter().for_each(|objects| objects.store(&net));
    net.restart();
    let purge_by = |net: &Scenario, scope: &str, text: &str| {
        let command = millpond().args(["purge", "--admin", &net.admin.to_string(), scope, text]).output();
        assert!(command.unwrap().status.success());
    };

    (0..20).for_each(|number| assert_eq!(purge(&net, &by_url.path(number)), 200));
    purge_by(&net, "--prefix", &net.origin.url("/2000/"));
    net.kill();
    net.start_again();
    assert_eq!([by_url.hits(&net), by_prefix.hits(&net), kept.hits(&net)], [0, 0, 20]);
    net.restart();
    assert_eq!(by_prefix.hits(&net), 20, "what is fetched after a purge is cached again");

    purge_by(&net, "--host", "127.0.0.1");
    net.kill();
    net.start_again();
    assert_eq!(by_prefix.hits(&net) + kept.hits(&net), 0);
}

#[test]
fn a_replaced_object_does_not_return_after_a_kill() {
    let (old, new) = (Object::version(1, 5000), Object::version(2, 5000));
    let mut net = on_disk(Setup::new()).origin(old);
    net.ask("/a");
    net.restart();
    net.origin.switch_to(new.clone());
    net.ask(Ask::get("/a").field("Cache-Control", "no-cache")).assert_body(new.content());
    net.kill();
    net.start_again();
    net.ask("/a").assert_body(new.content());
}

/// Never make the fixture again: it stands for the stores that are in use. Each body in it is a line of its
/// path and language, repeated.
#[test]
fn a_store_written_by_format_1_opens_by_its_checkpoint_and_by_its_summaries() {
    let store = zstd::decode_all(&include_bytes!("format-1.zst")[..]).unwrap();
    let mut proxy = Setup::new().flags(["--store-size", "16MiB"]).file("store", store).start();
    for _ in ["checkpoint", "summaries"] {
        let ask = |path: &str, language: &str| {
            let ask =
                Ask::get(&format!("http://127.0.0.1:18471{path}")).field("Cache-Control", "only-if-cached");
            proxy.connect().ask(ask.field("Accept-Language", language))
        };
        ask("/small", "fi").assert_hit().assert_body("/small\n".repeat(10));
        ask("/large", "fi").assert_hit().assert_body("/large\n".repeat(50_000));
        ask("/varied", "fi").assert_hit().assert_body("/variedfi\n".repeat(10));
        ask("/varied", "sv").assert_hit().assert_body("/variedsv\n".repeat(10));
        ask("/purged", "fi").assert_status(504);
        ask("/banned/a", "fi").assert_status(504);
        proxy.kill();
        proxy.start_again();
    }
}
