//! One seed: a few runs of the store, each with its own clients, faults and ending.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use super::damage::{Damage, is_being_freed};
use super::model::{DURABLE_AFTER, Held, History, Violation};
use super::rig::{self, Bay, Rig, simulate};
use super::{Fetched, Subject, key};
use crate::config::PolicyName;
use crate::io;
use crate::store::format::record;
use crate::store::{Ban, Put, Spot, Store};

const RUNS: usize = 4;
const CLIENTS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sabotage {
    None,
    Checksums,
    Flushes,
}

/// What is wrong with the hardware during one run.
#[derive(Clone, Copy, PartialEq)]
enum Weather {
    Fair,
    Damage,
    BadReads,
    SlowDisk,
    DiskDies,
    DiskMissing,
}

pub(super) struct World {
    rig: Rig,
    random: fastrand::Rng,
    histories: Vec<History>,
    damage: Damage,
    weather: Weather,
    max_body_bytes: usize,
    /// The store has been short of room, so an object may have left by right.
    may_evict: bool,
    hits: u64,
    violation: Option<Violation>,
}

type Shared = Rc<RefCell<World>>;

impl World {
    /// Returns the number of hits that were verified.
    pub(super) fn run<S: Subject>(seed: u64, sabotage: Sabotage) -> Result<u64, Violation> {
        fastrand::seed(seed);
        let world = Rc::new(RefCell::new(Self::new(seed, sabotage)));
        for run in 0..=RUNS {
            world.borrow_mut().prepare_run();
            if world.borrow_mut().random.u32(..6) == 0 {
                let time = Duration::from_millis(world.borrow_mut().random.u64(..60));
                let mut rig = world.borrow_mut().rig.fork();
                simulate(io::timeout(time, rig.start()));
                world.borrow_mut().crash();
            }
            simulate(live::<S>(&world, run == RUNS));
            world.borrow_mut().crash();
        }
        let world = world.borrow();
        world.violation.clone().map_or(Ok(world.hits), Err)
    }

    fn new(seed: u64, sabotage: Sabotage) -> Self {
        let mut rig = Rig::new(seed);
        let mut random = rig.random.fork();
        let (segment_bytes, stripe_bytes) =
            [(32 << 10, 4096), (48 << 10, 12 << 10), (64 << 10, 4096)][random.usize(..3)];
        for _ in 0..random.usize(1..=3) {
            rig.add_disk([12, 16, 24, 64][random.usize(..4)], segment_bytes, stripe_bytes);
        }
        rig.bays
            .iter()
            .for_each(|bay| bay.disk.state().faults.ignores_flushes = sabotage == Sabotage::Flushes);
        rig.settings.scrub_interval = random.bool().then_some(Duration::from_secs(1));
        rig.settings.max_records = Some(if random.u32(..10) == 0 { 20 } else { u64::MAX });
        let mut damage = Damage::default();
        damage.defeats_checksums = sabotage == Sabotage::Checksums;
        Self {
            histories: (0..[8, 40, 120][random.usize(..3)]).map(History::new).collect(),
            max_body_bytes: [300, 8000, 24_000][random.usize(..3)],
            may_evict: rig.settings.max_records != Some(u64::MAX),
            rig,
            random,
            damage,
            weather: Weather::Fair,
            hits: 0,
            violation: None,
        }
    }

    /// The first disk always takes part: of two that each ran alone, neither could know of the other.
    fn prepare_run(&mut self) {
        use Weather::*;
        let Self { rig, random, .. } = self;
        self.weather = [Fair, Fair, Damage, Damage, Damage, BadReads, SlowDisk, DiskDies, DiskMissing]
            [random.usize(..9)];
        rig.shard_count = random.usize(1..=4);
        rig.policy.policy = [PolicyName::Auto, PolicyName::Auto, PolicyName::Lru][random.usize(..3)];
        let unlucky = random.usize(..rig.bays.len());
        for (number, bay) in rig.bays.iter_mut().enumerate() {
            let suffers = |weather| self.weather == weather && number == unlucky;
            bay.is_present = !suffers(DiskMissing) || number == 0;
            let faults = &mut bay.disk.state().faults;
            faults.is_dead = false;
            faults.bad_reads = if suffers(BadReads) { 0.01 } else { 0.0 };
            faults.delay = Duration::from_millis(if suffers(SlowDisk) { 400 } else { 2 });
        }
    }

    fn with<T>(&mut self, number: usize, action: impl FnOnce(&mut History) -> T) -> T {
        action(&mut self.histories[number])
    }

    fn crash(&mut self) {
        let cuts_power = self.random.u32(..4) > 0;
        for bay in &self.rig.bays {
            if cuts_power { bay.disk.state().cut_power() } else { bay.disk.state().kill() }
        }
    }

