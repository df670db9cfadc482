//! Purges by prefix, host and service. A ban is checked at every read, so it takes effect at once; the
//! scrub then turns it into tombstones, after which it retires.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::{ArcSwap, Guard};

use super::Ban;
use crate::io;

pub(super) const MAX_BANS: usize = 10_000;
const MAX_TEXT_BYTES: usize = 16 << 10;

/// The stamp of the latest ban of each text.
type Stamps = BTreeMap<Arc<[u8]>, u64>;

#[derive(Clone, Default)]
pub(super) struct BanList {
    prefixes: Stamps,
    hosts: Stamps,
    services: Stamps,
    newest: u64,
    retired: u64,
}

impl BanList {
    pub(super) fn len(&self) -> usize {
        self.prefixes.len() + self.hosts.len() + self.services.len()
    }

    /// So many that they should retire as soon as they can.
    pub(super) fn is_crowded(&self) -> bool {
        self.len() > MAX_BANS / 4
    }

    pub(super) fn oldest(&self) -> u64 {
        [&self.prefixes, &self.hosts, &self.services]
            .into_iter()
            .flat_map(Stamps::values)
            .copied()
            .min()
            .unwrap_or(0)
    }

    pub(super) fn newest(&self) -> u64 {
        self.newest
    }

    /// No record in the store falls under a ban up to this stamp.
    pub(super) fn retired(&self) -> u64 {
        self.retired
    }

    pub(super) fn insert(&mut self, ban: &Ban, stamp: u64) {
        let (stamps, text) = match ban {
            Ban::Prefix(prefix) => (&mut self.prefixes, prefix.clone()),
            Ban::Host(host) => (&mut self.hosts, host.to_ascii_lowercase()),
            Ban::Service(service) => (&mut self.services, service.clone()),
        };
        let latest = stamps.entry(text.as_bytes().into()).or_default();
        *latest = stamp.max(*latest);
        self.newest = self.newest.max(stamp);
    }

    pub(super) fn retire_up_to(&mut self, stamp: u64) {
        for stamps in [&mut self.prefixes, &mut self.hosts, &mut self.services] {
            stamps.retain(|_, latest| *latest > stamp);
        }
        self.retired = self.retired.max(stamp);
        self.newest = self.newest.max(stamp);
    }

    /// Whether a ban later than `born` matches.
    pub(super) fn cover(&self, url: &[u8], service: &[u8], born: u64) -> bool {
        let is_later = |stamps: &Stamps, text: &[u8]| stamps.get(text).is_some_and(|stamp| *stamp > born);
        born < self.newest
            && (is_later(&self.services, service)
                || host_with_and_without_port(url).iter().any(|host| is_later(&self.hosts, host))
                || self.prefix_covers(url, born))
    }

    /// Each step finds a prefix of `url`, or shortens it to what any other prefix must fit in.
    fn prefix_covers(&self, mut url: &[u8], born: u64) -> bool {
        let up_to = |url| (Bound::Unbounded, Bound::Included(url));
        while let Some((prefix, stamp)) = self.prefixes.range::<[u8], _>(up_to(url)).next_back() {
            let common = prefix.iter().zip(url).take_while(|(a, b)| a == b).count();
            match common == prefix.len() {
                true if *stamp > born => return true,
                true if common == 0 => break,
                true => url = &url[..common - 1],
                false => url = &url[..common],
            }
        }
        false
    }
}

fn host_with_and_without_port(url: &[u8]) -> [&[u8]; 2] {
    let authority = url.split(|byte| matches!(byte, b'/' | b'?')).nth(2).unwrap_or_default();
    match authority.iter().rposition(|byte| matches!(byte, b':' | b']')) {
        Some(colon) if authority[colon] == b':' => [authority, &authority[..colon]],
        _ => [authority; 2],
    }
}

pub(super) struct Bans {
    list: ArcSwap<BanList>,
    epoch: AtomicU64,
}

impl Bans {
    pub(super) fn new(list: BanList) -> Self {
        Self { epoch: AtomicU64::new(list.newest), list: ArcSwap::from_pointee(list) }
    }

    /// The stamp of the newest ban.
    #[inline]
    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::SeqCst)
    }

    pub(super) fn current(&self) -> Guard<Arc<BanList>> {
        self.list.load()
    }

    /// Bans appear in the order of their stamps.
    pub(super) fn add(&self, ban: &Ban, next_stamp: impl Fn() -> u64) -> io::Result<u64> {
        if ban.text().len() > MAX_TEXT_BYTES {
            let remedy =
                format!("the text to purge by is longer than {MAX_TEXT_BYTES} bytes; give a shorter one");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, remedy));
        }
        if self.current().len() >= MAX_BANS {
            let remedy = format!("{MAX_BANS} purges are still being swept from the disks; try again later");
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, remedy));
        }
        let mut stamp = 0;
        self.list.rcu(|list| {
            let mut list = BanList::clone(list);
            stamp = next_stamp();
            list.insert(ban, stamp);
            list
        });
        self.epoch.fetch_max(stamp, Ordering::SeqCst);
        Ok(stamp)
    }

    pub(super) fn retire_up_to(&self, stamp: u64) {
        self.list.rcu(|list| {
            let mut list = BanList::clone(list);
            list.retire_up_to(stamp);
            list
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_for_prefixes_agrees_with_trying_each() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut text = |most| (0..random.usize(..most)).map(|_| random.char('a'..='c')).collect::<String>();
        for _ in 0..200 {
            let (bans, mut list): (Vec<_>, _) =
                ((1..12).map(|stamp| (text(5), stamp)).collect(), BanList::default());
            bans.iter().for_each(|(prefix, stamp)| list.insert(&Ban::Prefix(prefix.clone()), *stamp));
            for born in 0..12 {
                let url = text(7);
                let expected = bans.iter().any(|(prefix, stamp)| url.starts_with(prefix) && *stamp > born);
                assert_eq!(list.cover(url.as_bytes(), b"", born), expected, "{url} in {bans:?}");
            }
        }
    }

    #[test]
    fn a_host_is_banned_on_every_port_unless_one_is_named() {
        let mut list = BanList::default();
        ["Example.com", "[::1]", "b.test:81"]
            .into_iter()
            .for_each(|host| list.insert(&Ban::Host(host.into()), 2));
        for url in
            ["http://example.com/", "https://example.com:8443/a", "http://[::1]:80/", "http://b.test:81/"]
        {
            assert!(list.cover(url.as_bytes(), b"", 1) && !list.cover(url.as_bytes(), b"", 3), "{url}");
        }
        for url in ["http://www.example.com/", "http://a.test/example.com", "http://b.test/", "nonsense"] {
            assert!(!list.cover(url.as_bytes(), b"", 1), "{url}");
        }
    }
}
