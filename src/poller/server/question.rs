//! The conditional request for a watch, and what its response means. No I/O.

use std::time::{Duration, UNIX_EPOCH};

use super::watcher::Answer;
use crate::cache::lease::Watch;
use crate::freshness::{Exchange, Options, Validators, assess};
use crate::http::{Fields, Name, Request, Response, date, syntax, write};

const AGENT: &str = concat!("millpond-poller/", env!("CARGO_PKG_VERSION"));
/// An origin that asks for a longer rest is asked again after this.
const LONGEST_REST_S: u64 = 3600;

/// The field lines of the poll.
pub(super) fn fields(watch: &Watch) -> Vec<u8> {
    let mut lines = watch.fields.clone();
    if !Fields::new(&lines).has(Name::UserAgent) {
        write::field(&mut lines, Name::UserAgent, AGENT);
    }
    Validators::of(Fields::new(&validator_lines(watch))).write_conditions(&mut lines);
    lines
}

pub(super) fn interpret(watch: &Watch, response: &Response<'_>, now_ms: u64) -> Answer {
    let stored = validator_lines(watch);
    let ours = Validators::of(Fields::new(&stored));
    let theirs = Validators::of(response.fields).ignoring_etag(watch.etag.is_empty());
    // An origin that ignores conditions still shows its validators, and has to show the one that counts.
    let shows_validator =
        response.fields.has(if watch.etag.is_empty() { Name::LastModified } else { Name::ETag });
    match response.status {
        304 if ours.is_confirmed_by(&theirs) => confirmation(watch, response.fields, &stored, now_ms),
        200 if shows_validator && ours.is_confirmed_by(&theirs) && has_same_date(watch, response.fields) => {
            confirmation(watch, response.fields, &stored, now_ms)
        }
        200..=299 | 301 | 304 | 308 | 404 | 410 => Answer::Changed,
        429 | 503 => match retry_after_ms(response.fields, now_ms) {
            None if response.status == 503 => Answer::Failed,
            retry_after_ms => Answer::Unavailable { retry_after_ms },
        },
        _ => Answer::Failed,
    }
}

/// The watch's ETag and Last-Modified lines.
fn validator_lines(watch: &Watch) -> Vec<u8> {
    let mut lines = Vec::new();
    if !watch.etag.is_empty() {
        write::field(&mut lines, Name::ETag, &watch.etag);
    }
    if watch.terms.modified_s != 0 {
        let modified = UNIX_EPOCH + Duration::from_secs(watch.terms.modified_s.into());
        write::field(&mut lines, Name::LastModified, httpdate::fmt_http_date(modified));
    }
    lines
}

/// A date that cannot be read confirms nothing, unless an entity tag does.
fn has_same_date(watch: &Watch, fields: Fields<'_>) -> bool {
    let modified_s = fields.single(Name::LastModified).and_then(date::parse);
    !watch.etag.is_empty() || modified_s == Some(watch.terms.modified_s.into())
}

/// The object is the same, but the origin may have changed its mind about caching it, and a cache on the
/// way may have answered from a copy that has little life left.
fn confirmation(watch: &Watch, fields: Fields<'_>, validators: &[u8], now_ms: u64) -> Answer {
    let mut lines = Vec::new();
    write::end_to_end(&mut lines, fields, crate::http::Names::of(&[Name::ETag, Name::LastModified]));
    lines.extend_from_slice(validators);
    let Some(request) = &Request::reparse(b"GET / HTTP/1.0\r\n\r\n") else { return Answer::Failed };
    let exchange = Exchange {
        request,
        status: 200,
        fields: Fields::new(&lines),
        request_ms: now_ms,
        response_ms: now_ms,
    };
    let Ok(freshness) = assess(&exchange, &Options { cdn: watch.terms.cdn, ..Options::default() }) else {
        return Answer::Changed;
    };
    let heeds_origin = !watch.terms.stretch || freshness.forbids_stale();
    let stated_s = freshness.stated_lifetime_s().filter(|_| heeds_origin).unwrap_or(u32::MAX);
    let age_s = fields.list(Name::Age).next().and_then(syntax::decimal).unwrap_or(0);
    Answer::Unchanged {
        good_for_ms: u64::from(stated_s.min(watch.terms.limit_s)).saturating_sub(age_s) * 1000,
    }
}