    fn do_harm(&mut self, store: &Store) {
        if self.weather == Weather::Damage
            && let Some(hit) = self.damage.strike(&self.rig.bays, &mut self.random)
        {
            self.histories
                .iter_mut()
                .for_each(|history| history.is_damaged |= key(store, &history.url).fingerprint() == hit);
        }
        if self.weather == Weather::DiskDies && self.rig.bays.len() > 1 && self.random.u32(..8) == 0 {
            self.rig.bays[self.random.usize(1..self.rig.bays.len())].disk.state().faults.is_dead = true;
        }
    }

    fn spot<'s>(&self, store: &'s Store, number: usize) -> Option<(usize, Spot<'s>)> {
        let spot = store.spot(store.locate(key(store, &self.histories[number].url))?);
        Some((bay_of(spot), spot))
    }

    /// The version that a request must get now. A loss with a good excuse is forgotten.
    fn due(&mut self, store: &Store, number: usize) -> Option<Held> {
        self.may_evict |= store.devices.iter().any(|device| device.free_count() <= store.free_target(device));
        let is_ailing = matches!(self.weather, Weather::BadReads | Weather::DiskDies);
        let is_excused = match self.spot(store, number) {
            None => self.may_evict || is_ailing || !self.damage.ruined.is_empty(),
            Some((bay, Spot { device, segment_number, .. })) => {
                self.weather == Weather::BadReads
                    || self.rig.bays[bay].disk.state().faults.is_dead
                    || self.damage.ruined.contains(&(bay, segment_number))
                    || is_being_freed(&self.rig.bays[bay], segment_number, device.tenancy(segment_number))
            }
        };
        let history = &mut self.histories[number];
        history.held = history.held.filter(|_| !is_excused && !history.is_damaged);
        history.held
    }

    /// Notes what has to survive the end of this run, and on which disk.
    fn end_run(&mut self, store: &Store, is_clean: bool) {
        let durable_until = match self.weather {
            _ if is_clean => Some(io::now()),
            Weather::SlowDisk => None,
            _ => io::now().checked_sub(DURABLE_AFTER),
        };
        let is_all_sound =
            self.damage.ruined.is_empty() && !matches!(self.weather, Weather::DiskDies | Weather::BadReads);
        for number in 0..self.histories.len() {
            let held = self.due(store, number);
            let location = store.locate(key(store, &self.histories[number].url));
            // A rewrite that is not yet flushed depends on its original, wherever that was.
            let may_depend_on_another = !is_clean && held.is_some_and(|held| held.first_location != location);
            let bay = self.spot(store, number).map(|(bay, _)| bay).filter(|_| !may_depend_on_another);
            let history = &mut self.histories[number];
            history.bay = bay;
            history.held = held.filter(|_| is_all_sound || !may_depend_on_another);
            history.end_run(durable_until);
        }
    }

    /// Checks that all that had to survive can be read, before reclaim can evict any of it.
    fn begin_run(&mut self, store: &Store) {
        let is_gone = |bay: usize| !self.rig.bays[bay].is_present;
        let is_any_gone = (0..self.rig.bays.len()).any(is_gone);
        for history in &mut self.histories {
            let is_excused = self.weather == Weather::BadReads
                || history.is_damaged
                || history.bay.map_or(is_any_gone, is_gone);
            history.held = history.held.filter(|_| !is_excused).map(|held| Held {
                since: io::now(),
                first_location: None,
                ..held
            });
            if let Some(Held { version, .. }) = history.held
                && !is_readable(&self.rig.bays, store, &history.url)
            {
                self.violation.get_or_insert(Violation::Lost { url: history.url.clone(), version });
            }
        }
    }
}

fn bay_of(spot: Spot<'_>) -> usize {
    spot.device.path.to_str().and_then(|name| name.parse().ok()).expect("a device is named by its bay")
}

fn is_readable(bays: &[Bay], store: &Store, url: &str) -> bool {
    store.locate(key(store, url)).map(|location| store.spot(location)).is_some_and(|spot| {
        let (disk, position) =
            (bays[bay_of(spot)].disk.state(), spot.device.layout.position(spot.segment_number, spot.offset));
        record::decode(
            &disk.bytes()[position as usize..],
            spot.device.tenancy(spot.segment_number),
            spot.offset,
        )
        .is_some()
    })
}

