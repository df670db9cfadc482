//! The poller's caches, and what passes between them, the watcher and the journal.

use std::rc::Rc;

use slab::Slab;
use tokio::sync::Notify;

use super::journal::{Journal, Owner};
use super::list::{CacheId, EntryId};
use super::watcher::{Notice, Watcher};
use crate::cache::lease::{Object, Watch};
use crate::observe::catalog::cluster::{
    DECLINED, POLLER_CONNECTED, POLLS_WAITING, VOUCHED_OBJECTS, WATCHED_OBJECTS,
};
use crate::poller::protocol::{Message, Standing, ToCache, ToPoller};

pub(super) const MAX_CACHES: usize = 1024;

pub(super) struct State {
    pub(super) watcher: Watcher,
    pub(super) journal: Journal,
    pub(super) caches: Slab<Cache>,
    has_been_full: bool,
}

pub(super) struct Cache {
    pub(super) owner: Owner,
    pub(super) session: Option<Session>,
    /// When it was last connected, or when this poller started.
    pub(super) seen_ms: u64,
}

pub(super) struct Session {
    /// Encoded messages, in the order they must arrive.
    pub(super) outbox: Vec<u8>,
    /// Wakes the task that serves it, and tells that task from one that it has replaced.
    pub(super) bell: Rc<Notify>,
    pub(super) round_trip_ms: u64,
}

impl State {
    pub(super) fn new(watcher: Watcher, journal: Journal) -> Self {
        Self { watcher, journal, caches: Slab::new(), has_been_full: false }
    }

    pub(super) fn cache(&mut self, id: CacheId) -> &mut Cache {
        &mut self.caches[id.into()]
    }

    pub(super) fn find(&self, identity: u128) -> Option<CacheId> {
        self.caches.iter().find(|(_, cache)| cache.owner.identity == identity).map(|(id, _)| id as CacheId)
    }

    /// `None` if there are too many.
    pub(super) fn enrol(&mut self, owner: Owner, now_ms: u64) -> Option<CacheId> {
        let id = self.find(owner.identity).or_else(|| {
            let cache = Cache { owner, session: None, seen_ms: now_ms };
            (self.caches.len() < MAX_CACHES).then(|| self.caches.insert(cache) as CacheId)
        })?;
        self.cache(id).owner = owner;
        Some(id)
    }

    /// Applies a record of the journal.
    pub(super) fn restore(&mut self, owner: Owner, message: ToPoller, now_ms: u64) {
        match (self.enrol(owner, now_ms), message) {
            (Some(cache), ToPoller::Watch(mut watch)) => {
                // The clock has been set back, so nothing is known of how long ago that was.
                if watch.validated_ms > now_ms {
                    watch.validated_ms = 0;
                }
                self.watcher.watch(cache, &watch, now_ms);
            }
            (Some(cache), ToPoller::Forget(object)) => _ = self.watcher.forget(cache, object),
            _ => {}
        }
    }

    /// `is_allowed` is what the destination rules say of its URL.
    pub(super) fn watch(&mut self, cache: CacheId, watch: Watch, is_allowed: bool, now_ms: u64) {
        let object = watch.object();
        let standing = self.watcher.watch(cache, &watch, now_ms);
        let standing =
            if is_allowed || !self.watcher.forget(cache, object) { standing } else { Standing::Declined };
        if standing == Standing::Declined && self.watcher.is_full() && !self.has_been_full {
            self.has_been_full = true;
            tracing::warn!("the list is full, so caches validate further objects themselves; raise --memory");
        }
        let owner = self.cache(cache).owner;
        self.journal.record(owner, &ToPoller::Watch(watch));
        self.watcher.notices.push(Notice { cache, object, standing });
    }

    pub(super) fn forget(&mut self, cache: CacheId, object: Object) {
        if self.watcher.forget(cache, object) {
            self.watcher.notices.push(Notice { cache, object, standing: Standing::Unlisted });
        }
    }

