//! The one shard that decides about a key: it runs the filter and the policy, appends to the log and
//! changes the index.

use std::cell::{Cell, RefCell, RefMut};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::budget::{DailyBudget, RewriteCredit};
use super::format::journal::{self, Tombstone};
use super::format::record::{self, Header, Payload};
use super::log::{Lane, Log};
use super::{Kind, NewRecord, Put, Spot, Store, sizing};
use crate::filter::Filter;
use crate::index::{Entry, Fingerprint, Location, PARTITIONS};
use crate::io;
use crate::observe::{Shard, catalog::store as metrics};
use crate::policy::{Mark, Object, Policy};

/// How long a put waits for a disk that is busy but not slow.
const PATIENCE: Duration = Duration::from_secs(3);
/// A record is flushed at the first tick after it is this old.
const FLUSH_AGE: Duration = Duration::from_millis(750);
/// A full index evicts the least worthy of this many.
const EVICTION_SAMPLE: usize = 8;

/// What an owner has from the start of the store and leaves to its stop.
pub(super) struct Estate {
    pub(super) policy: Box<dyn Policy>,
    pub(super) filter: Filter,
    pub(super) records: u64,
}

/// A hit, on its way to the owner.
#[derive(Clone, Copy)]
pub(super) struct Touch {
    pub(super) fingerprint: Fingerprint,
    pub(super) size_bytes: u32,
    pub(super) latency_us: u32,
    pub(super) cost_percent: u16,
}

pub(super) struct Owner {
    pub(super) store: Arc<Store>,
    /// `None` once it has been handed back.
    books: RefCell<Option<Books>>,
    /// For each key, the latest put that waits for room.
    waiting: RefCell<HashMap<Fingerprint, u64>>,
    waits: Cell<u64>,
}

/// Never borrowed across an await.
pub(super) struct Books {
    store: Arc<Store>,
    pub(super) number: usize,
    pub(super) estate: Estate,
    pub(super) log: Log,
    pub(super) credit: RewriteCredit,
    /// Records that have been rewritten, and whose segments are not yet free on the device.
    pub(super) originals: HashMap<Fingerprint, SmallVec<[Location; 1]>>,
    budget: Option<DailyBudget>,
    max_records: u64,
    /// A put waited in vain, and none has found room since.
    is_stalled: bool,
}

/// A record as the policy sees it: by the room it takes.
pub(super) fn object(
    fingerprint: Fingerprint,
    room_bytes: u32,
    latency_us: u32,
    cost_percent: u16,
) -> Object {
    Object { key: fingerprint.spread(), size_bytes: room_bytes.into(), latency_us, cost_percent }
}

/// A record of which only the index entry is at hand.
pub(super) fn indexed(fingerprint: Fingerprint, entry: Entry) -> Object {
    Object::new(fingerprint.spread(), entry.location.bytes().into(), 0)
}

impl Owner {
    pub(super) fn new(store: &Arc<Store>, number: usize, estate: Estate) -> Self {
        let owners = store.desks.len() as u64;
        let books = Books {
            store: store.clone(),
            number,
            estate,
            log: Log::new(store),
            credit: RewriteCredit::new(store.owner_capacity_bytes()),
            originals: HashMap::new(),
            budget: store.settings.daily_write_bytes.map(|bytes| DailyBudget::new(bytes / owners, io::now())),
            max_records: (sizing::max_records(&store.settings) / owners).max(1),
            is_stalled: false,
        };
        Self {
            store: store.clone(),
            books: RefCell::new(Some(books)),
            waiting: Default::default(),
            waits: Cell::new(0),
        }
    }

