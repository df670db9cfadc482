//! How much a client may ask and receive, and how much the cache may fetch.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::limiter::{Bucket, PerClient, Rate};
use super::{Refusal, Route};
use crate::config;
use crate::observe::catalog::network::REFRESHES_IGNORED;

const DEFAULT_REFRESHES_PER_MINUTE: u64 = 120;
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const BYTES_BURST: Duration = Duration::from_millis(100);
/// Clients that can be in debt at once, at 16 bytes each.
const LIMITED_CLIENTS: usize = 1 << 18;
const REFRESHING_CLIENTS: usize = 1 << 14;

pub(crate) struct Traffic {
    pub(super) settings: config::Traffic,
    start: Instant,
    requests: Option<PerClient>,
    client_bytes: Option<PerClient>,
    /// `None` allows no refresh at all.
    refreshes: Option<PerClient>,
    upstream_bytes: Option<(Rate, Bucket)>,
}

impl Traffic {
    pub(super) fn new(settings: &config::Traffic) -> Self {
        let bytes = |amount| Rate { amount, period: SECOND, burst: BYTES_BURST };
        let counted = |amount, period| Rate { amount, period, burst: period };
        let refreshes = settings.refreshes_per_minute.unwrap_or(DEFAULT_REFRESHES_PER_MINUTE);
        Self {
            settings: settings.clone(),
            start: Instant::now(),
            requests: (settings.client_requests_per_second)
                .map(|amount| PerClient::new(counted(amount, SECOND), LIMITED_CLIENTS)),
            client_bytes: settings
                .client_bytes_per_second
                .map(|rate| PerClient::new(bytes(rate), LIMITED_CLIENTS)),
            refreshes: (refreshes > 0)
                .then(|| PerClient::new(counted(refreshes, MINUTE), REFRESHING_CLIENTS)),
            upstream_bytes: settings.upstream_bytes_per_second.map(|rate| (bytes(rate), Bucket::default())),
        }
    }

    /// The mark for responses that cross no upstream link.
    pub(crate) fn hit_dscp(&self) -> Option<u8> {
        self.settings.hit_dscp
    }

    #[inline]
    pub(crate) fn admit_request(&self, client: IpAddr, now: Instant) -> Result<(), Refusal> {
        match &self.requests {
            Some(limiter) if !self.try_take(limiter, client, now) => Err(Refusal::Rate),
            _ => Ok(()),
        }
    }

    /// Whether the client may send the cache to the origin for something that is still fresh.
    pub(crate) fn may_refresh(&self, route: &Route, now: Instant) -> bool {
        let allowed = route.from_loopback && self.settings.refreshes_per_minute.is_none()
            || self.refreshes.as_ref().is_some_and(|limiter| self.try_take(limiter, route.client, now));
        REFRESHES_IGNORED.add(u64::from(!allowed));
        allowed
    }

    /// If clients are paced, the most to send between two calls of [`Traffic::pace_client`].
    #[inline]
    pub(crate) fn client_slice_bytes(&self) -> Option<usize> {
        self.settings.client_bytes_per_second.map(|rate| (rate / 20).clamp(1 << 10, 1 << 20) as usize)
    }

    /// How long to wait before sending `bytes` to the client.
    pub(crate) fn pace_client(&self, client: IpAddr, bytes: usize, now: Instant) -> Duration {
        self.client_bytes.as_ref().map_or(Duration::ZERO, |limiter| {
            let now_ns = self.clock_ns(now);
            limiter.bucket(client, now_ns).take(limiter.rate, bytes as u64, now_ns)
        })
    }

    /// How long to wait after receiving `bytes` from an origin.
    pub(crate) fn pace_upstream(&self, bytes: usize, now: Instant) -> Duration {
        let take = |(rate, bucket): &(Rate, Bucket)| bucket.take(*rate, bytes as u64, self.clock_ns(now));
        self.upstream_bytes.as_ref().map_or(Duration::ZERO, take)
    }

    fn try_take(&self, limiter: &PerClient, client: IpAddr, now: Instant) -> bool {
        let now_ns = self.clock_ns(now);
        limiter.bucket(client, now_ns).try_take(limiter.rate, now_ns)
    }

    fn clock_ns(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.start).as_nanos() as u64
    }
}
