//! Stale responses stand in only where that is allowed (RFC 5861, RFC 9111 section 4.2.4).

use super::expired;
use crate::support::*;

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    for size in [10, 2 * MIB] {
        let (old, new, gate) = (Content::generated(1, size), Content::generated(2, size), Gate::closed());
        let first = expired(old.clone(), ", stale-while-revalidate=600");
        let net = Setup::new().origin(in_turn([first, Reply::fresh(new.clone()).held_by(&gate)]));
        net.ask("/a");
        for _ in 0..5 {
            net.ask("/a").assert_hit().assert_body(old.clone());
        }
        gate.open();
        eventually("the new response is served", || net.ask("/a").body == new.to_vec());
        assert_eq!(net.origin.request_count(), 2);
    }
}

#[test]
fn a_background_refresh_asks_for_the_whole_response_whatever_the_client_asked() {
    let net = Setup::new().origin(expired("old", ", stale-while-revalidate=600"));
    net.ask("/a");
    net.origin.switch_to(Object::sized(10));
    net.ask(Ask::new("HEAD", "/a").field("If-None-Match", "\"v1\"")).assert_hit();
    net.origin.await_requests(2);
    let seen = net.origin.last_request();
    assert_eq!((seen.method(), seen.field("If-None-Match")), ("GET", None));
}

#[test]
fn past_its_window_the_client_waits_for_the_origin() {
    let net =
        Setup::new().origin(in_turn([expired("old", ", stale-while-revalidate=10"), Reply::fresh("new")]));
    net.ask("/a");
    net.ask("/a").assert_body("new");
}

#[test]
fn stale_if_error_covers_server_errors_within_its_window() {
    let net = Setup::new().origin(Reply::ok(""));
    for (number, (directives, origin_status, status)) in [
        (", stale-if-error=600", 500, 200),
        (", stale-if-error=600", 503, 200),
        (", stale-if-error=600", 404, 404),
        (", stale-if-error=10", 503, 503),
        (", stale-if-error=600, must-revalidate", 503, 503),
        ("", 503, 503),
    ]
    .into_iter()
    .enumerate()
    {
        net.origin.switch_to(in_turn([expired("old", directives), Reply::status(origin_status)]));
        let statuses = [(); 3].map(|()| net.ask(format!("/{number}")).status);
        assert_eq!(statuses, [200, status, status], "{directives} and {origin_status}");
    }
}

#[test]
fn a_client_can_allow_a_stale_response_on_error() {
    let net = Setup::new().origin(in_turn([expired("old", ""), Reply::status(503)]));
    net.ask("/a");
    net.ask(Ask::get("/a").field("Cache-Control", "stale-if-error=600")).assert_body("old");
}

#[test]
fn a_stale_response_stands_in_for_an_unreachable_origin_unless_forbidden() {
    let net = Setup::new()
        .origin(|seen: &Seen| expired("old", &seen.target().replace('/', ",")).field("ETag", "\"1\""));
    let forbidding = ["/must-revalidate", "/proxy-revalidate", "/s-maxage=60", "/no-cache"];
    for path in forbidding.iter().chain(&["/public"]) {
        net.ask(path);
    }
    net.origin.stop();
    net.ask("/public").assert_status(200).assert_body("old");
    for path in forbidding {
        net.ask(path).assert_status(504);
    }
}
