//! One URL's requests under one way of keeping its copy current.
//!
//! Polling goes by the poller's own `Pace`. A copy that is not polled is validated by its next request once it
//! is a period old, which is the paper's client polling with a fixed lifetime.

use super::changes::Changes;
use crate::poller::{History, Pace};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Strategy {
    Client,
    All,
    Selective,
    Adaptive,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Counts {
    pub(super) hits: u64,
    pub(super) stale_hits: u64,
    pub(super) verifies: u64,
    pub(super) misses: u64,
    pub(super) polls: u64,
    /// Offers to the poller.
    pub(super) watches: u64,
    /// The short messages of the link: answers, invalidations, evictions and counts of demand.
    pub(super) notes: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Visit {
    pub(super) time_ms: u64,
    /// When the copy that this request leaves is evicted, if that is before the next request.
    pub(super) evicted_ms: Option<u64>,
}

struct Stored {
    validated_ms: u64,
    outdated_ms: u64,
    watch: Option<Watch>,
}

struct Watch {
    history: History,
    next_poll_ms: u64,
    reported_ms: u64,
}

struct Run<'a> {
    pace: Pace,
    changes: &'a Changes,
    counts: &'a mut Counts,
    copy: Option<Stored>,
    /// The last copy was invalidated, so the next is not on its first request.
    was_watched: bool,
}

impl Strategy {
    pub(super) const ALL: [Self; 4] = [Self::Client, Self::All, Self::Selective, Self::Adaptive];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::All => "all",
            Self::Selective => "selective",
            Self::Adaptive => "adaptive",
        }
    }

    pub(super) fn play(
        self,
        period_ms: u64,
        visits: &[Visit],
        changes: &Changes,
        end_ms: u64,
        counts: &mut Counts,
    ) {
        let pace = if self == Self::Adaptive { Pace::adaptive(period_ms) } else { Pace::fixed(period_ms) };
        let mut run = Run { pace, changes, counts, copy: None, was_watched: false };
        for &Visit { time_ms, evicted_ms } in visits {
            run.poll_until(time_ms);
            let is_repeated = run.copy.is_some() || std::mem::take(&mut run.was_watched);
            run.request(time_ms, self == Self::All || (self != Self::Client && is_repeated));
            if let Some(evicted_ms) = evicted_ms {
                run.poll_until(evicted_ms);
                run.counts.notes += 2 * u64::from(run.copy.take().is_some_and(|copy| copy.watch.is_some()));
            }
        }
        run.poll_until(end_ms);
    }
}

impl Run<'_> {
    fn request(&mut self, now_ms: u64, is_to_be_watched: bool) {
        let (pace, counts) = (self.pace, &mut *self.counts);
        let copy = match &mut self.copy {
            Some(copy) if copy.watch.is_some() || now_ms < copy.validated_ms + pace.period_ms => {
                counts.hits += 1;
                counts.stale_hits += u64::from(now_ms >= copy.outdated_ms);
                copy
            }
            Some(copy) if now_ms < copy.outdated_ms => {
                counts.verifies += 1;
                copy.validated_ms = now_ms;
                copy
            }
            copy => {
                counts.misses += 1;
                copy.insert(Stored {
                    validated_ms: now_ms,
                    outdated_ms: self.changes.next_after(now_ms),
                    watch: None,
                })
            }
        };
        if let Some(watch) = &mut copy.watch {
            watch.history.count(1);
            if pace.adaptive && now_ms >= watch.reported_ms + pace.period_ms {
                (counts.notes, watch.reported_ms) = (counts.notes + 1, now_ms);
            }
        } else if is_to_be_watched {
            (counts.watches, counts.notes) = (counts.watches + 1, counts.notes + 1);
            let history =
                History::new((self.changes.last_by(copy.validated_ms).unwrap_or(now_ms) / 1000) as u32);
            let next_poll_ms = now_ms.max(copy.validated_ms + interval_ms(pace, &history, now_ms));
            copy.watch = Some(Watch { history, next_poll_ms, reported_ms: now_ms });
        }
    }

    fn poll_until(&mut self, until_ms: u64) {
        while let Some(copy) = &mut self.copy
            && let Some(watch) = copy.watch.as_mut().filter(|watch| watch.next_poll_ms <= until_ms)
        {
            let mut polled_ms = watch.next_poll_ms;
            if !self.pace.adaptive && polled_ms < copy.outdated_ms {
                // At a fixed pace, all the polls that find nothing can be counted at once.
                let interval_ms = interval_ms(self.pace, &watch.history, polled_ms);
                let skipped = (until_ms.min(copy.outdated_ms - 1) - polled_ms) / interval_ms;
                (self.counts.polls, polled_ms) =
                    (self.counts.polls + skipped, polled_ms + skipped * interval_ms);
            }
            self.counts.polls += 1;
            if polled_ms >= copy.outdated_ms {
                (self.copy, self.was_watched, self.counts.notes) = (None, true, self.counts.notes + 3);
            } else if self.pace.is_still_wanted(&mut watch.history, polled_ms - copy.validated_ms) {
                watch.next_poll_ms = polled_ms + interval_ms(self.pace, &watch.history, polled_ms);
                copy.validated_ms = polled_ms;
            } else {
                (copy.watch, self.counts.notes) = (None, self.counts.notes + 1);
            }
        }
    }
}

/// From one poll to the next, which is a little less than the period.
fn interval_ms(pace: Pace, history: &History, now_ms: u64) -> u64 {
    pace.period_for(history, now_ms) - pace.lead_ms(0)
}
