//! Unsafe methods and PURGE remove what is stored, and it stays removed.

use super::{ask_range, is_reused};
use crate::support::*;

fn purge(net: &Scenario, path: &str) -> u16 {
    net.ask(Ask::new("PURGE", path)).status
}

#[test]
fn a_successful_unsafe_method_invalidates_and_nothing_else_does() {
    let origin = |seen: &Seen| match seen.field("Status") {
        Some(status) => Reply::status(status.parse().unwrap()),
        None => Reply::fresh(""),
    };
    let net = Setup::new().origin(origin);
    net.ask("/a");
    for (method, status, invalidates) in [
        ("POST", 200, true),
        ("PUT", 204, true),
        ("DELETE", 303, true),
        ("UNKNOWN", 200, true),
        ("POST", 403, false),
        ("POST", 500, false),
        ("OPTIONS", 200, false),
    ] {
        net.ask(Ask::new(method, "/a").field("Status", status)).assert_status(status);
        assert_eq!(net.ask("/a").is_hit(), !invalidates, "{method} {status}");
    }
}

#[test]
fn location_and_content_location_invalidate_within_the_same_origin_only() {
    let (net, other) = (Setup::new().forward_to(Reply::fresh("")), Origin::start(Reply::fresh("")));
    let urls = [net.origin.url("/dir/relative"), net.origin.url("/absolute"), other.url("/foreign")];
    for url in &urls {
        net.ask(url);
    }
    for (location, content_location) in [("relative", &urls[1]), (urls[2].as_str(), &urls[2])] {
        let reply =
            Reply::status(201).field("Location", location).field("Content-Location", content_location);
        net.origin.switch_to(reply);
        net.ask(Ask::new("POST", "/dir/form"));
    }
    assert_eq!(urls.map(|url| net.ask(url).is_hit()), [false, false, true]);
}

#[test]
fn purge_says_whether_there_was_something_and_never_reaches_the_origin() {
    for setup in Setup::each_way() {
        let net = setup.forward_to(Reply::fresh(""));
        assert_eq!(purge(&net, "/a"), 404);
        net.ask("/a");
        net.ask("/b");
        assert_eq!([purge(&net, "/a"), purge(&net, "/a")], [200, 404]);
        assert_eq!(net.origin.request_count(), 2);
        assert!(is_reused(&net, "/a") && net.ask("/b").is_hit());
    }
}

#[test]
fn purge_takes_every_variant_and_chunk() {
    // The same validator before and after, so that a chunk left behind would be used.
    let version = |number| {
        Object::version(number, 3 * MIB)
            .with(|reply| reply.without("ETag").field("ETag", "\"same\"").field("Vary", "A"))
    };
    let net = Setup::new().origin(version(1));
    let variants = || ["x", "y"].map(|value| Ask::get("/a").field("A", value));
    for ask in variants() {
        net.ask(ask);
    }
    assert_eq!(purge(&net, "/a"), 200);
    net.origin.switch_to(version(2));
    for ask in variants() {
        net.ask(ask.clone().range(0..10)).assert_miss();
        net.ask(ask).assert_body(version(2).content());
    }
}

#[test]
fn a_purge_holds_after_a_crash() {
    let mut net = Setup::new().origin(Object::version(1, 2 * MIB));
    net.ask("/a");
    net.restart();
    assert_eq!(purge(&net, "/a"), 200);
    net.kill();
    net.start_again();
    let new = Object::version(2, 2 * MIB);
    net.origin.switch_to(new.clone());
    ask_range(&net, "/a", &new.content(), MIB..MIB + 10).assert_miss();
}

#[test]
fn a_fill_in_flight_does_not_bring_back_what_was_removed() {
    for (size, method, before_the_head) in [
        (KIB, "PURGE", true),
        (KIB, "PURGE", false),
        (4 * MIB, "PURGE", true),
        (4 * MIB, "PURGE", false),
        (KIB, "PUT", true),
    ] {
        let (old, new, gate) = (Object::version(1, size), Object::version(2, size), Gate::closed());
        let held = if before_the_head {
            old.whole().held_by(&gate)
        } else {
            old.whole().holding_at(size / 2, &gate)
        };
        let mut net = Setup::new().origin(held);
        let early = net.begin("/a");
        gate.await_arrivals(1);
        net.origin.switch_to(new.clone());
        net.ask(Ask::new(method, "/a"));
        net.ask("/a").assert_body(new.content());
        gate.open();
        early.finish().assert_body(old.content());
        net.ask("/a").assert_body(new.content());
        net.restart();
        net.ask("/a").assert_body(new.content());
    }
}

#[test]
fn a_revalidation_in_flight_does_not_bring_it_back_either() {
    let gate = Gate::closed();
    let confirmation = Reply::status(304).cache_control("max-age=600").held_by(&gate);
    let net = Setup::new().origin(in_turn([
        super::expired("old", "").field("ETag", "\"1\""),
        confirmation,
        Reply::fresh("new"),
    ]));
    net.ask("/a");
    let early = net.begin("/a");
    gate.await_arrivals(1);
    assert_eq!(purge(&net, "/a"), 200);
    gate.open();
    early.finish().assert_status(200);
    net.ask("/a").assert_body("new");
}
