//! Where a request goes next: to siblings, to parents, or to the origin.
//!
//! - The order of parents for a key depends only on the key and on their names and weights, so every child
//!   picks the same parent, and a parent that leaves gives up its own keys and no others.
//! - A neighbour that failed is passed over for a while. Then one request tries it, not all at once.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use siphasher::sip::SipHasher13;
use smallvec::SmallVec;

use crate::config::{ClusterSettings, Endpoint};
use crate::observe::Neighbour;
use crate::observe::catalog::cluster::{PEER_REQUESTS, PEER_UP, Reply};

const FIRST_REST_MS: u64 = 1_000;
const LONGEST_REST_MS: u64 = 30_000;
/// With more, a request would outwait its client.
const PARENTS_TRIED: usize = 3;

pub(crate) struct Parents {
    pub(crate) sibling_timeout: Duration,
    siblings: Vec<Peer>,
    poller: Option<Peer>,
    parents: Vec<Peer>,
    direct_fallback: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Hop<'a> {
    /// Asked with `only-if-cached`.
    Sibling(&'a Peer),
    Poller(&'a Peer),
    Parent(&'a Peer),
    Direct,
}

#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) endpoint: Endpoint,
    weight: f64,
    hasher: SipHasher13,
    label: Neighbour,
    /// Rests in a row. Zero while it is up.
    rests: AtomicU32,
    resting_until_ms: AtomicU64,
    /// When a request last went to see whether it is back.
    probed_ms: AtomicU64,
}

impl Parents {
    pub(crate) fn new(settings: &ClusterSettings) -> Self {
        let link = settings.link.as_ref().filter(|link| link.is_parent);
        Self {
            sibling_timeout: settings.sibling_timeout,
            siblings: settings.siblings.iter().map(|sibling| Peer::new(sibling, 1)).collect(),
            poller: link.map(|link| Peer::new(&link.poller, 1)),
            parents: settings
                .parents
                .iter()
                .map(|parent| Peer::new(&parent.endpoint, parent.weight))
                .collect(),
            direct_fallback: settings.direct_fallback,
        }
    }

    /// Every request goes straight to its origin.
    pub(crate) fn is_empty(&self) -> bool {
        self.siblings.is_empty() && self.poller.is_none() && self.parents.is_empty()
    }

    /// Whether a request may go to its origin without a parent.
    pub(crate) fn allows_direct(&self) -> bool {
        self.direct_fallback || (self.poller.is_none() && self.parents.is_empty())
    }

    /// The hops to try for `key`, one after the other until one answers. There is at least one.
    pub(crate) fn hops(&self, key: &[u8], ask_siblings: bool, now_ms: u64) -> impl Iterator<Item = Hop<'_>> {
        let siblings = ranked(if ask_siblings { &self.siblings } else { &[] }, key).map(Hop::Sibling);
        let parents = self.poller.iter().map(Hop::Poller).chain(ranked(&self.parents, key).map(Hop::Parent));
        let first_parent = parents.clone().next().filter(|_| !self.direct_fallback);
        // Lazy, so that only a request that really goes to a resting peer counts as its probe.
        let is_worth_trying = move |hop: &Hop<'_>| hop.peer().is_none_or(|peer| peer.admits(now_ms));
        let mut parents = parents.filter(is_worth_trying).take(PARENTS_TRIED);
        let (mut found_parent, mut last_resort) = (false, Some(first_parent.unwrap_or(Hop::Direct)));
        siblings.filter(is_worth_trying).chain(std::iter::from_fn(move || {
            let parent = parents.next();
            found_parent |= parent.is_some();
            parent.or_else(|| last_resort.take().filter(|_| first_parent.is_none() || !found_parent))
        }))
    }
}

/// Best first, by weighted rendezvous hashing.
fn ranked<'a>(peers: &'a [Peer], key: &[u8]) -> impl Iterator<Item = &'a Peer> + Clone + use<'a> {
    let mut scored: SmallVec<[(f64, &Peer); 8]> = peers.iter().map(|peer| (peer.score(key), peer)).collect();
    scored.sort_unstable_by(|left, right| right.0.total_cmp(&left.0));
    scored.into_iter().map(|(_, peer)| peer)
}

impl<'a> Hop<'a> {
    pub(crate) fn peer(self) -> Option<&'a Peer> {
        match self {
            Self::Sibling(peer) | Self::Poller(peer) | Self::Parent(peer) => Some(peer),
            Self::Direct => None,
        }
    }
}

impl Peer {
    fn new(endpoint: &Endpoint, weight: u32) -> Self {
        let name = endpoint.to_string();
        let label = Neighbour::named(&name);
        PEER_UP.set(label, 1.0);
        Self {
            endpoint: endpoint.clone(),
            weight: weight.into(),
            hasher: SipHasher13::new_with_keys(SipHasher13::new().hash(name.as_bytes()), 0),
            label,
            rests: AtomicU32::new(0),
            resting_until_ms: AtomicU64::new(0),
            probed_ms: AtomicU64::new(0),
        }
    }

