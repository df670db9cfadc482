//! The poller's decisions: what to poll when, and what to vouch for. No I/O, and time is an argument.
//!
//! The promise: after `advance` returns a time, every entry that is vouched for has a deadline no earlier
//! than that. The rest have been revoked by a notice, which must reach the cache before the renewal does.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::ops::Range;

use super::list::{CacheId, Entry, EntryId, List, Phase, Question, Subscriber};
use super::origins::{Origins, Politeness};
use crate::cache::lease::{Object, Watch};
use crate::http::Url;
use crate::poller::pace::{History, Pace};
use crate::poller::protocol::Standing;

pub(super) struct Watcher {
    pub(super) pace: Pace,
    /// That of the farthest cache.
    pub(super) round_trip_ms: u64,
    /// For the caller to take and send, in order.
    pub(super) notices: Vec<Notice>,
    memory_limit_bytes: usize,
    list: List,
    origins: Origins,
    /// The entries in [`Phase::Waiting`], and some that have been removed. A heap is a third of a tree's size.
    waiting: BinaryHeap<Reverse<Timer>>,
    /// The entries in [`Phase::Polling`] that are still vouched for.
    expiring: BTreeSet<Timer>,
    vouched: usize,
    /// The latest time that `advance` has returned.
    promised_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Notice {
    pub(super) cache: CacheId,
    pub(super) object: Object,
    pub(super) standing: Standing,
}

/// A conditional request to make now.
#[derive(Debug)]
pub(super) struct Poll {
    entry: EntryId,
    sent_ms: u64,
    /// The cache whose rights it is made with.
    pub(super) cache: CacheId,
    pub(super) watch: Watch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    /// The origin's own directives let the confirmation stand for this long.
    Unchanged {
        good_for_ms: u64,
    },
    Changed,
    /// Nothing was learnt of this URL.
    Failed,
    /// The whole origin is unreachable, or asked to be left alone.
    Unavailable {
        retry_after_ms: Option<u64>,
    },
    /// The destination rules forbid it.
    Refused,
}

pub(super) struct Counts {
    pub(super) urls: usize,
    pub(super) subscriptions: usize,
    pub(super) vouched: usize,
    pub(super) waiting_polls: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed(4))]
struct Timer {
    deadline_ms: u64,
    entry: EntryId,
}

impl Watcher {
    pub(super) fn new(pace: Pace, politeness: Politeness, memory_limit_bytes: usize) -> Self {
        Self {
            pace,
            round_trip_ms: 0,
            notices: Vec::new(),
            memory_limit_bytes,
            list: List::default(),
            origins: Origins::new(politeness),
            waiting: BinaryHeap::new(),
            expiring: BTreeSet::new(),
            vouched: 0,
            promised_ms: 0,
        }
    }

    pub(super) fn counts(&self) -> Counts {
        let (urls, subscriptions) = (self.list.len(), self.list.subscriptions());
        Counts { urls, subscriptions, vouched: self.vouched, waiting_polls: self.origins.waiting_polls }
    }

    pub(super) fn is_full(&self) -> bool {
        self.list.memory_bytes() + self.origins.memory_bytes >= self.memory_limit_bytes
    }

    /// Puts the watch in place of whatever the cache had under its key, and says where it stands.
    pub(super) fn watch(&mut self, cache: CacheId, watch: &Watch, now_ms: u64) -> Standing {
        let subscriber = Subscriber::new(cache, watch.key);
        let path = Url::parse(&watch.url).map_or("", |url| url.path);
        let prefix = &watch.url[..watch.url.len() - path.len()];
        let (path, etag, fields) = (path.as_bytes(), &watch.etag[..], &watch.fields[..]);
        let question = |origin| Question { origin, path, etag, fields, terms: watch.terms };
        let shared = self.origins.find(prefix).and_then(|origin| self.list.find_question(question(origin)));
        match self.list.find_subscriber(subscriber) {
            Some(id) if Some(id) == shared => return standing(&self.list[id]),
            Some(id) => self.unsubscribe(id, subscriber),
            None => {}
        }
        if watch.terms.limit_ms() < self.pace.period_ms || self.is_full() {
            return Standing::Declined;
        }
        let id = shared.unwrap_or_else(|| {
            let validated_ms = watch.validated_ms.min(now_ms);
            let modified_s = Some(watch.terms.modified_s).filter(|&seconds| seconds != 0);
            let history = History::new(modified_s.unwrap_or((now_ms / 1000) as u32));
            let id = self.list.insert(question(self.origins.retain(prefix)), history);
            let period_ms = self.pace.period_for(&history, now_ms).min(watch.terms.limit_ms());
            self.list[id].validated_ms = validated_ms;
            self.wait(id, validated_ms + period_ms, true, now_ms);
            id
        });
        self.list.subscribe(id, subscriber);
        standing(&self.list[id])
    }

