//! Rate limits. Only the least time that a transfer must take is checked, which no slow machine can fail.

use std::time::{Duration, Instant};

use super::*;

/// Of two downloads at once, of 512 KiB each. At 1 MiB/s they need a second, less the burst.
fn time_for_two(begin: impl Fn(&str) -> Download, object: &Object) -> Duration {
    let start = Instant::now();
    for download in ["/a", "/b"].map(begin) {
        download.finish().assert_body(object.content());
    }
    start.elapsed()
}

#[test]
fn a_clients_rate_holds_over_all_its_connections_for_misses_and_hits() {
    let object = Object::sized(512 * KIB);
    let net = Setup::new().toml("traffic.client-rate = '1 MiB/s'").origin(object.clone());
    for _ in 0..2 {
        assert!(time_for_two(|path| net.begin(path), &object) >= Duration::from_millis(850));
    }
}

#[test]
fn a_clients_rate_holds_for_small_hits() {
    let net = Setup::new().toml("traffic.client-rate = '100 KiB/s'").origin(Object::sized(4 * KIB));
    let (mut client, start) = (net.connect(), Instant::now());
    assert!((0..25).all(|_| client.ask("/a").status == 200));
    assert!(start.elapsed() >= Duration::from_millis(850));
}

#[test]
fn the_upstream_cap_holds_over_all_fetches_cacheable_or_not() {
    for cache_control in ["max-age=60", "no-store"] {
        let object = Object::sized(768 * KIB).with(|reply| reply.cache_control(cache_control));
        let net = Setup::new().toml("traffic.upstream-rate = '1 MiB/s'").origin(object.clone());
        assert!(time_for_two(|path| net.begin(path), &object) >= Duration::from_millis(850));
    }
}

#[test]
fn rates_hold_in_a_tunnel() {
    let object = Object::sized(MIB);
    for key in ["client-rate", "upstream-rate"] {
        let net = Setup::new().toml(&format!("traffic.{key} = '1 MiB/s'")).forward_to(object.clone());
        let (mut client, start) = (net.connect(), Instant::now());
        client.ask(connect_to("127.0.0.1", net.origin.address.port())).assert_status(200);
        client.ask("/a").assert_body(object.content());
        assert!(start.elapsed() >= Duration::from_millis(850));
    }
}

#[test]
fn too_many_requests_get_429_and_other_clients_are_served() {
    let net =
        Setup::new().toml("traffic.client-requests = 1").toml(BEHIND_BALANCER).origin(Reply::fresh("a"));
    connect_as(&net, SUBSCRIBER).ask("/a").assert_status(200);
    eventually("a request is refused", || connect_as(&net, SUBSCRIBER).ask("/a").status == 429);
    connect_as(&net, "10.2.2.2").ask("/a").assert_status(200);
}
