//! Seeded property tests, and the arithmetic that a test with a real clock cannot pin down.

use proptest::prelude::*;

use super::*;
use crate::http::tests::{seeded, soup};
use crate::http::{Fields, Request};

/// Sun, 06 Nov 1994 08:49:37 GMT
const NOW_MS: u64 = 784_111_777_000;

/// Assesses a response that took two seconds to come.
fn assessed(status: u16, lines: &str, lifetimes: Lifetimes) -> Result<Freshness, NotStorable> {
    let request = &Request::reparse(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    let lines = format!("{lines}\r\n");
    let fields = Fields::new(lines.as_bytes());
    let exchange = Exchange { request, status, fields, request_ms: NOW_MS - 2000, response_ms: NOW_MS };
    assess(&exchange, &Options { lifetimes, ..Options::default() })
}

fn freshness(lines: &str) -> Freshness {
    assessed(200, lines, Lifetimes::default()).unwrap()
}

const DIRECTIVES: &[&str] = &[
    "max-age=",
    "s-maxage=",
    "max-stale",
    "min-fresh=",
    "stale-while-revalidate=",
    "stale-if-error=",
    "no-cache",
    "private",
    "immutable",
    "must-revalidate",
    "0",
    "100",
    "99999999999",
    "=",
    ", ",
    ", ",
    "\"",
    ";",
    "\\",
];

const LINES: &[&str] = &[
    "ETag: \"1\"\r\n",
    "ETag: W/\"1\"\r\n",
    "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT\r\n",
    "Expires: Sun, 21 Nov 2286 04:46:39 GMT\r\n",
    "Age: 50\r\n",
    "Set-Cookie: a\r\n",
    "Vary: Accept-Encoding, A\r\n",
    "Accept-Encoding: gzip;q=0.50, br\r\n",
    "If-Match: \"1\"\r\n",
    "If-Range: \"1\"\r\n",
    "Cache-Control: private\r\n",
    "Cache-Control: max-age=100\r\n",
    "CDN-Cache-Control: max-age=100, no-cache=\"ETag\"\r\n",
];

fn field_lines() -> impl Strategy<Value = String> {
    (soup(DIRECTIVES, 6), soup(LINES, 5))
        .prop_map(|(directives, lines)| format!("Cache-Control: {directives}\r\n{lines}"))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_laws_hold_for_any_exchange(request in field_lines(), response in field_lines(), cdn: bool) {
        laws::exchange(request.as_bytes(), response.as_bytes(), cdn);
    }

    #[test]
    fn order_case_and_line_breaks_of_directives_do_not_matter(
        directives in Just(vec!["max-age=100", "max-age=200", "x=\"no-store, max-age=1\"", "stale-if-error=\"5\"", "immutable"]).prop_shuffle(),
        separator in proptest::sample::select(&[",", " ,\t, ", "\r\ncache-control:"][..]),
    ) {
        let respelled = format!("Cache-Control: {}", directives.join(separator)).to_uppercase();
        prop_assert_eq!(freshness(&respelled), freshness("Cache-Control: max-age=100, stale-if-error=5, immutable"));
    }
}

#[test]
fn age_is_the_greater_of_the_apparent_and_the_stated_one_with_its_delay() {
    let age_s = |lines| freshness(&format!("Cache-Control: max-age=9\r\n{lines}")).age_s(NOW_MS + 1000);
    assert_eq!(age_s("Age: 10"), 13);
    assert_eq!(age_s("Age: 10\r\nDate: Sun, 06 Nov 1994 08:48:37 GMT"), 61);
    assert_eq!(age_s("Age: junk\r\nDate: Sun, 06 Nov 1994 09:49:37 GMT"), 3);
    assert_eq!(age_s("Age: 99999999999"), 1 << 31);
}

#[test]
fn each_window_ends_on_its_millisecond() {
    let stored = freshness("Cache-Control: max-age=12, stale-while-revalidate=10, stale-if-error=20");
    let none = &RequestDirectives::default();
    assert_eq!(
        [9999, 10_000, 19_999, 20_000].map(|after_ms| stored.verdict(none, NOW_MS + after_ms)),
        [Verdict::Fresh, Verdict::StaleWhileRevalidate, Verdict::StaleWhileRevalidate, Verdict::Validate]
    );
    for failure in [Failure::ServerError, Failure::Disconnected] {
        assert_eq!(
            [29_999, 30_000].map(|after_ms| stored.usable_on_error(none, failure, NOW_MS + after_ms)),
            [true, false]
        );
    }
}

#[test]
fn the_heuristic_is_a_tenth_of_the_time_unmodified_up_to_three_days() {
    assert_eq!(freshness("Last-Modified: Sun, 06 Nov 1994 07:49:37 GMT").lifetime_s, 360);
    assert_eq!(freshness("Last-Modified: Thu, 01 Jan 1970 00:00:00 GMT").lifetime_s, 3 * 86_400);
}

#[test]
fn the_operators_lifetimes_never_store_a_private_response_or_prolong_an_error() {
    let lifetime_s = |status, lines, rule| assessed(status, lines, rule).map(|stored| stored.lifetime_s);
    let fixed = Lifetimes { fixed_s: Some(500), ..Lifetimes::default() };
    assert_eq!(lifetime_s(200, "Cache-Control: no-cache", fixed), Ok(500));
    assert_eq!(lifetime_s(200, "Cache-Control: private", fixed), Err(NotStorable::Private));
    assert_eq!(lifetime_s(404, "Cache-Control: max-age=5", fixed), Ok(5));

    let bounded = Lifetimes { fixed_s: None, default_s: Some(15), min_s: Some(10), max_s: Some(20) };
    let lines = ["Cache-Control: max-age=5", "A: b", "Cache-Control: max-age=50"];
    assert_eq!(lines.map(|lines| lifetime_s(200, lines, bounded)), [Ok(10), Ok(15), Ok(20)]);
}