    /// Queues a message after every notice so far.
    pub(super) fn send(&mut self, cache: CacheId, message: &ToCache) {
        self.post_notices();
        if let Some(session) = &mut self.cache(cache).session {
            message.encode(&mut session.outbox);
        }
    }

    /// Moves the watcher's notices to the outboxes. One for an absent cache is repeated when it is back.
    pub(super) fn post_notices(&mut self) {
        for Notice { cache, object, standing } in self.watcher.notices.drain(..) {
            let cache = &mut self.caches[cache.into()];
            DECLINED.add((standing == Standing::Declined).into());
            if matches!(standing, Standing::Declined | Standing::Unlisted) {
                self.journal.record(cache.owner, &ToPoller::Forget(object));
            }
            if let Some(session) = &mut cache.session {
                ToCache::Status(object, standing).encode(&mut session.outbox);
            }
        }
    }

    /// Lets time pass, and has what gathered since the last tick sent as one batch.
    pub(super) fn tick(&mut self, renew: bool, now_ms: u64) {
        let sessions = || self.caches.iter().filter_map(|(_, cache)| cache.session.as_ref());
        self.watcher.round_trip_ms = sessions().map(|session| session.round_trip_ms).max().unwrap_or(0);
        POLLER_CONNECTED.set(sessions().count() as f64);

        let until_ms = self.watcher.advance(now_ms);
        self.post_notices();
        self.journal.flush();
        for (_, cache) in &mut self.caches {
            let Some(session) = &mut cache.session else { continue };
            cache.seen_ms = now_ms;
            if renew {
                ToCache::Renew { until_ms }.encode(&mut session.outbox);
            }
            if !session.outbox.is_empty() {
                session.bell.notify_one();
            }
        }

        let counts = self.watcher.counts();
        WATCHED_OBJECTS.set(counts.urls as f64);
        VOUCHED_OBJECTS.set(counts.vouched as f64);
        POLLS_WAITING.set(counts.waiting_polls as f64);
    }

    /// Tells a cache where the next stretch of its list stands. Returns where to go on, unless that was all.
    pub(super) fn recite(&mut self, cache: CacheId, start: EntryId) -> Option<EntryId> {
        let Some(ids) = self.watcher.stretch_from(start) else {
            self.send(cache, &ToCache::EndOfList);
            return None;
        };
        let own: Vec<_> =
            self.watcher.standings(ids.clone()).filter(|notice| notice.cache == cache).collect();
        self.watcher.notices.extend(own);
        Some(ids.end)
    }

    /// Copies the next stretch of the list to the journal's new file.
    pub(super) fn copy(&mut self, start: EntryId) -> Option<EntryId> {
        self.post_notices();
        let ids = self.watcher.stretch_from(start);
        for (cache, watch) in ids.iter().flat_map(|ids| self.watcher.watches(ids.clone())) {
            self.journal.copy(self.caches[cache.into()].owner, &ToPoller::Watch(watch));
        }
        self.journal.flush();
        ids.map(|ids| ids.end)
    }

    /// Drops the caches that have not been connected since then, with their lists.
    pub(super) fn retire_caches(&mut self, unseen_since_ms: u64) {
        let is_gone = |cache: &Cache| cache.session.is_none() && cache.seen_ms < unseen_since_ms;
        while let Some(gone) = self.caches.iter().find(|(_, cache)| is_gone(cache)).map(|(id, _)| id) {
            let mut start = 0;
            while let Some(ids) = self.watcher.stretch_from(start) {
                start = ids.end;
                let own = self.watcher.standings(ids).filter(|notice| usize::from(notice.cache) == gone);
                own.collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|notice| self.forget(notice.cache, notice.object));
                self.post_notices();
                self.journal.flush();
            }
            let address = self.caches.remove(gone).owner.address;
            tracing::info!(
                "the cache at {address} has been away for longer than --forget-after; its list is dropped"
            );
        }
    }
}