    /// Whether that version was on the cache's list.
    pub(super) fn forget(&mut self, cache: CacheId, object: Object) -> bool {
        let subscriber = Subscriber::new(cache, object.key);
        let id =
            self.list.find_subscriber(subscriber).filter(|id| self.list[*id].object(&subscriber) == object);
        id.map(|id| self.unsubscribe(id, subscriber)).is_some()
    }

    pub(super) fn count_demand(&mut self, cache: CacheId, key: u128, requests: u32) {
        if let Some(id) = self.list.find_subscriber(Subscriber::new(cache, key)) {
            self.list[id].history.count(requests);
        }
    }

    /// Queues the polls that are due and revokes what is overdue. Returns how far leases may be renewed.
    pub(super) fn advance(&mut self, now_ms: u64) -> u64 {
        let due_ms = now_ms + self.pace.lead_ms(self.round_trip_ms);
        while let Some(&Reverse(timer)) = self.waiting.peek().filter(|timer| timer.0.is_before(due_ms)) {
            self.waiting.pop();
            if !timer.is_waiting_in(&self.list) {
                continue;
            }
            let entry = &mut self.list[timer.entry];
            entry.phase = Phase::Polling;
            self.origins.enqueue(entry.origin, timer.entry);
            if entry.vouched {
                self.expiring.insert(timer);
            }
        }
        let until_ms = now_ms + self.pace.lease_ms(self.round_trip_ms);
        while let Some(&timer) = self.expiring.first().filter(|timer| timer.is_before(until_ms)) {
            self.expiring.remove(&timer);
            self.set_vouched(timer.entry, false);
        }
        self.promised_ms = self.promised_ms.max(until_ms);
        until_ms
    }

    /// Each poll must come back through `answered`.
    pub(super) fn next_poll(&mut self, now_ms: u64) -> Option<Poll> {
        loop {
            let id = self.origins.dequeue(now_ms)?;
            let entry = &self.list[id];
            let Some(subscriber) = entry.subscribers.first() else {
                self.remove(id);
                continue;
            };
            self.origins.start(entry.origin, now_ms);
            let watch = self.as_watch(entry, subscriber);
            return Some(Poll { entry: id, sent_ms: now_ms, cache: subscriber.cache, watch });
        }
    }

    pub(super) fn answered(&mut self, poll: &Poll, answer: Answer, now_ms: u64) {
        let (id, origin) = (poll.entry, self.list[poll.entry].origin);
        match answer {
            Answer::Unavailable { retry_after_ms } => {
                self.origins.pause(origin, retry_after_ms, self.pace.shortest_ms / 2, now_ms);
            }
            _ => self.origins.finish(origin),
        }
        self.expiring.remove(&self.timer(id));
        match answer {
            _ if self.list[id].subscribers.is_empty() => self.remove(id),
            Answer::Unchanged { good_for_ms } => self.confirm(id, poll.sent_ms, good_for_ms, now_ms),
            Answer::Changed => self.mark_changed(id),
            Answer::Failed | Answer::Unavailable { .. } => self.retry_later(id, now_ms),
            Answer::Refused => self.dismiss(id, Standing::Declined),
        }
    }

    /// The next few ids of a walk over the list, or `None` at its end. A walk meets every entry that stays.
    pub(super) fn stretch_from(&self, start: EntryId) -> Option<Range<EntryId>> {
        const STRETCH: EntryId = 4096;
        (start < self.list.id_limit()).then(|| start..start + STRETCH)
    }

    pub(super) fn standings(&self, ids: Range<EntryId>) -> impl Iterator<Item = Notice> {
        ids.filter_map(|id| self.list.get(id)).flat_map(|entry| notices(entry, standing(entry)))
    }

    pub(super) fn watches(&self, ids: Range<EntryId>) -> impl Iterator<Item = (CacheId, Watch)> {
        ids.filter_map(|id| self.list.get(id)).flat_map(|entry| {
            entry.subscribers.iter().map(|subscriber| (subscriber.cache, self.as_watch(entry, subscriber)))
        })
    }

    fn as_watch(&self, entry: &Entry, subscriber: &Subscriber) -> Watch {
        let Question { origin, path, etag, fields, terms } = entry.question();
        let url = [self.origins.prefix(origin), &String::from_utf8_lossy(path)].concat();
        // What is not vouched for now must not be after a restart either.
        let validated_ms = if entry.vouched { entry.validated_ms } else { 0 };
        Watch {
            key: subscriber.key(),
            url,
            fields: fields.to_vec(),
            etag: etag.to_vec(),
            terms,
            validated_ms,
        }
    }

