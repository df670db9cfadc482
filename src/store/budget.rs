//! The two limits on writing: the operator's daily budget, and the credit for rewrites.

use std::time::Instant;

/// For each byte admitted, this much more may be written: headers, padding and summaries first, and
/// rewrites with the rest. It leaves a margin under one half for the journal and for saved credit.
const EXTRA_SHARE: f64 = 0.42;
/// The credit that can be saved up, as a share of the capacity.
const SAVED_SHARE: f64 = 0.05;

/// A bucket that holds an hour's share and fills so that no 24 hours pass the budget.
pub(super) struct DailyBudget {
    full_bytes: f64,
    left_bytes: f64,
    filled_at: Instant,
}

impl DailyBudget {
    pub(super) fn new(daily_bytes: u64, now: Instant) -> Self {
        let full_bytes = daily_bytes as f64 / 24.0;
        Self { full_bytes, left_bytes: full_bytes, filled_at: now }
    }

    /// From 0, where nothing may be written, to 1.
    pub(super) fn share_left(&mut self, now: Instant) -> f32 {
        let days = now.saturating_duration_since(self.filled_at).as_secs_f64() / 86_400.0;
        self.left_bytes = (self.left_bytes + days * 23.0 * self.full_bytes).min(self.full_bytes);
        self.filled_at = now;
        (self.left_bytes / self.full_bytes).max(0.0) as f32
    }

    pub(super) fn spend(&mut self, bytes: u64) {
        self.left_bytes -= bytes as f64;
    }
}

/// The less credit is left, the worthier a record must be to be rewritten. So the bar settles where
/// rewrites use up what admissions earn, and the credit goes to the worthiest.
pub(super) struct RewriteCredit {
    full_bytes: f64,
    left_bytes: f64,
}

impl RewriteCredit {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        let full_bytes = capacity_bytes as f64 * SAVED_SHARE;
        Self { full_bytes, left_bytes: full_bytes }
    }

    /// Overhead can use up the credit, but leaves no debt.
    pub(super) fn earn(&mut self, admitted_bytes: u32, overhead_bytes: u64) {
        let earned_bytes = f64::from(admitted_bytes) * EXTRA_SHARE - overhead_bytes as f64;
        self.left_bytes = (self.left_bytes + earned_bytes).clamp(self.left_bytes.min(0.0), self.full_bytes);
    }

    pub(super) fn try_spend(&mut self, worth: f32, bytes: u32) -> bool {
        let clears_bar = self.left_bytes > 0.0 && f64::from(worth) >= 1.0 - self.left_bytes / self.full_bytes;
        if clears_bar {
            self.spend(bytes);
        }
        clears_bar
    }

    pub(super) fn spend(&mut self, bytes: u32) {
        self.left_bytes -= f64::from(bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_greedy_writer_gets_the_daily_budget_and_no_more() {
        let start = Instant::now();
        let (mut budget, mut written) = (DailyBudget::new(1_000_000, start), 0);
        for minute in 0..=24 * 60 {
            while budget.share_left(start + Duration::from_secs(minute * 60)) > 0.0 {
                budget.spend(100);
                written += 100;
            }
        }
        assert!((999_000..=1_000_100).contains(&written), "{written}");
    }

    #[test]
    fn scarce_credit_goes_to_the_worthiest() {
        let (mut credit, mut random) = (RewriteCredit::new(1_000_000), fastrand::Rng::with_seed(1));
        let mut rewritten = Vec::new();
        for _ in 0..100_000 {
            let worth = random.f32();
            if credit.try_spend(worth, 100) { rewritten.push(worth) } else { credit.earn(100, 4) }
        }
        assert!(rewritten.len() < 29_000, "{}", rewritten.len());
        assert!(rewritten[5000..].iter().all(|worth| *worth > 0.6));
    }
}
