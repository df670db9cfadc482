//! Each policy written the slow, obvious way, with one list and a scan for every victim. After every request
//! the real policy must hold exactly what its model holds.

use std::collections::{BTreeSet, HashMap};

use super::{Cost, Driven, Object, PolicyName, THRESHOLD_BYTES, skewed_requests};
use PolicyName::*;

const CAPACITY_BYTES: u64 = 1500;
const COST: Cost = Cost::Latency;

#[derive(Clone)]
struct Item {
    object: Object,
    requests: u32,
    used_at: u64,
    priority: f64,
    /// Visited, for SIEVE; in the upper segment, for SLRU; in the main queue, for S3-FIFO.
    flag: bool,
}

#[derive(Default)]
struct Model {
    policy: PolicyName,
    /// From the bottom of the stack, or the old end of the queue.
    items: Vec<Item>,
    now: u64,
    inflation: f64,
    hand: usize,
    requests_ever: HashMap<u64, u32>,
    ghosts: Vec<Object>,
    has_evicted: bool,
}

impl Model {
    fn bytes(&self, which: impl Fn(&Item) -> bool) -> u64 {
        self.items.iter().filter(|item| which(item)).map(|item| item.object.size_bytes).sum()
    }

    fn first(&self, which: impl Fn(&Item) -> bool) -> Option<usize> {
        self.items.iter().position(which)
    }

    fn lowest(&self, value: impl Fn(&Item) -> f64) -> usize {
        (0..self.items.len())
            .min_by(|&one, &other| value(&self.items[one]).total_cmp(&value(&self.items[other])))
            .unwrap()
    }

    fn request(&mut self, object: Object) {
        self.now += 1;
        *self.requests_ever.entry(object.key).or_default() += 1;
        match self.first(|item| item.object.key == object.key) {
            Some(height) => self.hit(height),
            None if self.policy == LruThreshold && object.size_bytes > THRESHOLD_BYTES => {}
            None => self.miss(object),
        }
    }

    fn priority(&self, Item { object, requests, .. }: &Item) -> f64 {
        let (requests, size) = (f64::from(*requests), object.size());
        match self.policy {
            Lfu => requests,
            Lfuda => self.inflation + requests,
            Size => -size,
            Log2Size => -size.log2().floor(),
            Gds => self.inflation + COST.per_byte(object),
            Gdsf => self.inflation + requests * COST.per_byte(object),
            Hybrid => f64::from(object.latency_us) * requests.powf(0.9) / size,
            Cera => {
                self.inflation
                    + COST.per_byte(object) * self.chance(object).powf(1.0 / 0.77)
                        / size.max(10.0).log10().powf(1.3)
            }
            _ => 0.0,
        }
    }

    fn chance(&self, object: &Object) -> f64 {
        let reached =
            |count: u32| self.requests_ever.values().filter(|&&requests| requests >= count).count() as f64;
        let count = self.requests_ever[&object.key];
        if count < 31 {
            return (reached(count + 1) + 1.0) / (reached(count) + 1.0);
        }
        let beyond: u32 = self.requests_ever.values().map(|requests| requests.saturating_sub(31)).sum();
        (f64::from(beyond) + 1.0) / (f64::from(beyond) + reached(31) + 1.0)
    }

    fn hit(&mut self, height: usize) {
        let mut item = self.items.remove(height);
        (item.requests, item.used_at) = (item.requests + 1, self.now);
        item.priority = self.priority(&item);
        item.flag |= self.policy != S3Fifo;
        let top = self.items.len();
        let height = match self.policy {
            Fifo | Sieve | S3Fifo => height,
            ModifiedLruDistance => (height + top).div_ceil(2),
            _ => top,
        };
        self.items.insert(height, item);
        while self.policy == Slru && self.bytes(|item| item.flag) > CAPACITY_BYTES * 8 / 10 {
            let demoted = self.items.remove(self.first(|item| item.flag).unwrap());
            self.items.push(Item { flag: false, ..demoted });
        }
    }

