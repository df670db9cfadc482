//! What the cache has on the poller's list, and the marks that follow from it. No I/O.
//!
//! - A mark is vouched for only if the poller's last word on its key, on this connection, said so.
//! - The poller's word on a key is final, except while the cache's own offer for that key is unanswered.
//! - A change is acknowledged only after the copy is gone for good. Until then the poller repeats it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

use crate::cache::lease::{Leases, Object, Watch};
use crate::http::{Fields, Name, Names, write};
use crate::observe::catalog::cluster::{DECLINED, VOUCHED_OBJECTS, WATCHED_OBJECTS};
use crate::poller::protocol::{Standing, ToPoller};

/// The memory for offers that the poller has not answered.
const MAX_OFFER_BYTES: usize = 32 << 20;

pub(super) struct Ledger {
    leases: Arc<Leases>,
    max_objects: usize,
    entries: IndexMap<u128, Entry>,
    /// The entries in [`State::Offered`].
    offers: HashMap<u128, Box<Watch>>,
    offer_bytes: usize,
    /// Offers still to be sent on this connection, oldest first, each with when it came.
    unsent: VecDeque<(u64, Object)>,
    /// The few different ways in which clients select variants. The first is the empty one.
    selectors: IndexSet<Vec<u8>>,
    vouched: usize,
    /// For the caller to take and send, in order.
    pub(super) replies: Vec<ToPoller>,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    version: u64,
    hits: u32,
    unreported_hits: u32,
    selector: u8,
    state: State,
    /// False until its first sweep, when its fill may still be under way.
    is_settled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Offered,
    Listed,
    Vouched,
    /// Listed on an earlier connection, and not mentioned on this one yet.
    Unheard,
    /// Its mark keeps it from being offered again.
    Declined,
    Removing,
}

/// A stored response that must go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Change {
    pub(super) object: Object,
    pub(super) hits: u32,
    /// The request fields that selected it.
    pub(super) fields: Vec<u8>,
}

