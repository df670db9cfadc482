//! The store as one shard uses it. Reads run here; changes go to the key's owner.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use crossbeam_queue::ArrayQueue;
use futures_channel::oneshot;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::backlog::Backlog;
use super::format::journal::Entry;
use super::format::record::{self, HEADER_BYTES, Header};
use super::gate::Gate;
use super::owner::{Books, Estate, Owner, Touch};
use super::{Ban, Kind, NewRecord, Put, Record, Spot, Stamp, Store, closed, journal, reclaim, scrub};
use crate::index::{Fingerprint, Key, Location};
use crate::io;
use crate::observe::{Shard, catalog::store as metrics};

const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_PUBLISH: u64 = 4;
const MAILBOX_JOBS: usize = 1024;
const TOUCHES_PER_BATCH: usize = 32;
const TOUCH_BATCHES: usize = 64;
/// A read that reclaim or a replacement overtakes is tried again, this often in all.
const READ_ATTEMPTS: usize = 3;
/// For each stage of the stop.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);

type Job = Box<dyn FnOnce(&Rc<Owner>) + Send>;
type Touches = SmallVec<[Touch; TOUCHES_PER_BATCH]>;

/// Where other shards reach an owner.
pub(super) struct Desk {
    jobs: io::Mailbox<Job>,
    touches: ArrayQueue<Touches>,
    pub(super) policy_bytes: AtomicU64,
    /// Here before the owner starts and after it has closed.
    pub(super) estate: Mutex<Option<Estate>>,
}

impl Desk {
    pub(super) fn new(estate: Estate) -> Self {
        Self {
            jobs: io::Mailbox::new(MAILBOX_JOBS),
            touches: ArrayQueue::new(TOUCH_BATCHES),
            policy_bytes: AtomicU64::new(estate.policy.memory_bytes() as u64),
            estate: Mutex::new(Some(estate)),
        }
    }
}

#[derive(Clone)]
pub(crate) struct ShardStore(Rc<Local>);

struct Local {
    store: Arc<Store>,
    number: usize,
    owner: Option<Rc<Owner>>,
    backlog: Backlog,
    /// One for each device.
    gates: Box<[Gate]>,
    /// Hits that are yet to be sent, for each owner.
    touches: RefCell<Box<[Touches]>>,
}

impl Store {
    /// Starts this shard's part on the current runtime. Every shard has to attach, and later to close.
    pub(crate) fn attach(self: &Arc<Self>, shard: usize) -> ShardStore {
        let estate = self.desks.get(shard).and_then(|desk| desk.estate.lock().take());
        let local = ShardStore(Rc::new(Local {
            store: self.clone(),
            number: shard,
            backlog: Backlog::new(self.shard_count),
            gates: self.devices.iter().map(|_| Gate::default()).collect(),
            owner: estate.map(|estate| Rc::new(Owner::new(self, shard, estate))),
            touches: RefCell::new(self.desks.iter().map(|_| Touches::new()).collect()),
        }));
        local.spawn(async |local| local.tick().await);
        if let Some(owner) = local.0.owner.clone() {
            io::spawn(async move {
                loop {
                    owner.store.desks[shard].jobs.recv().await(&owner);
                }
            });
        }
        for device in (shard..self.devices.len()).step_by(self.shard_count) {
            local.spawn(async move |local| journal::run(local.store(), &local.store().devices[device]).await);
            local.spawn(async move |local| reclaim::run(&local, &local.store().devices[device]).await);
            local.spawn(async move |local| scrub::run(&local, &local.store().devices[device]).await);
        }
        if shard == 0 {
            local.spawn(async |local| scrub::retire_bans(local.store()).await);
        }
        local
    }
}