    /// The chance of having the highest score is this peer's share of all weights.
    fn score(&self, key: &[u8]) -> f64 {
        let uniform = ((self.hasher.hash(key) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        -self.weight / uniform.ln()
    }

    fn admits(&self, now_ms: u64) -> bool {
        let claim_probe = |probed_ms: u64| (probed_ms.abs_diff(now_ms) >= FIRST_REST_MS).then_some(now_ms);
        self.rests.load(Relaxed) == 0
            || (!self.is_resting(now_ms) && self.probed_ms.try_update(Relaxed, Relaxed, claim_probe).is_ok())
    }

    /// A rest that seems longer than any can be was begun before the clock was set back.
    fn is_resting(&self, now_ms: u64) -> bool {
        (now_ms + 1..=now_ms + 2 * LONGEST_REST_MS).contains(&self.resting_until_ms.load(Relaxed))
    }

    /// Notes how a request to this peer went.
    pub(crate) fn record(&self, reply: Reply, now_ms: u64) {
        PEER_REQUESTS.add((self.label, reply), 1);
        if reply != Reply::Failed {
            if self.rests.load(Relaxed) != 0 && self.rests.swap(0, Relaxed) != 0 {
                self.resting_until_ms.store(0, Relaxed);
                PEER_UP.set(self.label, 1.0);
                tracing::info!("{} answers again", self.endpoint);
            }
        } else if !self.is_resting(now_ms) {
            let rests = self.rests.fetch_add(1, Relaxed);
            self.resting_until_ms
                .store(now_ms + (FIRST_REST_MS << rests.min(5)).min(LONGEST_REST_MS), Relaxed);
            if rests == 0 {
                PEER_UP.set(self.label, 0.0);
                tracing::warn!("{} does not answer, and is passed over until it does", self.endpoint);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    const NOW_MS: u64 = 1_000_000;

    fn parents(toml: &str) -> Parents {
        Parents::new(&Settings::from_toml(toml).unwrap().cluster)
    }

    fn route(parents: &Parents, key: u32, now_ms: u64) -> Vec<&str> {
        let key = key.to_le_bytes();
        let hops = parents.hops(&key, true, now_ms);
        hops.map(|hop| hop.peer().map_or("direct", |peer| &peer.endpoint.host)).collect()
    }

    #[test]
    fn keys_are_shared_out_by_weight() {
        let parents = parents("parent = ['a:1', 'b:1=3', 'c:1=6']");
        for (host, share) in [("a", 1_000), ("b", 3_000), ("c", 6_000)] {
            let keys = (0..10_000).filter(|key| route(&parents, *key, NOW_MS)[0] == host).count();
            assert!(keys.abs_diff(share) < 150, "{host} has {keys}");
        }
    }

    #[test]
    fn a_parent_that_leaves_gives_up_only_its_own_keys_whatever_the_order_of_the_list() {
        let (three, two) = (parents("parent = ['a:1', 'b:1', 'c:1']"), parents("parent = ['c:1', 'a:1']"));
        for key in 0..1_000 {
            let mut expected = route(&three, key, NOW_MS);
            expected.retain(|host| *host != "b");
            assert_eq!(route(&two, key, NOW_MS), expected);
        }
    }

    #[test]
    fn siblings_come_first_and_the_origin_last() {
        let parents = parents("sibling = 's:1'\nparent = 'p:1'");
        assert_eq!(route(&parents, 0, NOW_MS), ["s", "p", "direct"]);
        assert!(matches!(parents.hops(b"", false, NOW_MS).next(), Some(Hop::Parent(_))));
    }

    #[test]
    fn a_failed_parent_rests_and_is_then_tried_by_one_request() {
        let parents = parents("parent = 'p:1'");
        parents.parents[0].record(Reply::Failed, NOW_MS);
        assert_eq!(route(&parents, 0, NOW_MS + 999), ["direct"]);
        assert_eq!(route(&parents, 0, NOW_MS + 1_000), ["p", "direct"]);
        assert_eq!(route(&parents, 1, NOW_MS + 1_001), ["direct"]);

        parents.parents[0].record(Reply::Failed, NOW_MS + 1_002);
        assert_eq!(route(&parents, 0, NOW_MS + 3_000), ["direct"]);
        parents.parents[0].record(Reply::Answered, NOW_MS + 3_000);
        assert_eq!(route(&parents, 0, NOW_MS + 3_000), ["p", "direct"]);
    }

    #[test]
    fn without_the_direct_fallback_even_a_resting_parent_is_tried() {
        let parents = parents("parent = 'p:1'\ndirect-fallback = false");
        assert_eq!(route(&parents, 0, NOW_MS), ["p"]);
        parents.parents[0].record(Reply::Failed, NOW_MS);
        assert_eq!(route(&parents, 0, NOW_MS), ["p"]);
    }
}