impl Ledger {
    pub(super) fn new(leases: Arc<Leases>, max_objects: usize) -> Self {
        Self {
            leases,
            max_objects,
            entries: IndexMap::new(),
            offers: HashMap::new(),
            offer_bytes: 0,
            unsent: VecDeque::new(),
            selectors: IndexSet::from([Vec::new()]),
            vouched: 0,
            replies: Vec::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Takes in what the shards have offered.
    pub(super) fn collect_offers(&mut self, now_ms: u64) {
        while let Some(watch) = self.leases.offers.try_recv() {
            let object = watch.object();
            if let Some(entry) = self.entries.get(&object.key).filter(|entry| entry.version == object.version)
            {
                // The poller was quicker, or a race between shards took the mark and made a new one.
                self.leases.marks.set_vouched(object, entry.state == State::Vouched);
                continue;
            }
            if !self.has_room() || !self.adopt(object, State::Offered) {
                self.leases.marks.remove(object);
                DECLINED.add(1);
                continue;
            }
            self.entries[&object.key].selector = self.selector(&watch.fields);
            self.offer_bytes += memory_bytes(&watch);
            self.offers.insert(object.key, watch);
            self.unsent.push_back((now_ms, object));
        }
        self.leases.set_accepting(self.has_room());
        WATCHED_OBJECTS.set(self.entries.len() as f64);
        VOUCHED_OBJECTS.set(self.vouched as f64);
    }

    /// The next offer to send, of those that came by then.
    pub(super) fn next_offer(&mut self, came_by_ms: u64) -> Option<Watch> {
        loop {
            let (_, object) = self.unsent.pop_front_if(|(came_ms, _)| *came_ms <= came_by_ms)?;
            if let Some(watch) = self.offers.get(&object.key).filter(|watch| watch.object() == object) {
                return Some(Watch::clone(watch));
            }
        }
    }

    /// Follow a change with `removed`.
    pub(super) fn hear(&mut self, object: Object, standing: Standing) -> Option<Change> {
        let known = self.entries.get(&object.key).map(|entry| (entry.version == object.version, entry.state));
        let state = match (standing, known) {
            (Standing::Changed, Some((false, State::Offered))) => {
                self.replies.push(ToPoller::Forget(object));
                return None;
            }
            (_, Some((false, State::Offered) | (true, State::Removing))) => return None,
            // It answers a `Forget` from before this offer.
            (Standing::Unlisted, Some((true, State::Offered))) => return None,
            (Standing::Unlisted, _) => {
                self.drop_key(object.key);
                return None;
            }
            (Standing::Listed, _) => State::Listed,
            (Standing::Vouched, _) => State::Vouched,
            (Standing::Declined, _) => State::Declined,
            (Standing::Changed, _) => State::Removing,
        };
        DECLINED.add((state == State::Declined).into());
        let is_adopted = self.adopt(object, state);
        if state == State::Removing {
            let entry = self.entries.get(&object.key);
            let hits =
                entry.map_or(0, |entry| entry.hits).saturating_add(self.leases.marks.take_hits(object));
            let fields = self.selectors[entry.map_or(0, |entry| entry.selector.into())].clone();
            return Some(Change { object, hits, fields });
        }
        if !is_adopted {
            self.replies.push(ToPoller::Forget(object));
        }
        None
    }

    /// `is_gone` is false if the store failed to record the removal.
    pub(super) fn removed(&mut self, object: Object, is_gone: bool) {
        if self
            .entries
            .get(&object.key)
            .is_some_and(|entry| entry.state == State::Removing && entry.version == object.version)
        {
            self.drop_key(object.key);
        }
        if is_gone {
            self.replies.push(ToPoller::Forget(object));
        }
    }

    /// What the poller has not mentioned, it has lost. The next request offers it again.
    pub(super) fn end_of_list(&mut self) {
        self.drop_all(State::Unheard);
    }

    pub(super) fn disconnected(&mut self) {
        self.leases.renew(0);
        self.replies.clear();
        self.drop_all(State::Declined);
        for (&key, entry) in &mut self.entries {
            if entry.state == State::Vouched {
                self.leases.marks.set_vouched(Object { key, version: entry.version }, false);
            }
            if matches!(entry.state, State::Listed | State::Vouched) {
                entry.state = State::Unheard;
            }
        }
        self.vouched = 0;
        self.unsent = self.offers.values().map(|watch| (0, watch.object())).collect();
    }

    /// Visits the entry at `place`: forgets it if it has been evicted, and otherwise gathers its hits.
    /// A sweep goes from the last place to the first, so that removals move only visited entries.
    pub(super) fn sweep(&mut self, place: usize, report_demand: bool, holds: impl Fn(u128) -> bool) {
        let Some((&key, entry)) = self.entries.get_index_mut(place) else { return };
        let (object, state) = (Object { key, version: entry.version }, entry.state);
        if std::mem::replace(&mut entry.is_settled, true) && state != State::Removing && !holds(key) {
            self.drop_key(key);
            return self.replies.extend((state != State::Declined).then_some(ToPoller::Forget(object)));
        }
        let hits = self.leases.marks.take_hits(object);
        entry.hits = entry.hits.saturating_add(hits);
        entry.unreported_hits = entry.unreported_hits.saturating_add(hits);
        if report_demand && entry.unreported_hits > 0 && matches!(state, State::Listed | State::Vouched) {
            self.replies.push(ToPoller::Demand { key, requests: std::mem::take(&mut entry.unreported_hits) });
        }
    }

    fn has_room(&self) -> bool {
        self.entries.len() < self.max_objects && self.offer_bytes + 32 * self.unsent.len() < MAX_OFFER_BYTES
    }

    /// Makes `object` the entry of its key, with a mark to match. False if there is no room.
    fn adopt(&mut self, object: Object, state: State) -> bool {
        if self.entries.get(&object.key).is_some_and(|entry| entry.version != object.version) {
            self.drop_key(object.key);
        }
        let fits = self.entries.len() < self.max_objects || self.entries.contains_key(&object.key);
        if !fits || !self.leases.marks.add(object) {
            self.drop_key(object.key);
            return false;
        }
        self.withdraw_offer(object.key);
        let version = object.version;
        let new = Entry {
            version,
            hits: 0,
            unreported_hits: 0,
            selector: 0,
            state: State::Unheard,
            is_settled: false,
        };
        let was = std::mem::replace(&mut self.entries.entry(object.key).or_insert(new).state, state);
        self.vouched =
            self.vouched + usize::from(state == State::Vouched) - usize::from(was == State::Vouched);
        self.leases.marks.set_vouched(object, state == State::Vouched);
        true
    }

    fn drop_key(&mut self, key: u128) {
        if let Some(entry) = self.entries.swap_remove(&key) {
            self.leases.marks.remove(Object { key, version: entry.version });
            self.vouched -= usize::from(entry.state == State::Vouched);
            self.withdraw_offer(key);
        }
    }

    fn drop_all(&mut self, state: State) {
        let keys: Vec<_> =
            self.entries.iter().filter(|(_, entry)| entry.state == state).map(|(key, _)| *key).collect();
        keys.into_iter().for_each(|key| self.drop_key(key));
    }

    fn withdraw_offer(&mut self, key: u128) {
        self.offer_bytes -= self.offers.remove(&key).map_or(0, |watch| memory_bytes(&watch));
    }

    /// Once there are too many, further ones count as the empty one.
    fn selector(&mut self, fields: &[u8]) -> u8 {
        let mut lines = Vec::new();
        write::end_to_end(&mut lines, Fields::new(fields), Names::of(&[Name::Host]));
        let has_room = self.selectors.len() <= u8::MAX.into();
        let known = self.selectors.get_index_of(&lines);
        known.or_else(|| has_room.then(|| self.selectors.insert_full(lines).0)).unwrap_or(0) as u8
    }
}

fn memory_bytes(watch: &Watch) -> usize {
    size_of::<Watch>() + watch.url.len() + watch.etag.len() + watch.fields.len()
}

#[cfg(test)]
mod tests;
