//! Metrics and the log count requests and bytes truly, on each side.

use super::{ask_range, expired};
use crate::support::*;

#[test]
fn each_request_and_its_bytes_are_counted_once_under_their_result() {
    let origin = |seen: &Seen| match seen.target() {
        "/fresh" => Reply::fresh([0; 100]),
        "/stale" if seen.field("If-None-Match").is_some() => Reply::status(304),
        "/stale" => expired([0; 20], "").field("ETag", "\"1\""),
        _ => Reply::ok([0; 3]).chunked(),
    };
    let net = Setup::new().origin(origin);
    for path in ["/fresh", "/fresh", "/fresh", "/stale", "/stale", "/private"] {
        net.ask(path);
    }
    assert_eq!(net.await_metric("requests_total", 6), 6);
    let metrics = net.metrics();
    for (result, requests, bytes) in [("hit", 2, 200), ("miss", 2, 120), ("verify", 1, 20), ("pass", 1, 3)] {
        let count = |name| metrics.count(&format!("{name}{{result=\"{result}\"}}"));
        assert_eq!((count("requests_total"), count("served_bytes_total")), (requests, bytes), "{result}");
    }
    assert_eq!((metrics.count("origin_bytes_total"), metrics.count("saved_bytes_total")), (123, 220));
    for phase in ["lookup", "request", "access", "transfer", "send"] {
        assert!(metrics.count(&format!("phase_seconds_count{{phase=\"{phase}\"}}")) > 0, "{phase}");
    }
}

#[test]
fn a_half_cached_object_counts_its_bytes_truly_on_each_side() {
    let object = Object::sized(8 * MIB);
    let net = Setup::new().origin(object.clone());
    ask_range(&net, "/a", &object.content(), 0..3 * MIB);
    assert!(net.ask("/a").assert_body(object.content()).cache_says("fwd=partial"));
    net.await_metric("requests_total", 2);
    assert_eq!(net.await_metric("origin_bytes_total", 8 * MIB), net.origin.sent_bytes());
    let metrics = net.metrics();
    assert_eq!(metrics.count("served_bytes_total{result=\"hit\"}"), 3 * MIB);
    assert_eq!(metrics.count("served_bytes_total{result=\"miss\"}"), 8 * MIB);
    assert_eq!(metrics.count("saved_bytes_total"), 3 * MIB);
}

#[test]
fn a_crowd_counts_the_origins_bytes_once() {
    let (object, gate) = (Object::sized(2 * MIB), Gate::closed());
    let net = Setup::new().origin(object.holding_at(KIB, &gate));
    let crowd = [(); 5].map(|()| net.begin("/a").started());
    gate.open();
    for download in crowd {
        download.verify(&object.content());
    }
    net.await_metric("requests_total", 5);
    assert_eq!(net.await_metric("origin_bytes_total", 2 * MIB), 2 * MIB);
    let metrics = net.metrics();
    assert_eq!(
        (metrics.count("served_bytes_total"), metrics.count("saved_bytes_total")),
        (10 * MIB, 8 * MIB)
    );
}

#[test]
fn a_304_and_a_head_serve_no_bytes() {
    let net = Setup::new().origin(Object::sized(KIB));
    for ask in [Ask::get("/a"), Ask::new("HEAD", "/a"), Ask::get("/a").field("If-None-Match", "\"v1\"")] {
        net.ask(ask);
    }
    net.await_metric("requests_total", 3);
    assert_eq!(net.metrics().count("served_bytes_total"), KIB);
}

#[test]
fn a_client_that_leaves_is_logged_as_aborted_with_the_bytes_it_was_sent() {
    let net = Setup::new().toml("limits.abandoned-fill = '1MiB'").origin(Object::sized(10 * GIB));
    net.begin("/a").received(MIB).hang_up();
    assert!(net.await_log(1)[0].contains("TCP_MISS_ABORTED/200"));
    assert!((MIB..64 * MIB).contains(&net.await_metric("served_bytes_total", 1)));
}

#[test]
fn the_log_names_each_result_in_squids_words() {
    let object = Object::sized(KIB);
    let net = Setup::new().shards(1).origin(object.clone());
    let reload = || Ask::get("/a").field("Cache-Control", "max-age=0");
    for ask in [Ask::get("/a"), Ask::get("/a"), Ask::get("/a").field("If-None-Match", "\"v1\""), reload()] {
        net.ask(ask);
    }
    net.origin.switch_to(Object::version(2, KIB));
    net.ask(reload());
    let log = net.await_log(5);
    let results: Vec<_> = log.iter().map(|line| line.split_whitespace().nth(3).unwrap()).collect();
    assert_eq!(
        results,
        [
            "TCP_MISS/200",
            "TCP_MEM_HIT/200",
            "TCP_IMS_HIT/304",
            "TCP_REFRESH_UNMODIFIED/200",
            "TCP_REFRESH_MODIFIED/200"
        ]
    );
}
