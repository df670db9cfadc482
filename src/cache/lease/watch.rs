//! Which responses a poller may vouch for, and what it must be told to poll them.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::freshness::vary::Vary;
use crate::freshness::{Freshness, Lifetimes};
use crate::http::{Fields, Name, date, write};

/// One version of what a cache stores under a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Object {
    pub(crate) key: u128,
    pub(crate) version: u64,
}

/// A request to the poller to keep an eye on one stored response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Watch {
    pub(crate) key: u128,
    /// Where the origin has it.
    pub(crate) url: String,
    /// The field lines that select this response: those that Vary names, and a Host that is not the URL's.
    pub(crate) fields: Vec<u8>,
    /// Empty if there is none.
    pub(crate) etag: Vec<u8>,
    pub(crate) terms: Terms,
    /// When the response is last known to have been current.
    pub(crate) validated_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Terms {
    /// Last-Modified, or 0.
    pub(crate) modified_s: u32,
    /// The response may never go longer than this without a poll. `u32::MAX` sets no limit.
    pub(crate) limit_s: u32,
    /// A rule lets polling outlast the lifetime that the origin states.
    pub(crate) stretch: bool,
    /// CDN-Cache-Control counts.
    pub(crate) cdn: bool,
}

/// What the service rules say of a response.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rule {
    pub(crate) lifetimes: Lifetimes,
    pub(crate) stretch: bool,
    pub(crate) ignore_etag: bool,
    pub(crate) cdn: bool,
}

impl Watch {
    pub(crate) const MAX_URL_BYTES: usize = 8192;
    pub(crate) const MAX_FIELDS_BYTES: usize = 2048;
    pub(crate) const MAX_ETAG_BYTES: usize = 512;

    pub(crate) fn object(&self) -> Object {
        Object { key: self.key, version: self.terms.version(&self.etag) }
    }

    pub(crate) fn is_within_limits(&self) -> bool {
        self.url.len() <= Self::MAX_URL_BYTES
            && self.fields.len() <= Self::MAX_FIELDS_BYTES
            && self.etag.len() <= Self::MAX_ETAG_BYTES
    }

    /// Whether a poll may carry a field of this name. Credentials never leave the cache, and nothing may
    /// change what kind of request a poll is.
    pub(crate) fn may_send(name: &[u8]) -> bool {
        matches!(
            Name::of(name),
            None | Some(Name::AcceptEncoding | Name::Host | Name::Referer | Name::UserAgent)
        )
    }

    /// The lines of `request` that chose `response` among its variants, unless a poll could not repeat them.
    pub(super) fn selecting_fields(request: Fields<'_>, response: Fields<'_>) -> Option<Vec<u8>> {
        let names = match Vary::of(response) {
            Vary::None => return Some(Vec::new()),
            Vary::Star => return None,
            Vary::Names(names) => names,
        };
        let mut lines = Vec::new();
        for name in names.split(|&byte| byte == b',').filter(|name| Name::of(name) != Some(Name::Host)) {
            for value in request.all(name) {
                if !Self::may_send(name) || request.lists(Name::Connection, name) {
                    return None;
                }
                write::field(&mut lines, name, value);
            }
        }
        Some(lines)
    }
}

impl Terms {
    /// The terms and entity tag of a stored 200, or `None` if polling has nothing to offer it: it has no
    /// validator, must be validated at every use, or is declared never to change.
    pub(crate) fn of<'a>(fields: Fields<'a>, freshness: &Freshness, rule: &Rule) -> Option<(Self, &'a [u8])> {
        if freshness.is_immutable() || rule.lifetimes.fixed_s.is_some() {
            return None;
        }
        let stated_s = freshness.stated_lifetime_s().filter(|_| !rule.stretch || freshness.forbids_stale());
        let limit_s = stated_s.unwrap_or(u32::MAX).min(rule.lifetimes.max_s.unwrap_or(u32::MAX));
        if limit_s == 0 {
            return None;
        }
        let etag = fields.single(Name::ETag).filter(|_| !rule.ignore_etag).unwrap_or_default();
        let modified = fields.single(Name::LastModified).and_then(date::parse);
        let modified_s = modified.and_then(|seconds| seconds.try_into().ok()).unwrap_or(0);
        let stretch = rule.stretch || rule.lifetimes.min_s.is_some();
        (!etag.is_empty() || modified_s != 0)
            .then_some((Self { modified_s, limit_s, stretch, cdn: rule.cdn }, etag))
    }

    pub(crate) fn limit_ms(&self) -> u64 {
        u64::from(self.limit_s) * 1000
    }

    /// Cache and poller work this out alike, so it is part of the protocol.
    pub(crate) fn version(&self, etag: &[u8]) -> u64 {
        let mut hasher = SipHasher13::new();
        hasher.write(&self.modified_s.to_le_bytes());
        hasher.write(&self.limit_s.to_le_bytes());
        hasher.write(&[self.stretch.into(), self.cdn.into()]);
        hasher.write(etag);
        hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::freshness::{Exchange, Options, assess};
    use crate::http::Request;

    fn limit_s(cache_control: &str, rule: Rule) -> Option<u32> {
        let lines = format!("ETag: \"1\"\r\nCache-Control: {cache_control}\r\n");
        let fields = Fields::new(lines.as_bytes());
        let request = &Request::reparse(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        let exchange = Exchange { request, status: 200, fields, request_ms: 0, response_ms: 0 };
        let freshness =
            assess(&exchange, &Options { lifetimes: rule.lifetimes, ..Options::default() }).unwrap();
        Terms::of(fields, &freshness, &rule).map(|(terms, _)| terms.limit_s)
    }

    #[test]
    fn a_stated_lifetime_limits_the_time_between_polls() {
        assert_eq!(limit_s("public", Rule::default()), Some(u32::MAX));
        assert_eq!(limit_s("max-age=5", Rule::default()), Some(5));
        for never in
            ["max-age=0", "no-cache", "max-age=60, no-cache", "must-revalidate", "max-age=9, immutable"]
        {
            assert_eq!(limit_s(never, Rule::default()), None, "{never}");
        }
    }

    #[test]
    fn a_rule_stretches_a_lifetime_unless_the_origin_or_another_rule_forbids_it() {
        let stretch = Rule { stretch: true, ..Rule::default() };
        assert_eq!(limit_s("max-age=0", stretch), Some(u32::MAX));
        assert_eq!(limit_s("max-age=5, must-revalidate", stretch), Some(5));
        assert_eq!(limit_s("s-maxage=5", stretch), Some(5));
        assert_eq!(limit_s("no-cache", stretch), None);
        let bounded = Rule { lifetimes: Lifetimes { max_s: Some(7), ..Lifetimes::default() }, ..stretch };
        assert_eq!(limit_s("max-age=1", bounded), Some(7));
    }

    #[test]
    fn a_poll_repeats_the_selecting_fields_but_never_a_credential() {
        let request = Fields::new(b"Accept-Encoding: gzip\r\nCookie: me\r\nAccept: */*\r\n");
        let selecting = |vary: &[u8]| Watch::selecting_fields(request, Fields::new(vary));
        assert_eq!(
            selecting(b"Vary: Accept-Encoding, Authorization\r\n").unwrap(),
            b"accept-encoding: gzip\r\n"
        );
        assert_eq!(selecting(b"Vary: Accept, Cookie\r\n"), None);
    }
}
