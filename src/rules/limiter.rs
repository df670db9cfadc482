//! Rate limits that all shards share without a lock.
//!
//! A bucket is one number: the time at which all that was taken from it will have been paid off (the
//! generic cell rate algorithm). A bucket that is paid off holds no information and is free for another client.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::DefaultHashBuilder;

#[derive(Clone, Copy)]
pub(super) struct Rate {
    /// Above zero.
    pub(super) amount: u64,
    pub(super) period: Duration,
    /// How far ahead of the rate a client may get.
    pub(super) burst: Duration,
}

impl Rate {
    fn cost_ns(self, amount: u64) -> u64 {
        u64::try_from(u128::from(amount) * self.period.as_nanos() / u128::from(self.amount))
            .unwrap_or(u64::MAX)
    }
}

#[derive(Default)]
pub(super) struct Bucket {
    paid_off_ns: AtomicU64,
}

impl Bucket {
    /// Takes `amount` on credit, and gives the time to wait before using it.
    pub(super) fn take(&self, rate: Rate, amount: u64, now_ns: u64) -> Duration {
        let cost_ns = rate.cost_ns(amount);
        let charge = |paid_off_ns: u64| paid_off_ns.max(now_ns).saturating_add(cost_ns);
        let before = self.paid_off_ns.fetch_update(Relaxed, Relaxed, |paid_off_ns| Some(charge(paid_off_ns)));
        Duration::from_nanos(charge(before.unwrap_or_else(|same| same)) - now_ns).saturating_sub(rate.burst)
    }

    /// Takes one, unless that would mean waiting.
    pub(super) fn try_take(&self, rate: Rate, now_ns: u64) -> bool {
        let charge = |paid_off_ns: u64| {
            let after_ns = paid_off_ns.max(now_ns).saturating_add(rate.cost_ns(1));
            (Duration::from_nanos(after_ns - now_ns) <= rate.burst).then_some(after_ns)
        };
        self.paid_off_ns.fetch_update(Relaxed, Relaxed, charge).is_ok()
    }
}

/// Whom a limit for each client is held against. An IPv6 subscriber has a whole /64 to choose addresses from.
pub(crate) fn subscriber(client: IpAddr) -> IpAddr {
    match client {
        IpAddr::V4(_) => client,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

const WAYS: usize = 4;

/// A bucket for each client in debt, in fixed memory. When a set has none free, two clients share one.
pub(super) struct PerClient {
    pub(super) rate: Rate,
    sets: Box<[[(AtomicU64, Bucket); WAYS]]>,
    hasher: DefaultHashBuilder,
}

impl PerClient {
    pub(super) fn new(rate: Rate, clients: usize) -> Self {
        let sets = std::iter::repeat_with(Default::default).take(clients / WAYS).collect();
        Self { rate, sets, hasher: DefaultHashBuilder::default() }
    }

    pub(super) fn bucket(&self, client: IpAddr, now_ns: u64) -> &Bucket {
        let tag = self.hasher.hash_one(subscriber(client));
        let set = &self.sets[tag as usize % self.sets.len()];
        let claim = || {
            let free = set.iter().find(|(_, bucket)| bucket.paid_off_ns.load(Relaxed) <= now_ns)?;
            free.0.store(tag, Relaxed);
            Some(free)
        };
        &set.iter().find(|(owner, _)| owner.load(Relaxed) == tag).or_else(claim).unwrap_or(&set[0]).1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND_NS: u64 = 1_000_000_000;
    const TEN_A_SECOND: Rate =
        Rate { amount: 10, period: Duration::from_secs(1), burst: Duration::from_secs(1) };

    #[test]
    fn waits_begin_after_the_burst_and_add_up() {
        let bucket = Bucket::default();
        let waits = [10, 5, 5].map(|amount| bucket.take(TEN_A_SECOND, amount, 0).as_millis());
        assert_eq!(waits, [0, 500, 1000]);
        assert_eq!(
            bucket.take(TEN_A_SECOND, 20, 60 * SECOND_NS).as_millis(),
            1000,
            "idling saves up no more"
        );
    }

    #[test]
    fn clients_have_their_own_allowance_and_a_subnet_counts_as_one() {
        let limiter = PerClient::new(TEN_A_SECOND, WAYS);
        let granted = |client: &str, now_ns| {
            let take = || limiter.bucket(client.parse().unwrap(), now_ns).try_take(TEN_A_SECOND, now_ns);
            (0..30).filter(|_| take()).count()
        };
        assert_eq!([granted("10.0.0.1", 0), granted("10.0.0.2", 0), granted("10.0.0.1", 0)], [10, 10, 0]);
        assert_eq!([granted("fd00::1", 0), granted("fd00::2", 0), granted("fd00:0:0:1::1", 0)], [10, 0, 10]);
        assert_eq!(granted("10.0.0.1", SECOND_NS / 2), 5);
        assert_eq!(granted("10.0.0.3", SECOND_NS), 10, "a paid-off bucket is taken over");
    }
}
