//! The shards' view of the polling server: which expired responses may be served without validation.
//!
//! A response is vouched for only while both hold: the poller has vouched for that very version, and the
//! lease of the whole link, which the poller renews every few moments, has not run out. So whatever fails,
//! trust ends by itself. Nothing here waits or locks. `poller::link` is the other side.

mod clock;
mod marks;
mod secret;
mod watch;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub(crate) use self::clock::Clock;
use self::marks::Marks;
pub(crate) use self::secret::{Pass, Secret};
pub(crate) use self::watch::{Object, Rule, Terms, Watch};
use super::memo::Memo;
use crate::config::{LinkSettings, Selection};
use crate::freshness::Freshness;
use crate::http::{Fields, Name, write};
use crate::io::Mailbox;

const WAITING_OFFERS: usize = 16_384;

pub(crate) struct Leases {
    /// What the poller knows this cache by, across restarts.
    pub(crate) identity: u128,
    pub(crate) secret: Secret,
    pub(crate) clock: Clock,
    pub(crate) marks: Marks,
    /// Each has a mark, which the link removes if it lets the offer go.
    pub(crate) offers: Mailbox<Box<Watch>>,
    selection: Selection,
    /// The URLs of watched objects that changed. Their next version is not on its first request.
    changed: Memo,
    until_ms: AtomicU64,
    /// The poller's period, once it is known.
    period_ms: AtomicU64,
    accepting: AtomicBool,
}

/// A stored 200 that polling could keep current.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate<'a> {
    object: Object,
    terms: Terms,
    etag: &'a [u8],
    fields: Fields<'a>,
}

/// How a stored response was obtained, for a poll to do the same.
pub(crate) struct Source<'a> {
    /// The URL at the origin.
    pub(crate) url: String,
    /// The Host field, where it is not that of the URL.
    pub(crate) host: Option<&'a str>,
    pub(crate) request: Fields<'a>,
    pub(crate) age_ms: u64,
}

impl Leases {
    pub(crate) fn new(settings: &LinkSettings, identity: u128, secret: Secret) -> Self {
        Self {
            identity,
            secret,
            clock: Clock::start(),
            marks: Marks::new(settings.max_objects),
            offers: Mailbox::new(WAITING_OFFERS),
            selection: settings.selection,
            changed: Memo::default(),
            until_ms: AtomicU64::new(0),
            period_ms: AtomicU64::new(0),
            accepting: AtomicBool::new(true),
        }
    }

    /// `None` for a response that the poller would not take.
    pub(crate) fn candidate<'a>(
        &self,
        key: u128,
        fields: Fields<'a>,
        freshness: &Freshness,
        rule: &Rule,
    ) -> Option<Candidate<'a>> {
        let (terms, etag) = Terms::of(fields, freshness, rule)?;
        let outlasts_period = terms.limit_ms() >= self.period_ms.load(Ordering::Relaxed);
        outlasts_period.then(|| Candidate {
            object: Object { key, version: terms.version(etag) },
            terms,
            etag,
            fields,
        })
    }

    /// Whether the origin confirmed this response less than one period ago.
    pub(crate) fn vouches_for(&self, candidate: &Candidate<'_>) -> bool {
        // Read first: the revocations that came before a renewal are visible once it is.
        let until_ms = self.until_ms.load(Ordering::Acquire);
        self.clock.now_ms() < until_ms && self.marks.is_vouched(candidate.object)
    }

    /// Whether what is fetched for a URL is to be watched from its first request.
    pub(crate) fn wants_from_the_start(&self, url_hash: u64) -> bool {
        self.selection == Selection::All || self.has_changed(url_hash)
    }

    pub(crate) fn has_changed(&self, url_hash: u64) -> bool {
        self.changed.contains(url_hash)
    }

    pub(crate) fn note_changed(&self, url_hash: u64) {
        self.changed.put(url_hash, 0);
    }

    /// Counts a request for the response, and offers it to the poller unless that has been done.
    pub(crate) fn requested<'a>(&self, candidate: &Candidate<'_>, source: impl FnOnce() -> Source<'a>) {
        let Candidate { object, terms, etag, fields: response } = *candidate;
        if self.marks.count_hit(object) || !self.accepting.load(Ordering::Relaxed) {
            return;
        }
        let Source { url, host, request, age_ms } = source();
        let Some(mut fields) = Watch::selecting_fields(request, response) else { return };
        if let Some(host) = host {
            write::field(&mut fields, Name::Host, host);
        }
        let validated_ms = self.clock.now_ms().saturating_sub(age_ms);
        let watch = Watch { key: object.key, url, fields, etag: etag.to_vec(), terms, validated_ms };
        if watch.is_within_limits()
            && self.marks.add(object)
            && self.offers.try_send(Box::new(watch)).is_err()
        {
            self.marks.remove(object);
        }
    }
}

/// What the link does.
impl Leases {
    /// Sets the end of the link's lease, on [`Leases::clock`]. Zero ends it now.
    pub(crate) fn renew(&self, until_ms: u64) {
        self.until_ms.store(until_ms, Ordering::Release);
    }

    pub(crate) fn set_period(&self, period_ms: u64) {
        self.period_ms.store(period_ms, Ordering::Relaxed);
    }

    pub(crate) fn set_accepting(&self, accepting: bool) {
        self.accepting.store(accepting, Ordering::Relaxed);
    }
}
