//! Translates times between the cache's clock and the poller's, always erring towards the past.
//!
//! A ping sent at c₀ and answered at c₁ with the poller's time p shows that p fell between c₀ and c₁. An
//! error towards the past makes a lease end early and a validation seem older, which are both safe.

/// The clocks may drift apart by one part in this many. NTP slews a clock by no more.
const DRIFT: u64 = 2_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Offset {
    pub(super) sent_ms: u64,
    pub(super) poller_ms: u64,
    pub(super) received_ms: u64,
}

impl Offset {
    /// The sharper of two measurements. An old one has been blunted by drift.
    pub(super) fn or_newer(self, newer: Self) -> Self {
        let blur_ms = self.round_trip_ms() + 2 * newer.sent_ms.saturating_sub(self.sent_ms) / DRIFT;
        if newer.round_trip_ms() <= blur_ms { newer } else { self }
    }

    pub(super) fn round_trip_ms(self) -> u64 {
        self.received_ms.saturating_sub(self.sent_ms)
    }

    pub(super) fn to_cache(self, poller_ms: u64) -> u64 {
        translate(poller_ms, self.poller_ms, self.sent_ms)
    }

    pub(super) fn to_poller(self, cache_ms: u64) -> u64 {
        translate(cache_ms, self.received_ms, self.poller_ms)
    }
}

fn translate(time_ms: u64, from_ms: u64, to_ms: u64) -> u64 {
    // Both clocks round down to a millisecond.
    let error_ms = 1 + time_ms.abs_diff(from_ms) / DRIFT;
    (time_ms + to_ms).saturating_sub(from_ms + error_ms)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_translated_time_is_never_late_however_the_delay_was_split() {
        const AHEAD_MS: u64 = 5_000_000;
        for outward_ms in [0, 150, 300] {
            let offset =
                Offset { sent_ms: 1_000, poller_ms: AHEAD_MS + 1_000 + outward_ms, received_ms: 1_300 };
            assert!((1_690..=2_000).contains(&offset.to_cache(AHEAD_MS + 2_000)));
            assert!((1_690..=2_000).contains(&(offset.to_poller(2_000) - AHEAD_MS)));
        }
    }

    #[test]
    fn a_ping_held_up_in_a_queue_counts_only_once_the_good_one_is_old() {
        let ping =
            |sent_ms, round_trip_ms| Offset { sent_ms, poller_ms: 0, received_ms: sent_ms + round_trip_ms };
        assert_eq!(ping(0, 100).or_newer(ping(10_000, 200)).round_trip_ms(), 100);
        assert_eq!(ping(0, 100).or_newer(ping(100_000, 200)).round_trip_ms(), 200);
    }
}
