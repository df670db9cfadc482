//! How often objects are polled and leases renewed. The poller and `simulate` both reckon with this.
//!
//! ```text
//! poll                                next poll      revoked unless it succeeded    deadline
//!  |--------------------------------------|---- allowance ----|------- lease -------|
//!  |-------------------------------------- period ----------------------------------|
//! ```
//!
//! The next poll comes early enough that the lease never has to reach past the deadline.

use std::time::Duration;

use crate::config::parse;

/// How many base periods the count of requests remembers.
const MEMORY_PERIODS: f64 = 8.0;
/// Below this count an object is idle: one request keeps it on the list for about 8 periods.
const IDLE_REQUESTS: f32 = 0.35;
/// An object of this age in periods, asked for once a period, gets the base period. It matches the usual
/// heuristic lifetime, a tenth of the age.
const USUAL_AGE_PERIODS: f64 = 10.0;
/// How far an adaptive period strays from the base, each way, unless the operator says.
const USUAL_SPREAD: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pace {
    pub(crate) period_ms: u64,
    pub(crate) shortest_ms: u64,
    pub(crate) longest_ms: u64,
    pub(crate) adaptive: bool,
}

/// What is known of how often one object changes and is asked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct History {
    unchanged_since_s: u32,
    /// A count in which older requests weigh less.
    requests: f32,
}

impl History {
    /// For an object that has just been asked for.
    pub(crate) fn new(unchanged_since_s: u32) -> Self {
        Self { unchanged_since_s, requests: 1.0 }
    }

    pub(crate) fn count(&mut self, requests: u32) {
        self.requests += requests as f32;
    }
}

impl Pace {
    pub(crate) fn fixed(period_ms: u64) -> Self {
        Self { period_ms, shortest_ms: period_ms, longest_ms: period_ms, adaptive: false }
    }

    pub(crate) fn adaptive(period_ms: u64) -> Self {
        let (shortest_ms, longest_ms) = (period_ms / USUAL_SPREAD, period_ms * USUAL_SPREAD);
        Self { period_ms, shortest_ms, longest_ms, adaptive: true }
    }

    /// The time between two renewals of a link's lease.
    pub(crate) fn heartbeat_ms(&self) -> u64 {
        (self.shortest_ms / 12).clamp(5, 5_000)
    }

    /// How far ahead a lease reaches. The cache loses a round trip of it, and it outlasts one late heartbeat.
    pub(crate) fn lease_ms(&self, round_trip_ms: u64) -> u64 {
        (round_trip_ms + self.heartbeat_ms() * 5 / 2).min(self.shortest_ms / 2)
    }

    /// How long before its deadline an object is polled.
    pub(crate) fn lead_ms(&self, round_trip_ms: u64) -> u64 {
        self.lease_ms(round_trip_ms) + self.shortest_ms / 10
    }

    /// The period to give an object now.
    ///
    /// With requests at rate r and changes at rate c, a period T gives r·c·T/2 stale hits for 1/T polls, so
    /// the fewest stale hits for a given number of polls come from T ∝ 1/√(r·c). The time since the last
    /// change stands in for 1/c.
    pub(crate) fn period_for(&self, history: &History, now_ms: u64) -> u64 {
        let base_ms = self.period_ms as f64;
        let age_periods = now_ms.saturating_sub(u64::from(history.unchanged_since_s) * 1000) as f64 / base_ms;
        let requests_a_period = f64::from(history.requests) / MEMORY_PERIODS;
        let period_ms = base_ms * (age_periods / USUAL_AGE_PERIODS / requests_a_period).sqrt();
        (period_ms as u64).clamp(self.shortest_ms, self.longest_ms)
    }

    /// Lets time pass over the history, and says whether the object is still worth polling.
    pub(crate) fn is_still_wanted(&self, history: &mut History, elapsed_ms: u64) -> bool {
        history.requests *= (-(elapsed_ms as f64) / self.period_ms as f64 / MEMORY_PERIODS).exp() as f32;
        !self.adaptive || history.requests >= IDLE_REQUESTS
    }
}

/// A period as the operator writes it.
pub(crate) fn parse_period(text: &str) -> Result<Duration, String> {
    let workable = Duration::from_millis(100)..=Duration::from_secs(365 * 86_400);
    let period = Some(parse::duration(text)?).filter(|period| workable.contains(period));
    period.ok_or_else(|| r#"write a time from "100ms" to "365d""#.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE_MS: u64 = 60_000;

    fn period_ms(pace: Pace, age_minutes: u64, requests: u32) -> u64 {
        let mut history = History::new(0);
        history.count(requests - 1);
        pace.period_for(&history, age_minutes * MINUTE_MS)
    }

    #[test]
    fn an_adaptive_period_shrinks_with_demand_and_grows_with_age() {
        let pace = Pace::adaptive(MINUTE_MS);
        assert_eq!(period_ms(pace, 10, 8), MINUTE_MS);
        assert_eq!(period_ms(pace, 10, 32), MINUTE_MS / 2);
        assert_eq!(period_ms(pace, 40, 8), MINUTE_MS * 2);
        assert_eq!([period_ms(pace, 0, 8), period_ms(pace, 9_999, 8)], [MINUTE_MS / 4, MINUTE_MS * 4]);
    }

    #[test]
    fn a_fixed_period_heeds_neither_and_drops_nothing() {
        let (fixed, adaptive) = (Pace::fixed(MINUTE_MS), Pace::adaptive(MINUTE_MS));
        assert_eq!([period_ms(fixed, 0, 999), period_ms(fixed, 9_999, 1)], [MINUTE_MS; 2]);
        assert!(fixed.is_still_wanted(&mut History::new(0), 999 * MINUTE_MS));
        assert!(adaptive.is_still_wanted(&mut History::new(0), 8 * MINUTE_MS));
        assert!(!adaptive.is_still_wanted(&mut History::new(0), 9 * MINUTE_MS));
    }
}