    fn confirm(&mut self, id: EntryId, sent_ms: u64, good_for_ms: u64, now_ms: u64) {
        let entry = &mut self.list[id];
        let elapsed_ms = sent_ms.saturating_sub(entry.validated_ms).min(self.pace.longest_ms);
        if !self.pace.is_still_wanted(&mut entry.history, elapsed_ms) {
            return self.dismiss(id, Standing::Unlisted);
        }
        (entry.validated_ms, entry.failures) = (sent_ms, 0);
        let period_ms = self.pace.period_for(&entry.history, now_ms);
        // Keeping up with a shorter lifetime would mean polling without a pause.
        if good_for_ms >= self.pace.shortest_ms * 3 / 4 {
            self.wait(id, sent_ms + period_ms.min(good_for_ms), true, now_ms);
        } else {
            self.wait(id, sent_ms + period_ms, false, now_ms);
        }
    }

    fn retry_later(&mut self, id: EntryId, now_ms: u64) {
        let failures = &mut self.list[id].failures;
        let delay_ms = ((self.pace.shortest_ms / 8) << (*failures).min(16)).min(self.pace.period_ms);
        *failures = failures.saturating_add(1);
        self.wait(id, now_ms + delay_ms + self.pace.lead_ms(self.round_trip_ms), false, now_ms);
    }

    fn wait(&mut self, id: EntryId, deadline_ms: u64, confirmed: bool, now_ms: u64) {
        (self.list[id].phase, self.list[id].deadline_ms) = (Phase::Waiting, deadline_ms);
        if self.waiting.len() > self.list.len() * 3 / 2 + 64 {
            self.waiting.retain(|timer| timer.0.entry != id && timer.0.is_waiting_in(&self.list));
        }
        self.waiting.push(Reverse(self.timer(id)));
        let leased_ms = self.promised_ms.max(now_ms + self.pace.lease_ms(self.round_trip_ms));
        self.set_vouched(id, confirmed && deadline_ms > leased_ms);
    }

    fn mark_changed(&mut self, id: EntryId) {
        self.list.close(id);
        let entry = &mut self.list[id];
        self.vouched -= usize::from(entry.vouched);
        (entry.phase, entry.vouched) = (Phase::Changed, false);
        self.notices.extend(notices(entry, Standing::Changed));
    }

    fn set_vouched(&mut self, id: EntryId, vouched: bool) {
        let entry = &mut self.list[id];
        if std::mem::replace(&mut entry.vouched, vouched) != vouched {
            self.vouched = if vouched { self.vouched + 1 } else { self.vouched - 1 };
            self.notices.extend(notices(entry, standing(entry)));
        }
    }

    fn dismiss(&mut self, id: EntryId, standing: Standing) {
        self.notices.extend(notices(&self.list[id], standing));
        while let Some(&subscriber) = self.list[id].subscribers.last() {
            self.list.unsubscribe(id, subscriber);
        }
        self.remove(id);
    }

    fn unsubscribe(&mut self, id: EntryId, subscriber: Subscriber) {
        self.list.unsubscribe(id, subscriber);
        if self.list[id].subscribers.is_empty() && self.list[id].phase != Phase::Polling {
            self.remove(id);
        }
    }

    fn remove(&mut self, id: EntryId) {
        self.expiring.remove(&self.timer(id));
        let entry = self.list.remove(id);
        self.vouched -= usize::from(entry.vouched);
        self.origins.release(entry.origin);
    }

    fn timer(&self, id: EntryId) -> Timer {
        Timer { deadline_ms: self.list[id].deadline_ms, entry: id }
    }
}

fn standing(entry: &Entry) -> Standing {
    match entry.phase {
        Phase::Changed => Standing::Changed,
        _ if entry.vouched => Standing::Vouched,
        _ => Standing::Listed,
    }
}

fn notices(entry: &Entry, standing: Standing) -> impl Iterator<Item = Notice> {
    let notice = move |subscriber: &Subscriber| Notice {
        cache: subscriber.cache,
        object: entry.object(subscriber),
        standing,
    };
    entry.subscribers.iter().map(notice)
}

impl Timer {
    fn is_before(self, time_ms: u64) -> bool {
        self.deadline_ms < time_ms
    }

    fn is_waiting_in(self, list: &List) -> bool {
        let entry = list.get(self.entry).filter(|entry| entry.phase == Phase::Waiting);
        entry.is_some_and(|entry| entry.deadline_ms == self.deadline_ms)
    }
}

#[cfg(test)]
mod tests;
