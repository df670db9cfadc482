//! Proxying and caching, as RFC 9110, 9111 and 9112 ask, for objects of any size.

mod accounting;
mod bad_origins;
mod bad_requests;
mod chunks;
mod collapsing;
mod cut_transfers;
mod freshness;
mod invalidation;
mod limits;
mod memory;
mod overfetch;
mod peers;
mod privacy;
mod proxying;
mod ranges;
mod stale;
mod validation;
mod vary;

use crate::support::*;

/// A 200 that arrives 40 seconds past its lifetime, so that no test has to wait for it to expire.
fn expired(content: impl Into<Content>, more_directives: &str) -> Reply {
    Reply::ok(content).cache_control(&format!("max-age=60{more_directives}")).field("Age", 100)
}

/// Whether the second of two plain requests for `path` is answered without the origin.
#[track_caller]
fn is_reused(net: &Scenario, path: &str) -> bool {
    net.ask(path).assert_miss();
    let asked = net.origin.request_count();
    let hit = net.ask(path).is_hit();
    assert_eq!(net.origin.request_count(), asked + usize::from(!hit), "Cache-Status tells the truth");
    hit
}

#[track_caller]
fn assert_proxy_error(answer: &Answer, status: u16, error: &str) {
    answer.assert_status(status);
    let reported = answer.field("Proxy-Status").unwrap_or_default();
    assert!(reported.contains(&format!("; error={error}")), "not {error}: {answer:?}");
}

/// Asks for a range and checks every part of the 206.
#[track_caller]
fn ask_range(net: &Scenario, path: &str, content: &Content, range: std::ops::Range<u64>) -> Answer {
    let answer = net.ask(Ask::get(path).range(range.clone()));
    let content_range = format!("bytes {}-{}/{}", range.start, range.end - 1, content.len());
    answer.assert_status(206).assert_field("Content-Range", &content_range).assert_body(content.slice(range));
    answer
}

/// Waits until the server has read `count` requests that it has not yet answered.
#[track_caller]
fn await_waiting(net: &Scenario, count: u64) {
    net.await_metric("requests_in_progress", count);
}
