//! When each URL of a trace changes at its origin.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::simulate::trace::Trace;

/// Generated intervals lie within this factor of their median, evenly on a logarithmic scale.
pub(super) const SPREAD: f64 = 30.0;

/// Changes for a trace that has none: each URL gets an interval, and one change at a random moment in each.
#[derive(Clone, Copy, Debug)]
pub(super) struct Generator {
    pub(super) median_interval_ms: u64,
    pub(super) seed: u64,
}

/// The changes of one URL.
pub(super) struct Changes {
    /// In order: the trace's modification times, or else moments between two requests of different size.
    known_ms: Vec<u64>,
    generated: Option<Generated>,
}

struct Generated {
    hasher: SipHasher13,
    interval_ms: u64,
}

impl Changes {
    /// `requests` are the numbers of the URL's requests, in order.
    pub(super) fn of(trace: &Trace, url: u32, requests: &[usize], generator: Option<Generator>) -> Self {
        let mut known_ms: Vec<u64> = if generator.is_some() {
            let resized = requests
                .windows(2)
                .filter(|pair| trace.requests[pair[0]].object != trace.requests[pair[1]].object);
            resized.map(|pair| (trace.times_ms[pair[0]] + trace.times_ms[pair[1]]).div_ceil(2)).collect()
        } else {
            requests.iter().map(|&request| trace.modified_ms[request].min(trace.times_ms[request])).collect()
        };
        known_ms.sort_unstable();
        known_ms.dedup();
        let generated = generator.map(|Generator { median_interval_ms, seed }| {
            let hasher = SipHasher13::new_with_keys(seed, url.into());
            let factor = SPREAD.powf(2.0 * (hasher.finish() as f64 / u64::MAX as f64) - 1.0);
            Generated { hasher, interval_ms: (median_interval_ms as f64 * factor).max(1.0) as u64 }
        });
        Self { known_ms, generated }
    }

    /// The first change after `time_ms`, or `u64::MAX`.
    pub(super) fn next_after(&self, time_ms: u64) -> u64 {
        let known_ms = self.known_ms.get(self.known_ms.partition_point(|&change_ms| change_ms <= time_ms));
        let generated_ms = self.generated.iter().flat_map(|generated| generated.around(time_ms));
        generated_ms
            .filter(|&change_ms| change_ms > time_ms)
            .chain(known_ms.copied())
            .min()
            .unwrap_or(u64::MAX)
    }

    /// The last change up to `time_ms`, if one is known.
    pub(super) fn last_by(&self, time_ms: u64) -> Option<u64> {
        let known_ms =
            self.known_ms[..self.known_ms.partition_point(|&change_ms| change_ms <= time_ms)].last();
        let generated_ms = self.generated.iter().flat_map(|generated| generated.around(time_ms));
        generated_ms.chain(known_ms.copied()).filter(|&change_ms| (1..=time_ms).contains(&change_ms)).max()
    }
}

impl Generated {
    /// The changes of the interval that holds `time_ms`, and of its two neighbours.
    fn around(&self, time_ms: u64) -> [u64; 3] {
        let interval = time_ms / self.interval_ms;
        [interval.saturating_sub(1), interval, interval + 1].map(|interval| {
            interval * self.interval_ms + self.hasher.hash(&interval.to_le_bytes()) % self.interval_ms
        })
    }
}
