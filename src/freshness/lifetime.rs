//! All that a hit needs to know of a stored response's freshness, worked out once when it is stored.

use super::RequestDirectives;
use super::directives::capped_seconds;

/// How long after expiry a response still stands in for an origin that cannot be reached, where the
/// origin set no bound of its own (RFC 9111 section 4.2.4).
const DISCONNECTED_LIMIT_S: u32 = 7 * 24 * 60 * 60;

/// Stored as, in little-endian order:
///
/// ```text
/// 0         8            12                         16                 20       21
/// | born_ms | lifetime_s | stale_while_revalidate_s | stale_if_error_s | traits |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Freshness {
    /// When its age was zero. A large Age puts that before 1970.
    pub(super) born_ms: i64,
    pub(super) lifetime_s: u32,
    pub(super) stale_while_revalidate_s: u32,
    pub(super) stale_if_error_s: u32,
    pub(super) traits: Traits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Traits {
    pub(super) never_stale: bool,
    pub(super) immutable: bool,
    /// The lifetime is no guess.
    pub(super) stated: bool,
    /// The origin gave stale-if-error, even if only 0.
    pub(super) limits_stale_on_error: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Serve it: it is fresh, or no more stale than the client allows.
    Fresh,
    /// Serve it, and revalidate it in the background.
    StaleWhileRevalidate,
    /// Ask the origin first.
    Validate,
}

/// How asking the origin went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// No usable answer came.
    Disconnected,
    /// It answered 500, 502, 503 or 504.
    ServerError,
}

impl Failure {
    pub(crate) fn of_status(status: u16) -> Option<Self> {
        matches!(status, 500 | 502..=504).then_some(Self::ServerError)
    }
}

fn milliseconds(seconds: u32) -> i64 {
    i64::from(seconds) * 1000
}

impl Freshness {
    pub(crate) const BYTES: usize = 21;

    /// None for a lifetime that the cache had to guess.
    pub(crate) fn stated_lifetime_s(&self) -> Option<u32> {
        (self.traits.stated || self.traits.never_stale).then_some(self.lifetime_s)
    }

    pub(crate) fn forbids_stale(&self) -> bool {
        self.traits.never_stale
    }

    pub(crate) fn is_immutable(&self) -> bool {
        self.traits.immutable
    }

    /// Zero while the clock is set back to before the response was made.
    pub(crate) fn age_ms(&self, now_ms: u64) -> u64 {
        (now_ms as i64).saturating_sub(self.born_ms).max(0) as u64
    }

    /// The value of the Age field.
    pub(crate) fn age_s(&self, now_ms: u64) -> u32 {
        capped_seconds(self.age_ms(now_ms) / 1000)
    }

    /// Freshness left, negative once stale.
    pub(crate) fn ttl_s(&self, now_ms: u64) -> i64 {
        i64::from(self.lifetime_s) - i64::from(self.age_s(now_ms))
    }

    /// The verdict is `Fresh` for a request with no directives.
    pub(crate) fn is_fresh(&self, now_ms: u64) -> bool {
        self.overdue_ms(now_ms) < 0
    }

    pub(crate) fn verdict(&self, request: &RequestDirectives, now_ms: u64) -> Verdict {
        let overdue_ms = self.overdue_ms(now_ms);
        if self.is_declined_by(request, now_ms) {
            Verdict::Validate
        } else if overdue_ms < 0 {
            Verdict::Fresh
        } else if self.traits.never_stale
            || request.max_stale_s.is_some_and(|limit_s| overdue_ms > milliseconds(limit_s))
        {
            Verdict::Validate
        } else if overdue_ms < milliseconds(self.stale_while_revalidate_s)
            && (request.max_age_s.is_none() || request.max_stale_s.is_some())
        {
            Verdict::StaleWhileRevalidate
        } else if request.max_stale_s.is_some() {
            Verdict::Fresh
        } else {
            Verdict::Validate
        }
    }

    /// Whether to serve the stored response after validating it has failed.
    pub(crate) fn usable_on_error(&self, request: &RequestDirectives, failure: Failure, now_ms: u64) -> bool {
        let overdue_ms = self.overdue_ms(now_ms);
        let within = |window_s: u32| window_s > 0 && overdue_ms < milliseconds(window_s);
        if overdue_ms >= 0 && self.traits.never_stale {
            false
        } else if let Some(window_s) = request.stale_if_error_s {
            within(window_s)
        } else if self.is_declined_by(request, now_ms) {
            false
        } else if self.traits.limits_stale_on_error {
            within(self.stale_if_error_s)
        } else {
            failure == Failure::Disconnected && within(DISCONNECTED_LIMIT_S)
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::BYTES] {
        let Traits { never_stale, immutable, limits_stale_on_error, stated } = self.traits;
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.born_ms.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.lifetime_s.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.stale_while_revalidate_s.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.stale_if_error_s.to_le_bytes());
        bytes[20] = u8::from(never_stale)
            | u8::from(immutable) << 1
            | u8::from(limits_stale_on_error) << 2
            | u8::from(stated) << 3;
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));
        let bit = |place: u8| bytes[20] >> place & 1 == 1;
        Self {
            born_ms: i64::from_le_bytes(std::array::from_fn(|index| bytes[index])),
            lifetime_s: word(8),
            stale_while_revalidate_s: word(12),
            stale_if_error_s: word(16),
            traits: Traits {
                never_stale: bit(0),
                immutable: bit(1),
                limits_stale_on_error: bit(2),
                stated: bit(3),
            },
        }
    }

    /// The client wants something younger. A reload does not count against a fresh immutable response,
    /// but a forced one does (RFC 8246 section 2).
    fn is_declined_by(&self, request: &RequestDirectives, now_ms: u64) -> bool {
        let too_old = request.max_age_s.is_some_and(|limit_s| self.age_s(now_ms) >= limit_s);
        request.no_cache
            || (too_old && !(self.traits.immutable && self.is_fresh(now_ms)))
            || request.min_fresh_s.is_some_and(|wanted_s| -self.overdue_ms(now_ms) < milliseconds(wanted_s))
    }

    fn overdue_ms(&self, now_ms: u64) -> i64 {
        self.age_ms(now_ms) as i64 - milliseconds(self.lifetime_s)
    }
}
