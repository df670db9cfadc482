//! What must hold for any request and response. Property tests and a fuzz target both call this.

use crate::freshness::vary::{self, Vary};
use crate::freshness::{
    Exchange, Failure, Freshness, Options, Precondition, RequestDirectives, Validators, Verdict, assess,
    evaluate_preconditions, range_applies, stored,
};
use crate::http::{Fields, Name, Request, Response};

const NOW_MS: u64 = 1_800_000_000_000;

/// Takes the field lines of a GET and of its 200.
pub fn exchange(request_fields: &[u8], response_fields: &[u8], cdn: bool) {
    let request = [b"GET / HTTP/1.0\r\n", request_fields, b"\r\n"].concat();
    let response = [b"HTTP/1.1 200 OK\r\n", response_fields, b"\r\n"].concat();
    let (Some(request), Some(response)) = (Request::reparse(&request), Response::reparse(&response)) else {
        return;
    };
    let fields = response.fields;
    let exchange =
        Exchange { request: &request, status: 200, fields, request_ms: NOW_MS - 5, response_ms: NOW_MS };
    let options = Options { cdn, ..Options::default() };

    let mut shared = Vec::new();
    stored::write_shared(&mut shared, &exchange, &options);
    let shared = Fields::new(&shared);
    assert!(shared.has(Name::Date) && !shared.has(Name::SetCookie) && !shared.has(Name::Age));
    conditions_agree_with_validators(&request, shared);
    merging_twice_changes_nothing(shared, request.fields);
    if let Vary::Names(names) = Vary::of(fields) {
        let mut selector = Vec::new();
        vary::write_selector(&mut selector, &names, request.fields);
        assert_eq!(
            selector.split(|&byte| byte == b'\n').count(),
            names.split(|&byte| byte == b',').count() + 1
        );
    }
    if let Ok(freshness) = assess(&exchange, &options) {
        let forbids =
            |directive| fields.all(Name::CacheControl).any(|line| line.eq_ignore_ascii_case(directive));
        assert!(cdn || !forbids(b"private"));
        time_only_makes_it_worse(freshness, &RequestDirectives::of(&request));
    }
}

fn time_only_makes_it_worse(freshness: Freshness, directives: &RequestDirectives) {
    assert_eq!(Freshness::from_bytes(&freshness.to_bytes()), freshness);
    let mut was_usable = true;
    for now_ms in [0, NOW_MS, NOW_MS + 999, NOW_MS + 60_000, NOW_MS + 86_400_000, 4 * NOW_MS] {
        let usable = freshness.verdict(directives, now_ms) != Verdict::Validate;
        assert!(was_usable || !usable);
        was_usable = usable;
        assert_eq!(freshness.is_fresh(now_ms), freshness.ttl_s(now_ms) > 0);
        if freshness.forbids_stale() && !freshness.is_fresh(now_ms) {
            assert!(!usable && !freshness.usable_on_error(directives, Failure::Disconnected, now_ms));
        }
    }
}

fn conditions_agree_with_validators(request: &Request<'_>, shared: Fields<'_>) {
    let validators = Validators::of(shared);
    assert_eq!(validators.same_version(&validators), validators.strong().is_some());
    assert!(validators.is_confirmed_by(&validators));
    if evaluate_preconditions(request, 200, shared) == Precondition::Failed {
        assert!(request.fields.has(Name::IfMatch) || request.fields.has(Name::IfUnmodifiedSince));
    }
    if request.fields.has(Name::IfRange) && range_applies(request, shared) {
        assert!(validators.any());
    }
}

fn merging_twice_changes_nothing(shared: Fields<'_>, update: Fields<'_>) {
    let (mut once, mut twice) = (Vec::new(), Vec::new());
    stored::write_merged(&mut once, shared, update);
    stored::write_merged(&mut twice, Fields::new(&once), update);
    for (name, _) in shared.iter().chain(update.iter()) {
        assert!(Fields::new(&once).all(name).eq(Fields::new(&twice).all(name)));
    }
}
