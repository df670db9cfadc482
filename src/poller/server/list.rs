//! The polling list: one entry for each version of a URL, shared by all the caches that hold it.
//!
//! What an entry polls for never changes. A new version is a new entry, so a change that a cache has not
//! acknowledged is found again by the next poll, even after a restart, and needs no record of its own.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use super::origins::OriginId;
use crate::cache::lease::{Object, Terms};
use crate::poller::pace::History;

/// What an entry takes in the slab, the indexes and the timers, besides its text.
const ENTRY_BYTES: usize = 144;
const SUBSCRIBER_BYTES: usize = 32;

pub(super) type EntryId = u32;
/// A cache's place in the poller's table of caches.
pub(super) type CacheId = u16;

/// What a poll asks, but for the origin's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Question<'a> {
    pub(super) origin: OriginId,
    pub(super) path: &'a [u8],
    pub(super) etag: &'a [u8],
    pub(super) fields: &'a [u8],
    pub(super) terms: Terms,
}

pub(super) struct Entry {
    /// Path, entity tag and fields, one after the other.
    text: Box<[u8]>,
    path_bytes: u16,
    etag_bytes: u16,
    pub(super) origin: OriginId,
    pub(super) terms: Terms,
    pub(super) subscribers: SmallVec<[Subscriber; 1]>,
    pub(super) validated_ms: u64,
    /// When the validation runs out. For an entry that is not vouched for, it only times the next poll.
    pub(super) deadline_ms: u64,
    pub(super) history: History,
    pub(super) phase: Phase,
    pub(super) vouched: bool,
    pub(super) failures: u8,
}

const _: () = assert!(size_of::<Entry>() <= 96);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Waiting,
    /// Queued at its origin or in flight. It outlives its last subscriber until the poll is over.
    Polling,
    /// Kept only until every subscriber has acknowledged.
    Changed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Subscriber {
    pub(super) cache: CacheId,
    /// As bytes, which need no padding.
    key: [u8; 16],
}

impl Subscriber {
    pub(super) fn new(cache: CacheId, key: u128) -> Self {
        Self { cache, key: key.to_le_bytes() }
    }

    pub(super) fn key(&self) -> u128 {
        u128::from_le_bytes(self.key)
    }
}

impl Entry {
    pub(super) fn question(&self) -> Question<'_> {
        let (path, rest) = self.text.split_at(self.path_bytes.into());
        let (etag, fields) = rest.split_at(self.etag_bytes.into());
        Question { origin: self.origin, path, etag, fields, terms: self.terms }
    }

    pub(super) fn object(&self, subscriber: &Subscriber) -> Object {
        Object { key: subscriber.key(), version: self.terms.version(self.question().etag) }
    }
}

#[derive(Default)]
pub(super) struct List {
    entries: Slab<Entry>,
    hasher: RandomState,
    /// Leaves out the changed entries, which nobody may join.
    by_question: HashTable<EntryId>,
    /// With the subscriber's hash, since an entry can have several.
    by_subscriber: HashTable<(EntryId, u32)>,
    text_bytes: usize,
}

impl List {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn subscriptions(&self) -> usize {
        self.by_subscriber.len()
    }

    /// Every id is below this.
    pub(super) fn id_limit(&self) -> EntryId {
        self.entries.capacity() as EntryId
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let further_subscribers = self.subscriptions().saturating_sub(self.len());
        self.text_bytes + self.len() * ENTRY_BYTES + further_subscribers * SUBSCRIBER_BYTES
    }

    pub(super) fn get(&self, id: EntryId) -> Option<&Entry> {
        self.entries.get(id as usize)
    }

    pub(super) fn find_question(&self, question: Question<'_>) -> Option<EntryId> {
        self.by_question.find(self.hasher.hash_one(question), |id| self[*id].question() == question).copied()
    }

    pub(super) fn find_subscriber(&self, subscriber: Subscriber) -> Option<EntryId> {
        let hash = self.hasher.hash_one(subscriber) as u32;
        let is_it =
            |&(id, other): &(EntryId, u32)| other == hash && self[id].subscribers.contains(&subscriber);
        self.by_subscriber.find(widened(hash), is_it).map(|(id, _)| *id)
    }

    pub(super) fn insert(&mut self, question: Question<'_>, history: History) -> EntryId {
        let Question { origin, path, etag, fields, terms } = question;
        let entry = Entry {
            text: [path, etag, fields].concat().into(),
            path_bytes: path.len() as u16,
            etag_bytes: etag.len() as u16,
            origin,
            terms,
            subscribers: SmallVec::new(),
            validated_ms: 0,
            deadline_ms: 0,
            history,
            phase: Phase::Waiting,
            vouched: false,
            failures: 0,
        };
        self.text_bytes += entry.text.len();
        let id = self.entries.insert(entry) as EntryId;
        let hash_of = |id: &EntryId| self.hasher.hash_one(self.entries[*id as usize].question());
        self.by_question.insert_unique(hash_of(&id), id, hash_of);
        id
    }

    /// Keeps anyone from joining the entry.
    pub(super) fn close(&mut self, id: EntryId) {
        let hash = self.hasher.hash_one(self[id].question());
        if let Ok(found) = self.by_question.find_entry(hash, |other| *other == id) {
            found.remove();
        }
    }

    /// The entry must have no subscriber left.
    pub(super) fn remove(&mut self, id: EntryId) -> Entry {
        self.close(id);
        self.text_bytes -= self[id].text.len();
        self.entries.remove(id as usize)
    }

    pub(super) fn subscribe(&mut self, id: EntryId, subscriber: Subscriber) {
        self[id].subscribers.push(subscriber);
        let hash = self.hasher.hash_one(subscriber) as u32;
        self.by_subscriber.insert_unique(widened(hash), (id, hash), |(_, hash)| widened(*hash));
    }

    pub(super) fn unsubscribe(&mut self, id: EntryId, subscriber: Subscriber) {
        self[id].subscribers.retain(|other| *other != subscriber);
        let hash = self.hasher.hash_one(subscriber) as u32;
        if let Ok(found) = self.by_subscriber.find_entry(widened(hash), |other| *other == (id, hash)) {
            found.remove();
        }
    }
}

/// The table takes its bucket from the low bits and its tag from the high ones.
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl std::ops::Index<EntryId> for List {
    type Output = Entry;

    fn index(&self, id: EntryId) -> &Entry {
        &self.entries[id as usize]
    }
}

impl std::ops::IndexMut<EntryId> for List {
    fn index_mut(&mut self, id: EntryId) -> &mut Entry {
        &mut self.entries[id as usize]
    }
}