    /// `None` once the owner has closed.
    pub(super) fn books(&self) -> Option<RefMut<'_, Books>> {
        RefMut::filter_map(self.books.borrow_mut(), Option::as_mut).ok()
    }

    pub(super) async fn put(&self, record: NewRecord, may_wait: bool) -> Put {
        self.take_touches(std::iter::empty());
        let fingerprint = record.key.fingerprint();
        if !self.waiting.borrow().is_empty() {
            self.waiting.borrow_mut().remove(&fingerprint);
        }
        let payload = [&record.url, &record.service, &record.meta, &record.body].map(|piece| &piece[..]);
        if let Some(answer) = self.books().map_or(Some(Put::Shed), |mut books| books.offer(&record, payload))
        {
            return answer;
        }
        let turn = Turn::take(self, fingerprint);
        let attempt = |is_last| match self.books().filter(|_| turn.is_latest()) {
            Some(mut books) => books.place(&record, payload, is_last),
            None => Some(Put::Shed),
        };
        if !may_wait {
            return self.books().and_then(|mut books| books.shed(&record)).unwrap_or(Put::Shed);
        }
        let record_bytes = record::lengths_of(payload).map_or(0, record::record_bytes);
        let is_settled = || {
            let books = self.books().filter(|_| turn.is_latest());
            books.is_none_or(|mut books| !books.must_wait(record_bytes)).then_some(())
        };
        let placed = async {
            loop {
                self.store.changed.until(is_settled).await;
                // One finished write makes room for many puts, which together are bulk work.
                io::bulk::take_turn(usize::MAX).await;
                if let Some(answer) = attempt(false) {
                    return answer;
                }
            }
        };
        io::timeout(PATIENCE, placed).await.or_else(|| attempt(true)).unwrap_or(Put::Shed)
    }

    /// Removes every entry that `is_gone` picks, from a place that no crash can bring back.
    pub(super) async fn sweep(&self, is_gone: impl Fn(Spot<'_>) -> bool) {
        let partitions = self.books().map(|books| books.partitions()).unwrap_or_default();
        for partition in partitions {
            let entries = self.store.index.entries(partition);
            if let Some(mut books) = self.books() {
                for (fingerprint, _) in
                    entries.iter().filter(|(_, entry)| is_gone(self.store.spot(entry.location)))
                {
                    books.unindex(*fingerprint);
                }
            }
            if !entries.is_empty() {
                io::yield_now().await;
            }
        }
    }

    /// Writes what is buffered, and hands the estate back for the checkpoint.
    pub(super) async fn close(&self) {
        let Some(Books { mut log, estate, number, .. }) = self.books.take() else { return };
        log.seal_older_than(u64::MAX);
        log.flush().await;
        *self.store.desks[number].estate.lock() = Some(estate);
    }
}

/// A put's place among those that wait. A later put of the same key takes it away.
struct Turn<'o> {
    owner: &'o Owner,
    fingerprint: Fingerprint,
    number: u64,
}

impl<'o> Turn<'o> {
    fn take(owner: &'o Owner, fingerprint: Fingerprint) -> Self {
        let number = owner.waits.replace(owner.waits.get() + 1);
        owner.waiting.borrow_mut().insert(fingerprint, number);
        Self { owner, fingerprint, number }
    }

    fn is_latest(&self) -> bool {
        self.owner.waiting.borrow().get(&self.fingerprint) == Some(&self.number)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.is_latest() {
            self.owner.waiting.borrow_mut().remove(&self.fingerprint);
        }
    }
}

impl Books {
    /// Asks the filter and then tries to store the record. `None` if it has to wait for room.
    fn offer(&mut self, record: &NewRecord, payload: Payload<'_>) -> Option<Put> {
        if self.is_outdated(record) {
            return Some(Put::Outdated);
        }
        let Some(lengths) = record::lengths_of(payload) else { return self.turn_down(record, Put::Refused) };
        let object = offered(record, lengths);
        if !self.is_within_budget() {
            metrics::OVER_BUDGET.add(1);
        } else if !record.filtered
            || self.estate.filter.admit(&object, &record.timings, self.store.has_free_space()).admits()
        {
            return self.place(record, payload, false);
        }
        self.estate.policy.refused(&object);
        self.turn_down(record, Put::Refused)
    }