    fn miss(&mut self, object: Object) {
        let was_ghost = self.ghosts.extract_if(.., |ghost| ghost.key == object.key).count() > 0;
        if !matches!(self.policy, Gdsf | Cera) {
            self.shrink_to(CAPACITY_BYTES - object.size_bytes, object.size_bytes);
        }
        let filling = !self.has_evicted && self.bytes(|item| !item.flag) >= CAPACITY_BYTES / 10;
        let flag = self.policy == S3Fifo && (was_ghost || filling);
        let mut item = Item { object, requests: 1, used_at: self.now, priority: 0.0, flag };
        item.priority = self.priority(&item);
        let halfway = matches!(self.policy, LruDistance | ModifiedLruDistance);
        self.items.insert(if halfway { self.items.len() / 2 } else { self.items.len() }, item);
        self.shrink_to(CAPACITY_BYTES, 0);
    }

    fn shrink_to(&mut self, limit_bytes: u64, newcomer_bytes: u64) {
        while self.bytes(|_| true) > limit_bytes {
            self.has_evicted = true;
            let victim = self.victim(newcomer_bytes);
            self.inflation = self.items.remove(victim).priority;
            self.hand = if victim < self.items.len() { victim } else { 0 };
        }
    }

    fn victim(&mut self, newcomer_bytes: u64) -> usize {
        match self.policy {
            LruMin => (0..)
                .find_map(|halvings| self.first(|item| item.object.size_bytes >= newcomer_bytes >> halvings))
                .unwrap(),
            Mix => self.lowest(|Item { object, requests, used_at, .. }| {
                f64::from(object.latency_us).powf(0.1) * f64::from(*requests)
                    / ((self.now - used_at) as f64 * object.size())
            }),
            Slru => self.first(|item| !item.flag).unwrap_or(0),
            Sieve => {
                while std::mem::take(&mut self.items[self.hand].flag) {
                    self.hand = (self.hand + 1) % self.items.len();
                }
                self.hand
            }
            S3Fifo => self.s3_fifo_victim(),
            _ => self.lowest(|item| item.priority),
        }
    }

    fn s3_fifo_victim(&mut self) -> usize {
        let mut from_small = self.bytes(|item| item.flag) <= CAPACITY_BYTES * 9 / 10;
        loop {
            from_small &= self.first(|item| !item.flag).is_some();
            let oldest = self.first(|item| item.flag != from_small).unwrap();
            let hits = (self.items[oldest].requests - 1).min(3);
            if from_small && hits < 2 {
                self.ghosts.push(self.items[oldest].object);
                while self.ghosts.iter().map(|ghost| ghost.size_bytes).sum::<u64>() > CAPACITY_BYTES * 9 / 10
                {
                    self.ghosts.remove(0);
                }
                return oldest;
            }
            if hits == 0 {
                return oldest;
            }
            let item = self.items.remove(oldest);
            self.items.push(Item { flag: true, requests: if from_small { 1 } else { hits }, ..item });
        }
    }
}

#[test]
fn every_deterministic_policy_holds_what_its_plain_model_holds() {
    let policies = [
        Lru,
        Fifo,
        Lfu,
        Lfuda,
        LruThreshold,
        LruMin,
        Size,
        Log2Size,
        Gds,
        Gdsf,
        Cera,
        Hybrid,
        Mix,
        LruDistance,
        ModifiedLruDistance,
        Slru,
        Sieve,
        S3Fifo,
    ];
    for (policy, seed) in policies.into_iter().flat_map(|policy| [(policy, 1), (policy, 2)]) {
        let (mut real, mut model) =
            (Driven::new(policy, COST, CAPACITY_BYTES), Model { policy, ..Model::default() });
        for (step, object) in skewed_requests(seed, 120).take(2000).enumerate() {
            real.request(object);
            model.request(object);
            let mut expected: Vec<u64> = model.items.iter().map(|item| item.object.key).collect();
            expected.sort_unstable();
            assert_eq!(real.held_keys(), expected, "{policy}, seed {seed}, step {step}");
        }
    }
}

#[test]
fn mpdrc_evicts_a_marked_object_only_after_all_were_marked() {
    let mut real = Driven::new(Mpdrc, COST, 8);
    let (mut marked, mut unmarkings) = (BTreeSet::new(), 0);
    for object in skewed_requests(3, 30).take(3000) {
        let before = real.held_keys();
        if real.request(Object { size_bytes: 1, ..object }) {
            marked.insert(object.key);
        } else if let Some(victim) = before.iter().find(|key| !real.held_keys().contains(key)) {
            if marked.len() == before.len() {
                marked.clear();
                unmarkings += 1;
            }
            assert!(!marked.contains(victim));
        }
    }
    assert!(unmarkings > 10);
}
