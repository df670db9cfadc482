//! Policies and filters in the running server.

use super::{POLICIES, TraceFile, json, number, zipf_requests};
use crate::support::*;

#[test]
fn every_policy_can_be_chosen_and_keeps_an_object_over_a_restart() {
    let object = Object::sized(10 * KIB);
    let mut net = Setup::new().origin(object.clone());
    net.ask("/a").assert_miss();
    for policy in POLICIES.split(',') {
        net.set_flag("--policy", &[policy]);
        net.restart();
        net.ask("/a").assert_hit().assert_body(object.content());
    }
}

#[test]
fn the_default_policy_saves_more_than_fifo_on_a_full_store() {
    let trace = TraceFile::of(
        &zipf_requests(4000, 3000).into_iter().map(|(key, ..)| (key, 40_000, 1)).collect::<Vec<_>>(),
    );
    let saved = |policy| {
        let proxy = Setup::new()
            .shards(1)
            .flags(["--store-size", "16MiB", "--ram", "1MiB", "--policy", policy])
            .start();
        let report = json(&trace.run("replay", &format!("--proxy {} --format json", proxy.address)));
        number(&report, "byte_hit_ratio")
    };
    let (auto, fifo) = (saved("auto"), saved("fifo"));
    assert!(auto > fifo + 0.01, "{auto} against {fifo}");
}

#[test]
fn the_weighted_filter_refuses_a_large_fast_object_and_shows_the_papers_weights() {
    let net = Setup::new().shards(1).flags(["--filter", "weighted"]).origin(Object::sized(8 * MIB));
    net.ask("/fast").assert_miss();
    net.await_metric(r#"filter_decisions_total{decision="refuse"}"#, 1);
    let weight = |term| net.metrics().sum(&format!("filter_weight{{term=\"{term}\"}}"));
    eventually("the weights are published", || weight("size") == -1.0);
    assert_eq!(["request", "access", "transfer"].map(weight), [50.0, 100.0, 250.0]);
}

#[test]
fn the_adaptive_filter_admits_while_there_is_free_space_and_shows_its_weights() {
    let net = Setup::new().shards(1).origin(Object::sized(KIB));
    net.ask("/a").assert_miss();
    net.await_metric(r#"filter_decisions_total{decision="admit",reason="free-space"}"#, 1);
    eventually("the weights are published", || {
        net.metrics().sum(r#"filter_weight{term="first-cost"}"#) > 0.0
    });
}

#[test]
fn the_simulator_reads_the_servers_own_log_in_every_format() {
    for format in ["squid", "json", "combined", "lancache"] {
        let net = Setup::new().flags(["--log-format", format]).origin(Object::sized(10 * KIB));
        ["/a", "/b", "/a", "/a"].into_iter().for_each(|path| drop(net.ask(path)));
        let rows = TraceFile::holding(net.await_log(4).join("\n")).simulate("--policy lru --size 1MiB");
        assert_eq!([number(&rows[0], "requests"), number(&rows[0], "hit_ratio")], [4.0, 0.5], "{format}");
    }
}
