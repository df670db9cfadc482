//! `millpond warm`.

use std::time::Instant;

use super::cable::Cable;
use crate::support::*;

/// Whether it succeeded, and all that it wrote.
fn warm(proxy: &Proxy, list: impl AsRef<[u8]>, flags: &[&str]) -> (bool, String) {
    std::fs::write(proxy.path("urls"), list).unwrap();
    let output = millpond()
        .arg("warm")
        .arg(proxy.path("urls"))
        .args(["--proxy", &proxy.address.to_string()])
        .args(flags)
        .output();
    let output = output.unwrap();
    (output.status.success(), String::from_utf8([output.stderr, output.stdout].concat()).unwrap())
}

#[test]
fn what_was_warmed_is_a_hit_and_counts_as_used_once() {
    let object = Object::sized(MIB + 1);
    for net in [
        Setup::new().forward_to(object.clone()),
        Setup::new().flags(["--io", "epoll"]).origin(object.clone()),
    ] {
        let list: String = [0, 1, 2, 2].map(|number| net.origin.url(&format!("/{number}\n"))).concat();
        let (succeeded, said) = warm(&net, &list, &[]);
        assert!(succeeded && said.contains("3 URLs: 3 fetched, 0 already cached"), "{said}");
        net.await_metric("prefetched_bytes_total{source=\"warm\"}", 3 * (MIB + 1));
        assert!(warm(&net, &list, &[]).1.contains("0 fetched, 3 already cached"));
        for _ in 0..2 {
            net.ask("/1").assert_hit().assert_body(object.content());
        }
        assert_eq!(net.await_metric("prefetch_used_bytes_total", 1), MIB + 1);
        assert_eq!(net.origin.request_count(), 3);
    }
}

#[test]
fn every_failure_is_named_and_the_rest_is_still_fetched() {
    let net = Setup::new().origin(|seen: &Seen| match seen.target() {
        "/missing" => Reply::status(404),
        "/cut" => Reply::fresh(Content::generated(1, MIB)).cut_at(KIB),
        "/private" => Reply::ok("mine").cache_control("private"),
        "/loop" => Reply::status(302).field("Location", "/loop"),
        "/moved" => Reply::status(302).field("Location", "/new-home"),
        _ => Reply::fresh("fine"),
    });
    let (succeeded, said) = warm(&net, "/missing\n/cut\nwhat is this\n/private\n/loop\n/moved\n", &[]);
    assert!(!succeeded);
    for part in [
        "/missing: the answer was 404",
        "/cut: ",
        "urls:3: ",
        "/private: it may not be",
        "/loop: it redirects",
    ] {
        assert!(said.contains(part), "{part} in {said}");
    }
    assert!(said.contains("1 fetched, 0 already cached, 1 not cacheable, 3 failed"), "{said}");
    net.ask("/new-home").assert_hit();
}

#[test]
fn a_list_saved_on_windows_and_a_chosen_variant_work() {
    let net = Setup::new().forward_to(Reply::fresh("packed").field("Vary", "Accept-Encoding"));
    let list = format!("\u{feff}Size;URL\r\n6;{}\r\n", net.origin.url("/a"));
    let utf16: Vec<u8> = list.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(warm(&net, utf16, &["-H", "Accept-Encoding: gzip"]).0);
    await_cached(&net, Ask::get("/a").field("Accept-Encoding", "gzip"));
    assert_eq!(net.origin.request_count(), 1);
}

fn await_cached(net: &Scenario, ask: Ask) {
    eventually("it is cached", || net.ask(ask.clone().field("Cache-Control", "only-if-cached")).is_hit());
}

#[test]
fn a_slow_run_keeps_to_its_rate_and_reports_progress() {
    let (net, start) = (Setup::new().origin(Object::sized(100 * KIB)), Instant::now());
    let (succeeded, said) = warm(&net, "/a\n/b\n/c\n/d\n/e\n/f\n/g\n/h", &["--rate", "200 KiB/s"]);
    assert!(succeeded && said.contains(" of 8 URLs: "), "{said}");
    assert!(start.elapsed().as_secs_f64() >= 4.0);
}

#[test]
fn an_empty_list_or_a_cache_that_is_not_there_is_an_error() {
    let proxy = Setup::new().start();
    assert!(matches!(warm(&proxy, "# nothing\n", &[]), (false, said) if said.contains("has no URL")));
    let dead = Cable::unplugged();
    let output = millpond()
        .args(["warm", "http://origin.test/a", "--proxy", &dead.address.to_string()])
        .output()
        .unwrap();
    assert!(!output.status.success());
}
