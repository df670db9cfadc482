//! Fetches changed objects again before anyone asks: the most popular first, off-peak, within a budget.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::mpsc;

use super::ledger::Change;
use crate::cache::holder::{Asker, Errand, Holder, Removed};
use crate::config::{PrefetchSettings, Window};
use crate::observe::catalog::cluster::{Motive, PREFETCH_DROPPED};

const MAX_WAITING: usize = 20_000;
const MAX_IN_FLIGHT: usize = 8;
/// What a request and the head of its response cost the link.
const OVERHEAD_BYTES: u64 = 600;

pub(super) struct Refetcher {
    min_hits: u32,
    wishes: mpsc::Sender<Wish>,
}

/// The fields are in order of precedence.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Wish {
    hits: u32,
    url: String,
    fields: Vec<u8>,
    /// The size of the last version.
    expected_bytes: u64,
    client: IpAddr,
}

/// A fetch starts only once the time has passed that those before it would have taken at the rate.
struct Budget {
    bytes_per_second: f64,
    owed_bytes: f64,
    updated: Instant,
}

impl Refetcher {
    /// `None` without a budget.
    pub(super) fn start(settings: &PrefetchSettings, holder: Arc<dyn Holder>) -> Option<Self> {
        let bytes_per_second = settings.refetch_bytes_per_second? as f64;
        let (wishes, inbox) = mpsc::channel(MAX_WAITING);
        let budget = Budget { bytes_per_second, owed_bytes: 0.0, updated: Instant::now() };
        tokio::spawn(fulfil(inbox, budget, OffPeak::new(&settings.refetch_windows), holder));
        Some(Self { min_hits: settings.refetch_min_hits, wishes })
    }

    /// The poller at `client` caused the fetch, so it is made with that address's rights.
    pub(super) fn consider(&self, Change { hits, fields, .. }: Change, removed: Removed, client: IpAddr) {
        let wish = Wish { hits, url: removed.url, fields, expected_bytes: removed.body_bytes, client };
        if hits >= self.min_hits && self.wishes.try_send(wish).is_err() {
            PREFETCH_DROPPED.add(Motive::Changed, 1);
        }
    }
}

async fn fulfil(
    mut inbox: mpsc::Receiver<Wish>,
    mut budget: Budget,
    off_peak: OffPeak,
    holder: Arc<dyn Holder>,
) {
    let (mut waiting, mut fetches) = (BTreeSet::new(), FuturesUnordered::new());
    loop {
        let pause = if off_peak.is_now() { budget.pause(Instant::now()) } else { Duration::from_secs(1) };
        let has_work = !waiting.is_empty() && fetches.len() < MAX_IN_FLIGHT;
        tokio::select! {
            biased;
            wish = inbox.recv() => {
                let Some(wish) = wish else { return };
                waiting.insert(wish);
                if waiting.len() > MAX_WAITING {
                    waiting.pop_first();
                    PREFETCH_DROPPED.add(Motive::Changed, 1);
                }
            }
            Some((expected_bytes, fetched_bytes)) = fetches.next() => budget.settle(expected_bytes, fetched_bytes),
            () = tokio::time::sleep(pause), if has_work => {
                if pause.is_zero() && let Some(Wish { url, fields, expected_bytes, client, .. }) = waiting.pop_last() {
                    budget.reserve(expected_bytes);
                    let errand = Errand { url, fields, asker: Asker::Address(client), motive: Motive::Changed };
                    fetches.push(holder.fetch(errand).map(move |fetched| (expected_bytes, fetched.origin_bytes)));
                }
            }
        }
    }
}

impl Budget {
    /// How long until the next fetch may start.
    fn pause(&mut self, now: Instant) -> Duration {
        let elapsed = now - std::mem::replace(&mut self.updated, now);
        self.owed_bytes = (self.owed_bytes - elapsed.as_secs_f64() * self.bytes_per_second).max(0.0);
        // Looks again at least each minute, which also keeps the conversion in range.
        Duration::from_secs_f64((self.owed_bytes / self.bytes_per_second).min(60.0))
    }

    fn reserve(&mut self, expected_bytes: u64) {
        self.pause(Instant::now());
        self.owed_bytes += expected_bytes as f64 + OVERHEAD_BYTES as f64;
    }

    fn settle(&mut self, expected_bytes: u64, fetched_bytes: u64) {
        self.pause(Instant::now());
        self.owed_bytes += fetched_bytes as f64 - expected_bytes as f64;
    }
}

/// The windows, in the box's own time zone.
struct OffPeak {
    windows: Vec<Window>,
    zone: tz::TimeZone,
}

impl OffPeak {
    fn new(windows: &[Window]) -> Self {
        let zone = std::env::var("TZ")
            .map_or_else(|_| tz::TimeZone::local(), |name| tz::TimeZone::from_posix_tz(&name));
        if let (Err(cause), false) = (&zone, windows.is_empty()) {
            tracing::warn!("the time zone cannot be read ({cause}), so refetch-windows are in UTC; set TZ");
        }
        Self { windows: windows.into(), zone: zone.unwrap_or_else(|_| tz::TimeZone::utc()) }
    }

    fn is_now(&self) -> bool {
        self.contains(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64)
    }

    fn contains(&self, unix_s: i64) -> bool {
        let offset_s = self.zone.find_local_time_type(unix_s).map_or(0, |local| local.ut_offset());
        let minute = ((unix_s + i64::from(offset_s)).rem_euclid(86_400) / 60) as u16;
        self.windows.is_empty() || self.windows.iter().any(|window| window.contains(minute))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_follow_the_time_zone_and_its_summer_time() {
        let zone = tz::TimeZone::from_posix_tz("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let off_peak = OffPeak { windows: vec![Window::parse("02:00-03:00").unwrap()], zone };
        let at = |day: i64, utc_hour: i64| off_peak.contains((day * 24 + utc_hour) * 3600);
        assert_eq!([0, 1, 2].map(|hour| at(10, hour)), [false, true, false]);
        assert_eq!([0, 1, 2].map(|hour| at(190, hour)), [true, false, false]);
    }

    #[test]
    fn a_quiet_time_earns_no_credit_for_a_burst() {
        let start = Instant::now();
        let mut budget = Budget { bytes_per_second: 1_000.0, owed_bytes: 3_000.0, updated: start };
        assert_eq!(budget.pause(start + Duration::from_secs(1)), Duration::from_secs(2));
        assert_eq!(budget.pause(start + Duration::from_secs(100)), Duration::ZERO);
        budget.owed_bytes += 1_000.0;
        assert_eq!(budget.pause(start + Duration::from_secs(100)), Duration::from_secs(1));
    }
}