    fn place(&mut self, record: &NewRecord, payload: Payload<'_>, is_last_try: bool) -> Option<Put> {
        let vetted = self.store.bans.epoch();
        if self.is_outdated(record) {
            return Some(Put::Outdated);
        }
        let (fingerprint, lengths) = (record.key.fingerprint(), record::lengths_of(payload)?);
        let record_bytes = record::record_bytes(lengths);
        if !self.log.make_room(Lane::NewRecords, record_bytes) {
            self.is_stalled |= is_last_try;
            return if self.expects_room(record_bytes) { None } else { self.shed(record) };
        }
        self.is_stalled = false;

        let (policy, object) = (&mut self.estate.policy, offered(record, lengths));
        let old = self.store.index.update(fingerprint, |old| Entry { mark: Mark::EVICTED.0, ..old });
        old.inspect(|old| policy.remove(&indexed(fingerprint, *old), Mark(old.mark)));
        let mark = policy.insert(&object, &record.timings);
        if record.filtered && !policy.holds(&object, mark) {
            return self.turn_down(record, Put::Refused);
        }
        if old.is_none() && self.estate.records >= self.max_records {
            self.evict_near(fingerprint);
        }

        let NewRecord { key, kind, cost_percent, .. } = *record;
        let (born, latency_us, payload_checksum) =
            (record.born.0, object.latency_us, record::checksum_of(payload));
        let header = Header { key, kind, born, latency_us, cost_percent, lengths, payload_checksum };
        let location = self.log.append(Lane::NewRecords, &header, payload, vetted);
        self.bury(fingerprint, old);
        self.set_entry(fingerprint, Entry { location, mark: mark.0, is_object: kind == Kind::Object });
        let payload_bytes = lengths.iter().sum();
        self.credit
            .earn(payload_bytes, u64::from(record_bytes - payload_bytes) + self.log.take_overhead_bytes());
        metrics::ADMITTED_BYTES.add(payload_bytes.into());
        Some(Put::Stored)
    }

    fn must_wait(&mut self, record_bytes: u32) -> bool {
        !self.log.make_room(Lane::NewRecords, record_bytes) && self.expects_room(record_bytes)
    }

    fn expects_room(&self, record_bytes: u32) -> bool {
        !self.is_stalled && self.log.is_worth_waiting_for(record_bytes)
    }

    fn is_outdated(&self, record: &NewRecord) -> bool {
        self.store.outdated(record.key, record.born)
            || self.store.banned(&record.url, &record.service, record.born)
    }

    fn shed(&mut self, record: &NewRecord) -> Option<Put> {
        metrics::SHED.add(1);
        self.turn_down(record, Put::Shed)
    }

    fn turn_down(&mut self, record: &NewRecord, answer: Put) -> Option<Put> {
        self.remove(record.key.fingerprint());
        Some(answer)
    }

    pub(super) fn is_within_budget(&mut self) -> bool {
        let Some(budget) = &mut self.budget else { return true };
        budget.spend(self.log.take_appended_bytes());
        let share = budget.share_left(io::now());
        self.estate.filter.set_budget_left(share);
        share > 0.0
    }

    pub(super) fn touch(&mut self, touch: Touch) {
        let Touch { fingerprint, size_bytes, latency_us, cost_percent } = touch;
        let mut object = object(fingerprint, size_bytes, latency_us, cost_percent);
        self.store.index.update(fingerprint, |entry| {
            object.size_bytes = entry.location.bytes().into();
            Entry { mark: self.estate.policy.hit(&object, Mark(entry.mark)).0, ..entry }
        });
        self.estate.filter.hit(&object);
    }

    /// Returns whether the index had the key.
    pub(super) fn remove(&mut self, fingerprint: Fingerprint) -> bool {
        let entry = self.unindex(fingerprint);
        self.bury(fingerprint, entry);
        entry.is_some()
    }

    /// Removes a record that was found damaged or banned, unless the key has moved on.
    pub(super) fn remove_at(&mut self, fingerprint: Fingerprint, location: Location) {
        if self.store.index.get(fingerprint) == Some(location) {
            self.remove(fingerprint);
        }
    }