fn retry_after_ms(fields: Fields<'_>, now_ms: u64) -> Option<u64> {
    let value = fields.single("Retry-After")?;
    let rest_s =
        syntax::decimal(value).or_else(|| Some(date::parse(value)?.saturating_sub(now_ms / 1000)))?;
    Some(rest_s.clamp(1, LONGEST_REST_S) * 1000)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::poller::samples;

    const MODIFIED: &str = "Last-Modified: Thu, 01 Jan 1970 00:01:40 GMT";

    fn answer_to(watch: &Watch, status: u16, lines: &[&str]) -> Answer {
        let lines: String = lines.iter().map(|line| format!("{line}\r\n")).collect();
        let head = format!("HTTP/1.1 {status} X\r\n{lines}\r\n");
        interpret(watch, &Response::reparse(head.as_bytes()).unwrap(), 1_000_000)
    }

    fn answer(status: u16, lines: &[&str]) -> Answer {
        let mut watch = samples::watch(1, 1, 0);
        watch.terms.limit_s = 60;
        answer_to(&watch, status, lines)
    }

    fn good_for_s(seconds: u64) -> Answer {
        Answer::Unchanged { good_for_ms: seconds * 1000 }
    }

    #[test]
    fn only_the_same_validator_confirms_an_object() {
        assert_eq!(answer(304, &[]), good_for_s(60));
        assert_eq!(answer(200, &["ETag: \"1\""]), good_for_s(60));
        for (status, lines) in
            [(304, &["ETag: \"2\""][..]), (200, &["ETag: \"2\""]), (200, &[]), (404, &[]), (301, &[])]
        {
            assert_eq!(answer(status, lines), Answer::Changed, "{status} {lines:?}");
        }
    }

    #[test]
    fn a_watch_without_a_tag_goes_by_the_date_alone() {
        let mut watch = Watch { etag: Vec::new(), ..samples::watch(1, 1, 0) };
        (watch.terms.modified_s, watch.terms.limit_s) = (100, 60);
        assert!(
            String::from_utf8(fields(&watch))
                .unwrap()
                .ends_with(&format!("If-Modified-Since{}\r\n", &MODIFIED[13..]))
        );
        assert_eq!(answer_to(&watch, 200, &[MODIFIED, "ETag: \"unstable\""]), good_for_s(60));
        assert_eq!(answer_to(&watch, 200, &[&MODIFIED.replace(":40", ":41")]), Answer::Changed);
        assert_eq!(answer_to(&watch, 200, &["Last-Modified: today"]), Answer::Changed);
    }

    #[test]
    fn a_confirmation_lasts_no_longer_than_its_own_directives_allow() {
        assert_eq!(answer(304, &["Cache-Control: max-age=10", "Age: 3"]), good_for_s(7));
        assert_eq!(answer(304, &["Age: 99"]), good_for_s(0));
        assert_eq!(answer(304, &["Cache-Control: no-cache"]), good_for_s(0));
        assert_eq!(answer(304, &["Cache-Control: private"]), Answer::Changed);
        assert_eq!(answer(304, &["Cache-Control: no-store"]), Answer::Changed);
    }

    #[test]
    fn errors_and_passing_redirects_say_nothing_of_the_object() {
        for status in [302, 401, 403, 500, 503] {
            assert_eq!(answer(status, &[]), Answer::Failed, "{status}");
        }
        assert_eq!(answer(429, &[]), Answer::Unavailable { retry_after_ms: None });
        assert_eq!(answer(503, &["Retry-After: 7"]), Answer::Unavailable { retry_after_ms: Some(7_000) });
    }
}
