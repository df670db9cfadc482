//! What is reused, and for how long.

use super::{expired, is_reused};
use crate::support::*;

/// Checks, for each set of fields, whether a 200 with them is reused.
#[track_caller]
fn assert_reuse(net: &Scenario, cases: &[(bool, &[(&str, &str)])]) {
    for (reused, fields) in cases {
        net.origin.switch_to(
            fields.iter().fold(Reply::ok("body"), |reply, (name, value)| reply.field(name, value)),
        );
        assert_eq!(is_reused(net, &format!("/{}", net.origin.request_count())), *reused, "{fields:?}");
    }
}

const CONTROL: &str = "Cache-Control";

#[test]
fn explicit_lifetimes_count_in_their_order_of_precedence() {
    let (past, future) = (&http_date(-600), &http_date(600));
    assert_reuse(
        &Setup::new().origin(Reply::ok("")),
        &[
            (false, &[]),
            (true, &[(CONTROL, "max-age=600")]),
            (true, &[(CONTROL, "MAX-AGE=\"99999999999999999999\"")]),
            (false, &[(CONTROL, "max-age=0")]),
            (false, &[(CONTROL, "max-age=-1")]),
            (false, &[(CONTROL, "x=\"a, max-age=600\"")]),
            (true, &[(CONTROL, "max-age=0, s-maxage=600")]),
            (false, &[(CONTROL, "max-age=600"), (CONTROL, "s-maxage=0")]),
            (true, &[("Expires", future)]),
            (false, &[("Expires", past)]),
            (false, &[("Expires", "0"), ("Last-Modified", &http_date(-100_000))]),
            (true, &[("Expires", past), (CONTROL, "max-age=600")]),
            (false, &[(CONTROL, "max-age=600, no-cache")]),
            (false, &[(CONTROL, "max-age=600"), ("Age", "601")]),
            (false, &[(CONTROL, "max-age=300"), ("Date", past)]),
        ],
    );
}

#[test]
fn a_response_expires_as_time_passes() {
    let net =
        Setup::new().origin(in_turn([Reply::ok("old").cache_control("max-age=1"), Reply::fresh("new")]));
    net.ask("/a").assert_body("old");
    eventually("the new response is served", || net.ask("/a").text() == "new");
}

#[test]
fn age_counts_what_earlier_caches_reported_and_date_stays() {
    let date = http_date(-5);
    let mut net = Setup::new().origin(Reply::fresh("").field("Age", 1000).field("Date", &date));
    let assert_age = |answer: Answer| {
        let ages = answer.assert_field("Date", &date).all("Age");
        assert!(ages.len() == 1 && (1000..1600).contains(&ages[0].parse::<u32>().unwrap()), "{answer:?}");
    };
    assert_age(net.ask("/a"));
    assert_age(net.ask("/a"));
    net.restart();
    assert_age(net.ask("/a"));
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn the_heuristic_covers_only_the_statuses_that_allow_it() {
    let status = |seen: &Seen| Reply::status(seen.target()[1..].parse().unwrap());
    let net =
        Setup::new().origin(move |seen: &Seen| status(seen).field("Last-Modified", http_date(-100_000)));
    for status in [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501] {
        assert!(is_reused(&net, &format!("/{status}")), "{status}");
    }
    for status in [201, 302, 307, 403, 500, 503, 599] {
        assert!(!is_reused(&net, &format!("/{status}")), "{status}");
    }
}

#[test]
fn any_status_with_a_lifetime_is_reused_unless_it_judges_the_one_request() {
    let origin =
        |seen: &Seen| Reply::status(seen.target()[1..].parse().unwrap()).cache_control("max-age=600");
    let net = Setup::new().origin(origin);
    for (status, reused) in [(302, true), (404, true), (503, true), (599, true), (412, false), (429, false)] {
        assert_eq!(is_reused(&net, &format!("/{status}")), reused, "{status}");
        net.ask(format!("/{status}")).assert_status(status);
    }
}

#[test]
fn cdn_cache_control_counts_in_reverse_mode_only() {
    const CDN: &str = "CDN-Cache-Control";
    let longer: &[_] = &[(CDN, "max-age=600"), (CONTROL, "no-store")];
    let shorter: &[_] = &[(CDN, "no-store"), (CONTROL, "max-age=600")];
    let invalid: &[_] = &[(CDN, "max-age=\"600\""), (CONTROL, "no-store")];
    assert_reuse(&Setup::new().origin(Reply::ok("")), &[(true, longer), (false, shorter), (false, invalid)]);
    assert_reuse(&Setup::new().forward_to(Reply::ok("")), &[(false, longer), (true, shorter)]);
}

#[test]
fn request_directives_narrow_what_counts_as_fresh() {
    let net = Setup::new().origin(Reply::fresh("").field("Age", 1000));
    for (number, (name, value, hit)) in [
        (CONTROL, "max-age=2000", true),
        (CONTROL, "max-age=500", false),
        (CONTROL, "min-fresh=1000", true),
        (CONTROL, "min-fresh=3000", false),
        (CONTROL, "no-cache", false),
        (CONTROL, "only-if-cached", true),
        (CONTROL, "unknown", true),
        ("Pragma", "no-cache", false),
    ]
    .into_iter()
    .enumerate()
    {
        let path = format!("/{number}");
        net.ask(&path);
        assert_eq!(net.ask(Ask::get(&path).field(name, value)).is_hit(), hit, "{value}");
    }
}

#[test]
fn max_stale_widens_it_unless_the_origin_forbids_that() {
    let net = Setup::new().origin(|seen: &Seen| expired("", &seen.target().replace('/', ",")));
    let hit = |path, directive| {
        net.ask(path);
        net.ask(Ask::get(path).field(CONTROL, directive)).is_hit()
    };
    assert!(hit("/a", "max-stale") && hit("/b", "max-stale=1000"));
    assert!(!hit("/c", "max-stale=10") && !hit("/must-revalidate", "max-stale"));
}

#[test]
fn only_if_cached_never_reaches_the_origin() {
    let object = Object::sized(8 * MIB);
    let net = Setup::new().origin(object.clone());
    let cached_only = |path| Ask::get(path).field(CONTROL, "only-if-cached");
    net.ask(cached_only("/absent")).assert_status(504);
    net.ask(Ask::get("/partial").range(0..10));
    net.ask(cached_only("/partial")).assert_status(504);
    net.ask(cached_only("/partial").range(0..10)).assert_body(object.content().slice(0..10));
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn immutable_outlasts_a_reload_but_not_a_forced_one() {
    let net = Setup::new().origin(Reply::ok("").cache_control("max-age=600, immutable"));
    net.ask("/a");
    net.ask(Ask::get("/a").field(CONTROL, "max-age=0")).assert_hit();
    net.ask(Ask::get("/a").field(CONTROL, "no-cache")).assert_miss();
}

#[test]
fn cache_status_says_why_a_request_went_on() {
    let net = Setup::new().origin(expired("", "").field("Vary", "A").field("Cache-Status", "far; hit"));
    for (ask, reason) in [
        (Ask::get("/a"), "fwd=uri-miss"),
        (Ask::get("/a"), "fwd=stale"),
        (Ask::get("/a").field("A", 1), "fwd=vary-miss"),
        (Ask::new("POST", "/a"), "fwd=method"),
    ] {
        let answer = net.ask(ask);
        assert!(
            answer.cache_says(reason) && answer.all("Cache-Status")[0] == "far; hit",
            "{reason}: {answer:?}"
        );
    }
}
