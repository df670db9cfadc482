//! Decides whether a response may be stored (RFC 9111 section 3) and how long it stays fresh (section 4.2).

use super::directives::{ResponseDirectives, capped_seconds, delta_seconds};
use super::lifetime::Traits;
use super::vary::Vary;
use super::{Freshness, RequestDirectives, Validators};
use crate::http::{Fields, Method, Name, Request, date};

/// A response that states no lifetime gets this share of the time since it was last modified...
const HEURISTIC_DIVISOR: u64 = 10;
/// ...but no more than this.
const HEURISTIC_LIMIT_S: u32 = 3 * 24 * 60 * 60;

/// A request and its final response. After a 304, pass the stored status and the merged fields.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Exchange<'a> {
    pub(crate) request: &'a Request<'a>,
    pub(crate) status: u16,
    pub(crate) fields: Fields<'a>,
    /// When the request was sent.
    pub(crate) request_ms: u64,
    /// When the head of the response arrived.
    pub(crate) response_ms: u64,
}

/// The operator's say in lifetimes. None of it makes a `private` or `no-store` response storable, and
/// only `max_s` touches responses other than 200, 203 and 206.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lifetimes {
    /// Replaces whatever the origin says of freshness, `no-cache` included.
    pub(crate) fixed_s: Option<u32>,
    /// Stands in for the heuristic where the origin gives no lifetime.
    pub(crate) default_s: Option<u32>,
    pub(crate) min_s: Option<u32>,
    /// Also bounds stale-while-revalidate, so 0 means "always revalidate".
    pub(crate) max_s: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    /// The cache acts for the origin, so CDN-Cache-Control is addressed to it.
    pub(crate) cdn: bool,
    pub(crate) replay_set_cookie: bool,
    pub(crate) lifetimes: Lifetimes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NotStorable {
    Method,
    Status,
    RequestNoStore,
    Authorization,
    NoStore,
    Private,
    VaryStar,
    /// It is never fresh and cannot be revalidated.
    NoLifetime,
}

impl NotStorable {
    /// A token for logs and for Cache-Status.
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::Status => "status",
            Self::RequestNoStore => "request-no-store",
            Self::Authorization => "authorization",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::VaryStar => "vary-star",
            Self::NoLifetime => "no-lifetime",
        }
    }

    /// Its bytes may not be shown to others, however they came to be fetched.
    pub(crate) fn is_personal(self) -> bool {
        matches!(
            self,
            Self::RequestNoStore | Self::Authorization | Self::NoStore | Self::Private | Self::VaryStar
        )
    }

    /// The cause lies with this one request, and says nothing of what others will get for the URL.
    pub(crate) fn is_due_to_request(self) -> bool {
        matches!(self, Self::Method | Self::RequestNoStore | Self::Authorization)
    }
}

/// HEAD counts as GET, since its response updates a stored one, and 206 counts as 200.
pub(crate) fn assess(exchange: &Exchange<'_>, options: &Options) -> Result<Freshness, NotStorable> {
    let directives = ResponseDirectives::of(exchange.fields, options.cdn);
    permit(exchange, &directives)?;

    let response_s = exchange.response_ms / 1000;
    let date_s = exchange.fields.get(Name::Date).and_then(date::parse).unwrap_or(response_s);
    let is_content = matches!(exchange.status, 200 | 203 | 206);
    let max_s = options.lifetimes.max_s;
    let rule = if is_content { options.lifetimes } else { Lifetimes { max_s, ..Lifetimes::default() } };

    let stated_s = rule.fixed_s.or_else(|| explicit_lifetime_s(exchange.fields, &directives, date_s));
    if stated_s.is_none() && !directives.public && !is_cacheable_by_default(exchange.status) {
        return Err(NotStorable::Status);
    }
    let no_cache = directives.no_cache && rule.fixed_s.is_none();
    let lifetime_s =
        stated_s.or(rule.default_s).unwrap_or_else(|| heuristic_lifetime_s(exchange.fields, date_s));
    let max_s = if no_cache { 0 } else { max_s.unwrap_or(u32::MAX) };
    let lifetime_s = lifetime_s.max(rule.min_s.unwrap_or(0)).min(max_s);

    let never_stale = no_cache
        || directives.must_revalidate
        || directives.proxy_revalidate
        || directives.shared_max_age_s.is_some();
    if lifetime_s == 0
        && (never_stale || !has_stale_window(&directives))
        && !Validators::of(exchange.fields).any()
    {
        return Err(NotStorable::NoLifetime);
    }
    Ok(Freshness {
        born_ms: exchange.response_ms as i64 - initial_age_ms(exchange, date_s) as i64,
        lifetime_s,
        stale_while_revalidate_s: directives.stale_while_revalidate_s.unwrap_or(0).min(max_s - lifetime_s),
        stale_if_error_s: directives.stale_if_error_s.unwrap_or(0),
        traits: Traits {
            never_stale,
            stated: stated_s.is_some(),
            immutable: directives.immutable,
            limits_stale_on_error: directives.stale_if_error_s.is_some(),
        },
    })
}