impl ShardStore {
    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.0.store
    }

    /// One read, verified. `None` also for a record that is damaged or banned.
    pub(crate) async fn get(&self, key: Key) -> Option<Record> {
        let (store, fingerprint) = (self.store(), key.fingerprint());
        for _ in 0..READ_ATTEMPTS {
            let location = store.locate(key)?;
            let Spot { device, segment, segment_number, offset } = store.spot(location);
            let tenancy = device.tenancy(segment_number);
            let read = match segment.buffered(offset, location.bytes()) {
                Some(bytes) => Ok(bytes),
                None => match self.0.gates[device.number].enter(location.bytes()).await {
                    _turn if device.is_up() => device.read_in(segment_number, offset, location.bytes()).await,
                    _ => return None,
                },
            };
            let header = read.as_ref().ok().and_then(|bytes| Some(record::decode(bytes, tenancy, offset)?.0));
            let is_current = || {
                store.index.get(fingerprint) == Some(location) && segment.generation() == tenancy.generation
            };
            match (header, read) {
                (Some(header), Ok(bytes)) if header.key == key => {
                    let mut record = split(&header, bytes, location);
                    if record.born.0 >= store.bans.epoch() {
                        return Some(record);
                    }
                    let bans = store.bans.current();
                    if !is_current() {
                        continue;
                    }
                    if !bans.cover(&record.url, &record.service, record.born.0) {
                        record.born = record.born.max(Stamp(bans.retired()));
                        return Some(record);
                    }
                }
                _ if !is_current() => continue,
                (Some(header), _) if header.key.fingerprint() == fingerprint => return None,
                (_, Ok(_)) => metrics::CHECKSUM_ERRORS.add(1),
                (_, Err(_)) => {}
            }
            self.remove_at(fingerprint, location).await;
            return None;
        }
        None
    }

    /// Answers once every shard can see the outcome.
    pub(crate) async fn put(&self, record: NewRecord) -> Put {
        let (owner, durable) = (self.store().owner_of(record.key.fingerprint()), record.durable);
        self.pass_on_touches(owner);
        let (place, may_wait) = self.0.backlog.join(record.body.len() + record.meta.len());
        let put = self.ask(owner, async move |owner| {
            // Only chunks may be overtaken: a key never has two different ones.
            if record.kind == Kind::Part {
                io::bulk::take_turn(record.body.len()).await;
            }
            owner.put(record, may_wait).await
        });
        let answer = put.await.unwrap_or(Put::Shed);
        drop(place);
        if durable && self.store().commit().await.is_err() {
            tracing::debug!("no device is in service to record a replacement");
        }
        answer
    }

    /// Holds a miss back for a moment while this shard's puts wait for a busy disk.
    pub(crate) async fn keep_up(&self) {
        self.0.backlog.keep_up().await
    }

    /// Tells the policy and the filter of a hit. It neither allocates nor waits, and may be dropped.
    #[inline]
    pub(crate) fn touch(&self, key: Key, size_bytes: u64, latency_us: u32, cost_percent: u16) {
        let (fingerprint, size_bytes) = (key.fingerprint(), size_bytes.min(u32::MAX.into()) as u32);
        let owner = self.store().owner_of(fingerprint);
        let batch = &mut self.0.touches.borrow_mut()[owner];
        batch.push(Touch { fingerprint, size_bytes, latency_us, cost_percent });
        if batch.len() == TOUCHES_PER_BATCH {
            self.deliver(owner, batch);
        }
    }

    /// Frees a part that nothing leads to any more. It may be dropped; reclaim then finds the part.
    pub(crate) fn discard(&self, key: Key) {
        let (store, fingerprint) = (self.store(), key.fingerprint());
        if let Some(location) = store.index.get(fingerprint) {
            let job = move |owner: &Rc<Owner>| {
                _ = owner.books().map(|mut books| books.remove_at(fingerprint, location))
            };
            match self.own(store.owner_of(fingerprint)) {
                Some(owner) => job(owner),
                None => drop(store.desks[store.owner_of(fingerprint)].jobs.try_send(Box::new(job))),
            }
        }
    }

    /// Returns whether there was a record, once its removal is durable. Puts born earlier are outdated.
    pub(crate) async fn remove(&self, key: Key) -> io::Result<bool> {
        let (store, fingerprint) = (self.store(), key.fingerprint());
        store.removal_slot(key).fetch_max(store.stamp().0, Ordering::SeqCst);
        let removal = self.change(store.owner_of(fingerprint), move |books| books.remove(fingerprint));
        let was_there = removal.await.ok_or_else(closed)?;
        store.commit().await.map(|()| was_there)
    }

    /// Takes effect before its first wait, and is durable when it returns.
    pub(crate) async fn ban(&self, ban: Ban) -> io::Result<()> {
        let store = self.store();
        let stamp = store.bans.add(&ban, || store.stamp().0)?;
        if store.is_closing() {
            return Err(closed());
        }
        for device in store.devices.iter().filter(|device| !device.is_out()) {
            device.journal.log(Entry::Ban { ban: Box::new(ban.clone()), stamp });
        }
        store.commit().await
    }

    /// Returns when all shards have closed and everything is durable. Only `get` works afterwards.
    pub(crate) async fn close(&self) {
        let store = self.store();
        self.pass_on_all_touches();
        store.closing_shards.fetch_add(1, Ordering::SeqCst);
        store.changed.notify();
        store.devices.iter().for_each(|device| device.segment_taken.notify());
        self.await_stage(|| store.is_closing() && store.reclaimers.load(Ordering::SeqCst) == 0).await;
        if let Some(owner) = &self.0.owner {
            self.pass_on_all_touches();
            owner.close().await;
            store.writing_owners.fetch_sub(1, Ordering::SeqCst);
            store.changed.notify();
        }
        self.await_stage(|| store.writing_owners.load(Ordering::SeqCst) == 0).await;
        // A device that cannot commit is out, and gets no checkpoint.
        io::timeout(CLOSE_TIMEOUT, store.commit()).await;
        for device in store.devices.iter().skip(self.0.number).step_by(store.shard_count) {
            io::timeout(CLOSE_TIMEOUT, device.journal.stop()).await;
        }
    }

    async fn await_stage(&self, is_reached: impl Fn() -> bool) {
        io::timeout(CLOSE_TIMEOUT, self.store().changed.until(|| is_reached().then_some(()))).await;
    }

    pub(super) async fn remove_at(&self, fingerprint: Fingerprint, location: Location) {
        self.change(self.store().owner_of(fingerprint), move |books| books.remove_at(fingerprint, location))
            .await;
    }

    /// Runs `job` on an owner's shard. `None` if that shard has gone.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        owner: usize,
        job: impl AsyncFnOnce(&Owner) -> T + Send + 'static,
    ) -> Option<T> {
        if let Some(owner) = self.own(owner) {
            return Some(job(owner).await);
        }
        if self.store().writing_owners.load(Ordering::SeqCst) == 0 {
            return None;
        }
        let (reply, answer) = oneshot::channel();
        let start = move |owner: &Rc<Owner>| {
            let owner = owner.clone();
            io::spawn(async move { _ = reply.send(job(&owner).await) });
        };
        let jobs = &self.store().desks[owner].jobs;
        jobs.send(Box::new(start)).await;
        answer.await.ok()
    }

    /// `None` if the owner has closed.
    async fn change<T: Send + 'static>(
        &self,
        owner: usize,
        job: impl FnOnce(&mut Books) -> T + Send + 'static,
    ) -> Option<T> {
        self.ask(owner, async move |owner| owner.books().map(|mut books| job(&mut books))).await?
    }

    fn own(&self, owner: usize) -> Option<&Rc<Owner>> {
        self.0.owner.as_ref().filter(|_| owner == self.0.number)
    }

    fn spawn(&self, task: impl AsyncFnOnce(Self) + 'static) {
        let local = self.clone();
        io::spawn(async move { task(local).await });
    }

    fn pass_on_all_touches(&self) {
        (0..self.store().desks.len()).for_each(|owner| self.pass_on_touches(owner));
    }

    fn pass_on_touches(&self, owner: usize) {
        self.deliver(owner, &mut self.0.touches.borrow_mut()[owner]);
    }

    /// Another owner finds its touches at its next tick or put, and is woken only if they pile up.
    fn deliver(&self, owner: usize, batch: &mut Touches) {
        let desk = &self.store().desks[owner];
        if let Some(owner) = self.own(owner) {
            owner.take_touches(batch.drain(..));
        } else if !batch.is_empty()
            && desk.touches.push(std::mem::take(batch)).is_ok()
            && desk.touches.len() == TOUCH_BATCHES / 2
        {
            drop(desk.jobs.try_send(Box::new(|owner| owner.take_touches(std::iter::empty()))));
        }
    }

    async fn tick(&self) {
        let (store, shard) = (self.store(), Shard::numbered(self.0.number));
        let mut swept_devices = 0;
        for ticks in 0.. {
            self.pass_on_all_touches();
            if self.0.number == 0 {
                store.publish();
            }
            if let Some(owner) = &self.0.owner
                && let Some(mut books) = owner.books()
            {
                books.flush_if_due();
                if ticks % TICKS_PER_PUBLISH == 0 {
                    books.publish(shard);
                }
                let devices_out = store.devices.iter().filter(|device| device.is_out()).count();
                if std::mem::replace(&mut swept_devices, devices_out) < devices_out {
                    books.fit_to_devices();
                    let owner = owner.clone();
                    io::spawn(async move { owner.sweep(|spot| spot.device.is_out()).await });
                }
            }
            io::sleep(TICK).await;
        }
    }
}

impl Owner {
    /// Gives the policy these touches, and those that other shards have left.
    pub(super) fn take_touches(&self, own: impl Iterator<Item = Touch>) {
        let Some(mut books) = self.books() else { return };
        let desk = &self.store.desks[books.number];
        let left = std::iter::from_fn(|| desk.touches.pop()).take(TOUCH_BATCHES).flatten();
        left.chain(own).for_each(|touch| books.touch(touch));
    }
}

fn split(header: &Header, mut bytes: Bytes, location: Location) -> Record {
    bytes::Buf::advance(&mut bytes, HEADER_BYTES);
    let [url, service, meta] = [0, 1, 2].map(|piece| bytes.split_to(header.lengths[piece] as usize));
    bytes.truncate(header.lengths[3] as usize);
    Record {
        url,
        service,
        meta,
        body: bytes,
        born: Stamp(header.born),
        latency_us: header.latency_us,
        location,
    }
}
