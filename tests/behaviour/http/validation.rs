//! Conditional requests, from clients and to origins, and what a 304 or a HEAD updates.

use super::expired;
use crate::support::*;

const MODIFIED: &str = "Wed, 01 Jan 2020 00:00:00 GMT";
const EARLIER: &str = "Tue, 31 Dec 2019 00:00:00 GMT";

#[test]
fn a_stale_response_is_revalidated_and_takes_the_fields_of_the_304() {
    for size in [10, 100 * KIB, 3 * MIB] {
        let content = Content::generated(1, size);
        let first = expired(content.clone(), "").field("ETag", "\"1\"").field("Last-Modified", MODIFIED);
        let confirmation =
            Reply::status(304).cache_control("max-age=600").field("Changed", 2).field("Content-Length", 3);
        let mut net =
            Setup::new().origin(in_turn([first.field("Kept", 1).field("Changed", 1), confirmation]));
        let assert_updated = |answer: &Answer| {
            answer
                .assert_status(200)
                .assert_field("Kept", "1")
                .assert_field("Changed", "2")
                .assert_body(content.clone());
        };
        net.ask("/a");
        assert_updated(net.ask("/a").assert_miss());
        let seen = net.origin.last_request();
        assert_eq!(
            (seen.field("If-None-Match"), seen.field("If-Modified-Since")),
            (Some("\"1\""), Some(MODIFIED))
        );
        assert_updated(net.ask("/a").assert_hit());
        net.restart();
        assert_updated(net.ask("/a").assert_hit());
        assert_eq!(net.origin.request_count(), 2);
    }
}

#[test]
fn a_changed_response_replaces_the_stale_one() {
    for (old_size, new_size) in [(10, 20), (10, 2 * MIB), (2 * MIB, 10), (2 * MIB, 2 * MIB)] {
        let (old, new) = (Object::version(1, old_size), Object::version(2, new_size));
        let mut net = Setup::new().origin(old.with(|reply| reply.field("Age", 9999)));
        net.ask("/a").assert_body(old.content());
        net.origin.switch_to(new.clone());
        net.ask("/a").assert_miss().assert_body(new.content());
        net.ask("/a").assert_hit().assert_body(new.content());
        net.restart();
        net.ask("/a").assert_hit().assert_body(new.content());
    }
}

#[test]
fn no_cache_is_revalidated_every_time() {
    let object = Object::sized(KIB).with(|reply| reply.cache_control("no-cache"));
    let net = Setup::new().origin(object.clone());
    for _ in 0..4 {
        net.ask("/a").assert_status(200).assert_body(object.content());
    }
    assert_eq!((net.origin.request_count(), net.origin.sent_bytes()), (4, KIB));
}

#[test]
fn a_304_for_another_version_does_not_freshen_the_stored_one() {
    let other = Reply::status(304).field("ETag", "\"2\"").cache_control("max-age=600");
    let net =
        Setup::new().origin(in_turn([expired("old", "").field("ETag", "\"1\""), other, Reply::fresh("new")]));
    net.ask("/a");
    net.ask("/a").assert_status(200).assert_body("new");
}

#[test]
fn a_clients_conditions_are_answered_from_the_cache() {
    let net = Setup::new().origin(Object::sized(10).with(|reply| reply.field("Last-Modified", MODIFIED)));
    net.ask("/a");
    let mut client = net.connect();
    for (status, fields) in [
        (304, &[("If-None-Match", "\"v1\"")][..]),
        (304, &[("If-None-Match", "\"a,b\", W/\"v1\"")]),
        (304, &[("If-None-Match", "*")]),
        (200, &[("If-None-Match", "\"v2\"")]),
        (304, &[("If-Modified-Since", MODIFIED)]),
        (200, &[("If-Modified-Since", EARLIER)]),
        (200, &[("If-Modified-Since", "yesterday")]),
        (200, &[("If-None-Match", "\"v2\""), ("If-Modified-Since", MODIFIED)]),
        (304, &[("If-None-Match", "\"v1\""), ("Range", "bytes=0-1")]),
        (200, &[("If-Match", "\"v1\"")]),
        (200, &[("If-Unmodified-Since", MODIFIED)]),
    ] {
        let ask = fields.iter().fold(Ask::get("/a"), |ask, (name, value)| ask.field(name, value));
        let answer = client.ask(net.aim(ask));
        assert_eq!(answer.assert_hit().assert_field("ETag", "\"v1\"").status, status, "{fields:?}");
    }
}

#[test]
fn a_condition_that_fails_on_the_stored_response_is_put_to_the_origin() {
    let net = Setup::new().origin(Object::version(1, 10));
    net.ask("/a");
    let new = Object::version(2, 10);
    net.origin.switch_to(new.clone());
    net.ask(Ask::get("/a").field("If-Match", "\"v2\"")).assert_status(200).assert_body(new.content());
    net.origin.switch_to(
        move |seen: &Seen| {
            if seen.field("If-Match").is_some() { Reply::status(412) } else { new.reply(seen) }
        },
    );
    net.ask(Ask::get("/a").field("If-Match", "\"v3\"")).assert_status(412);
    net.ask("/a").assert_status(200);
}

#[test]
fn a_cold_conditional_request_gets_304_and_leaves_no_304_for_others() {
    let object = Object::sized(KIB);
    let net = Setup::new().origin(object.clone());
    net.ask(Ask::get("/a").field("If-None-Match", "\"v1\"")).assert_status(304);
    net.ask("/a").assert_status(200).assert_body(object.content());
}

#[test]
fn a_clients_own_validator_never_freshens_an_older_stored_response() {
    let net = Setup::new().origin(expired("old", ""));
    net.ask("/a");
    let new = Object::version(2, 10);
    net.origin.switch_to(new.clone());
    net.ask(Ask::get("/a").field("If-None-Match", "\"v2\"")).assert_status(304);
    net.ask("/a").assert_body(new.content());
}

#[test]
fn a_head_freshens_the_stored_response_it_agrees_with() {
    let tagged = |reply: Reply| reply.field("ETag", "\"1\"");
    let net = Setup::new()
        .origin(in_turn([tagged(expired("body", "")), tagged(Reply::fresh("body").field("New", 1))]));
    net.ask("/a");
    net.ask(Ask::new("HEAD", "/a")).assert_field("New", "1");
    assert_eq!(net.origin.last_request().method(), "HEAD");
    net.ask("/a").assert_hit().assert_field("New", "1").assert_body("body");
}

#[test]
fn a_head_that_disagrees_ends_the_reuse_of_the_stored_response() {
    for new in [Object::version(2, 10), Object::version(1, 11)] {
        let net = Setup::new().origin(Object::version(1, 10));
        net.ask("/a");
        net.origin.switch_to(new.whole());
        net.ask(Ask::new("HEAD", "/a").field("Cache-Control", "no-cache")).assert_miss();
        net.ask("/a").assert_miss().assert_body(new.content());
    }
}