fn has_stale_window(directives: &ResponseDirectives) -> bool {
    directives.stale_while_revalidate_s.max(directives.stale_if_error_s) > Some(0)
}

fn permit(exchange: &Exchange<'_>, directives: &ResponseDirectives) -> Result<(), NotStorable> {
    let Exchange { request, status, fields, .. } = *exchange;
    let shared_in_spite_of_credentials =
        directives.public || directives.must_revalidate || directives.shared_max_age_s.is_some();
    Err(if !matches!(request.method, Method::Get | Method::Head) {
        NotStorable::Method
    } else if RequestDirectives::of(request).no_store {
        NotStorable::RequestNoStore
    } else if request.present.contains(Name::Authorization) && !shared_in_spite_of_credentials {
        NotStorable::Authorization
    } else if answers_one_request_only(status) || (directives.must_understand && !is_understood(status)) {
        NotStorable::Status
    } else if directives.no_store && !directives.must_understand {
        NotStorable::NoStore
    } else if directives.private {
        NotStorable::Private
    } else if Vary::of(fields) == Vary::Star {
        NotStorable::VaryStar
    } else {
        return Ok(());
    })
}

/// These judge the request's conditions, framing, credentials or pace, none of which is in the key.
fn answers_one_request_only(status: u16) -> bool {
    matches!(status, ..200 | 304 | 401 | 407 | 408 | 411..=413 | 416 | 417 | 421 | 426 | 428 | 429 | 431 | 511 | 600..)
}

fn is_understood(status: u16) -> bool {
    matches!(status, 200..=206 | 300..=303 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 451 | 500..=505)
}

/// RFC 9110 section 15.1, and RFC 7725 for 451.
fn is_cacheable_by_default(status: u16) -> bool {
    matches!(status, 200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 451 | 501)
}

fn explicit_lifetime_s(fields: Fields<'_>, directives: &ResponseDirectives, date_s: u64) -> Option<u32> {
    directives.shared_max_age_s.or(directives.max_age_s).or_else(|| {
        // An Expires that cannot be read means "already expired".
        let expires_s = || fields.single(Name::Expires).and_then(date::parse).unwrap_or(0);
        (!directives.targeted && fields.has(Name::Expires))
            .then(|| capped_seconds(expires_s().saturating_sub(date_s)))
    })
}

fn heuristic_lifetime_s(fields: Fields<'_>, date_s: u64) -> u32 {
    let modified_s = fields.single(Name::LastModified).and_then(date::parse).unwrap_or(date_s);
    capped_seconds(date_s.saturating_sub(modified_s) / HEURISTIC_DIVISOR).min(HEURISTIC_LIMIT_S)
}

/// RFC 9111 section 4.2.3.
fn initial_age_ms(exchange: &Exchange<'_>, date_s: u64) -> u64 {
    let apparent_s = (exchange.response_ms / 1000).saturating_sub(date_s);
    let stated_s = exchange.fields.list(Name::Age).next().and_then(delta_seconds).unwrap_or(0);
    let delay_ms = exchange.response_ms.saturating_sub(exchange.request_ms);
    (apparent_s * 1000).max(u64::from(stated_s) * 1000 + delay_ms)
}