    /// Logs a tombstone for every copy of a record that a restart could find.
    fn bury(&mut self, fingerprint: Fingerprint, entry: Option<Entry>) {
        let originals = if self.originals.is_empty() { None } else { self.originals.remove(&fingerprint) };
        for location in entry.map(|entry| entry.location).into_iter().chain(originals.into_iter().flatten()) {
            let Spot { device, segment, offset, .. } = self.store.spot(location);
            if !device.is_out() {
                device
                    .journal
                    .log(journal::Entry::Tombstone(Tombstone { generation: segment.generation(), offset }));
            }
        }
    }

    pub(super) fn set_entry(&mut self, fingerprint: Fingerprint, entry: Entry) {
        self.count(entry, 1);
        if let Some(old) = self.store.index.insert(fingerprint, entry) {
            self.count(old, -1);
        }
    }

    pub(super) fn unindex(&mut self, fingerprint: Fingerprint) -> Option<Entry> {
        let entry = self.drop_entry(fingerprint)?;
        self.estate.policy.remove(&indexed(fingerprint, entry), Mark(entry.mark));
        Some(entry)
    }

    /// Leaves it to the policy to evict the object in its own time. Policies age their objects by their
    /// own evictions, and would never get to make one if reclaim took each victim from them first.
    pub(super) fn drop_entry(&mut self, fingerprint: Fingerprint) -> Option<Entry> {
        self.store.index.remove(fingerprint).inspect(|&entry| self.count(entry, -1))
    }

    fn count(&mut self, entry: Entry, sign: i32) {
        self.store.spot(entry.location).count(entry.location, sign);
        self.estate.records = self.estate.records.wrapping_add_signed(sign.into());
        if entry.is_object {
            metrics::OBJECTS.add(sign.into());
        }
    }

    fn evict_near(&mut self, newcomer: Fingerprint) {
        let Range { start, end } = self.partitions();
        let partitions = (newcomer.partition()..end).chain(start..newcomer.partition());
        let sample =
            partitions.flat_map(|partition| self.store.index.sample(partition, newcomer, EVICTION_SAMPLE));
        let worth = |(fingerprint, entry): (Fingerprint, Entry)| {
            (
                self.estate.policy.worth(&indexed(fingerprint, entry), Mark(entry.mark)).unwrap_or(-1.0),
                fingerprint,
            )
        };
        if let Some((_, victim)) = sample.take(EVICTION_SAMPLE).map(worth).min_by(|a, b| a.0.total_cmp(&b.0))
        {
            self.remove(victim);
            metrics::INDEX_EVICTIONS.add(1);
        }
    }

    fn partitions(&self) -> Range<usize> {
        let first_of = |owner: usize| (owner * PARTITIONS).div_ceil(self.store.desks.len());
        first_of(self.number)..first_of(self.number + 1)
    }

    pub(super) fn flush_if_due(&mut self) {
        let bans = self.store.bans.current();
        if bans.is_crowded() {
            // The scrub visits sealed segments only.
            self.log.seal_older_than(bans.oldest());
        }
        if self.log.dirty_since.is_some_and(|since| io::now() - since >= FLUSH_AGE) {
            drop(self.log.flush());
        }
    }

    pub(super) fn is_roomy(&self) -> bool {
        self.estate.policy.used_bytes() < self.store.owner_capacity_bytes() / 4 * 3
    }

    pub(super) fn fit_to_devices(&mut self) {
        let capacity_bytes = self.store.owner_capacity_bytes();
        self.estate.policy.set_capacity(capacity_bytes);
        self.estate.filter.set_capacity(capacity_bytes);
    }

    pub(super) fn publish(&mut self, shard: Shard) {
        self.is_within_budget();
        let Estate { policy, filter, .. } = &mut self.estate;
        filter.publish(shard);
        policy.take_evictions().publish();
        metrics::POLICY_BYTES.set((policy.memory_bytes() + filter.memory_bytes()) as u64);
        self.store.desks[self.number].policy_bytes.store(policy.memory_bytes() as u64, Ordering::Relaxed);
    }
}

fn offered(record: &NewRecord, lengths: [u32; 4]) -> Object {
    let room_bytes = Location::round_up(record::record_bytes(lengths));
    object(record.key.fingerprint(), room_bytes, record.timings.latency_us(), record.cost_percent)
}