/// One life of the process, up to its clean stop or to the instant of its crash.
async fn live<S: Subject>(world: &Shared, is_last: bool) {
    let mut rig = world.borrow_mut().rig.fork();
    let (store, random) = (rig.start().await, &mut rig.random);
    world.borrow_mut().begin_run(&store);
    let shards = S::attach_all(&store, rig.shard_count);
    let url_count = world.borrow().histories.len();
    join_all((0..url_count).map(|number| get(world, &shards[0], number))).await;
    if is_last {
        return;
    }

    let pause = Duration::from_millis([20, 120, 400][random.usize(..3)]);
    let end = io::now() + pause.mul_f64(random.f64() * 40.0);
    let client = |mut random: fastrand::Rng| {
        let shards = &shards;
        async move {
            while io::now() < end {
                let (shard, number) = (&shards[random.usize(..shards.len())], random.usize(..url_count));
                match random.u32(..100) {
                    0..55 => put(world, shard, number, &mut random).await,
                    55..85 => get(world, shard, number).await,
                    85..91 => purge(world, shard, number).await,
                    91..92 => ban(world, shard, number, &mut random).await,
                    _ => world.borrow_mut().do_harm(shard.shard().store()),
                }
                io::sleep(pause.mul_f64(random.f64().powi(3))).await;
            }
        }
    };
    let clients = join_all((0..CLIENTS).map(|_| client(random.fork())).collect::<Vec<_>>());
    match random.u32(..10) {
        0..6 => _ = io::timeout(end - io::now(), clients).await,
        ending => {
            clients.await;
            let stores: Vec<_> = shards.iter().map(|shard| shard.shard().clone()).collect();
            match ending {
                6 => io::sleep(Duration::from_millis(random.u64(..3000))).await,
                7 => _ = io::timeout(Duration::from_millis(random.u64(..40)), rig::stop(&stores)).await,
                _ => {
                    rig::stop(&stores).await;
                    return world.borrow_mut().end_run(&store, true);
                }
            }
        }
    }
    world.borrow_mut().end_run(&store, false);
}

async fn get<S: Subject>(world: &Shared, shard: &S, number: usize) {
    let store = shard.shard().store();
    let due = world.borrow_mut().due(store, number);
    let (url, floor) = world.borrow_mut().with(number, |history| (history.url.clone(), history.floor));
    let body = shard.get(&url).await;

    let world = &mut *world.borrow_mut();
    let due = due.filter(|_| world.due(store, number) == due);
    match (body.map(|body| world.histories[number].judge(&body, floor)).transpose(), due) {
        (Err(violation), _) => _ = world.violation.get_or_insert(violation),
        (Ok(served), Some(Held { version, .. })) if served != Some(version) => {
            world.violation.get_or_insert(Violation::Lost { url, version });
        }
        (Ok(served), _) => world.hits += u64::from(served.is_some()),
    }
}

async fn put<S: Subject>(world: &Shared, shard: &S, number: usize, random: &mut fastrand::Rng) {
    let store = shard.shard().store();
    let noise_bytes = (world.borrow().max_body_bytes as f64 * random.f64()) as usize;
    let begin = |history: &mut History| {
        (!std::mem::replace(&mut history.is_being_put, true)).then_some(())?;
        let version = history.next_version;
        history.next_version += 1;
        let (url, service, body) = (history.url.clone(), history.service, history.body(version, noise_bytes));
        Some((version, Fetched { url, service, body, born: store.stamp(), durable: random.u32(..4) == 0 }))
    };
    let Some((version, fetched)) = world.borrow_mut().with(number, begin) else { return };
    let (durable, key) = (fetched.durable, key(store, &fetched.url));
    io::sleep(Duration::from_millis(random.u64(..20))).await;

    world.borrow_mut().with(number, |history| (history.held, history.is_damaged) = (None, false));
    let answer = shard.put(fetched).await;
    world.borrow_mut().with(number, |history| {
        history.is_being_put = false;
        if answer != Put::Outdated {
            history.raise_floor(version, durable);
        }
        if answer == Put::Stored && version >= history.doomed_below && history.purges_under_way == 0 {
            history.held = Some(Held {
                version,
                since: io::now(),
                first_location: store.locate(key).filter(|_| !durable),
            });
        }
    });
}

async fn purge<S: Subject>(world: &Shared, shard: &S, number: usize) {
    let (url, floor) = world.borrow_mut().with(number, |history| {
        history.purges_under_way += 1;
        (history.url.clone(), history.doom())
    });
    let is_done = shard.purge(&url).await.is_ok();
    world.borrow_mut().with(number, |history| {
        history.purges_under_way -= 1;
        if is_done {
            history.raise_floor(floor, true);
        }
    });
}

async fn ban<S: Subject>(world: &Shared, shard: &S, number: usize, random: &mut fastrand::Rng) {
    let ban = world.borrow_mut().with(number, |History { url, service, .. }| match random.u32(..6) {
        0 => Ban::Service((*service).into()),
        1 => Ban::Host(url.split('/').nth(2).unwrap().into()),
        _ => Ban::Prefix(url[..random.usize(12..=url.len())].into()),
    });
    let doom = |history: &mut History| history.falls_under(&ban).then(|| history.doom());
    let floors: Vec<_> = world.borrow_mut().histories.iter_mut().map(doom).collect();
    if shard.shard().ban(ban).await.is_ok() {
        for (history, floor) in world.borrow_mut().histories.iter_mut().zip(floors) {
            history.raise_floor(floor.unwrap_or(0), true);
        }
    }
}
