//! Replacement policies: which objects deserve the space. The server and the simulator share them.
//!
//! Invariants:
//! - After every call, the objects that a policy holds add up to no more than its capacity.
//! - A policy evicts by itself and tells nobody. The caller keeps a [`Mark`] for each object and asks.
//! - A stale or foreign mark never panics. No policy scans the cache to find a victim.
//!
//! `auto`, `cera` and `gds` keep nothing per object but the mark ([`parts::bins`]). The others keep a
//! node per object ([`parts::tracked`]) and are each an [`Order`](parts::tracked::Order) over those nodes.

mod auto;
mod cera;
mod cost;
mod fifo;
mod gds;
mod gdsf;
mod hybrid;
mod lfu;
mod lfuda;
mod log2_size;
mod lru;
mod lru_distance;
mod lru_min;
mod lru_threshold;
mod mix;
mod modified_lru_distance;
mod mpdrc;
pub(crate) mod parts;
mod s3_fifo;
mod saved;
mod sieve;
mod size;
mod slru;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::config::{PolicyName, PolicySettings};
use crate::observe::catalog;
use saved::{Label, Opened, Opener};

/// What a policy or a filter knows of a cached object, or of one chunk of a large one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Object {
    /// Well-mixed bits that name the object.
    pub(crate) key: u64,
    pub(crate) size_bytes: u64,
    /// How long the cache's own fetch took.
    pub(crate) latency_us: u32,
    /// Scales the cost of a miss, by a service's rule. 100 is normal.
    pub(crate) cost_percent: u16,
}

impl Object {
    pub(crate) fn new(key: u64, size_bytes: u64, latency_us: u32) -> Self {
        Self { key, size_bytes, latency_us, cost_percent: 100 }
    }

    /// The size as a divisor: never zero.
    pub(crate) fn size(&self) -> f64 {
        self.size_bytes.max(1) as f64
    }
}

/// The phases of one fetch.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timings {
    /// Connecting and sending the request.
    pub(crate) request_us: u32,
    /// Waiting for the first byte.
    pub(crate) access_us: u32,
    /// From the first byte to the last.
    pub(crate) transfer_us: u32,
}

impl Timings {
    /// A fetch whose phases are unknown counts as all access time.
    pub(crate) fn whole(latency_us: u32) -> Self {
        Self { access_us: latency_us, ..Self::default() }
    }

    pub(crate) fn latency_us(&self) -> u32 {
        self.request_us.saturating_add(self.access_us).saturating_add(self.transfer_us)
    }
}

/// The policy's handle on one object, kept by the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark(pub(crate) u32);

impl Mark {
    /// Held by no policy.
    pub(crate) const EVICTED: Self = Self(u32::MAX);
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Evictions {
    pub(crate) objects: u64,
    pub(crate) bytes: u64,
}

impl Evictions {
    fn add(&mut self, objects: u64, bytes: u64) {
        self.objects += objects;
        self.bytes = self.bytes.saturating_add(bytes);
    }

    /// Adds them to the metrics.
    pub(crate) fn publish(self) {
        catalog::policy::EVICTIONS.add(self.objects);
        catalog::policy::EVICTED_BYTES.add(self.bytes);
    }
}

pub(crate) trait Policy: Send {
    /// Takes in an object after a miss. The newcomer may be its own victim.
    fn insert(&mut self, object: &Object, timings: &Timings) -> Mark;

    /// Notes a hit. An evicted object comes back, since its record was still on disk.
    fn hit(&mut self, object: &Object, mark: Mark) -> Mark;

    /// Notes a miss that the filter kept out of the cache.
    fn refused(&mut self, _object: &Object) {}

    /// Takes in an object that another policy, or another shard's, had marked.
    fn adopt(&mut self, object: &Object, _foreign: Mark) -> Mark {
        self.insert(object, &Timings::whole(object.latency_us))
    }

    /// Loads what a request for this object will read, for a caller that knows what is coming.
    fn warm(&self, _key: u64, _mark: Mark) {}

    fn holds(&self, object: &Object, mark: Mark) -> bool;

    /// `None` once evicted. Otherwise an estimate, from 0 to 1, of how much of the cache goes first.
    fn worth(&self, object: &Object, mark: Mark) -> Option<f32>;

    fn remove(&mut self, object: &Object, mark: Mark);

    fn set_capacity(&mut self, capacity_bytes: u64);

    fn used_bytes(&self) -> u64;

    /// What was evicted since the last call.
    fn take_evictions(&mut self) -> Evictions;

    /// The policy's own RAM, without the marks.
    fn memory_bytes(&self) -> usize;

    /// The whole state, for [`restore`].
    fn save(&self) -> Vec<u8>;
}

pub(crate) fn build(settings: &PolicySettings, capacity_bytes: u64) -> Box<dyn Policy> {
    open(Opener { settings: *settings, capacity_bytes, state: None }).policy
}

/// The policy that saved `state`, with every mark it gave still valid, unless the settings have changed.
/// The caller vouches for `state` with a checksum.
pub(crate) fn restore(
    settings: &PolicySettings,
    capacity_bytes: u64,
    state: &[u8],
) -> Option<Box<dyn Policy>> {
    let opened = open(Opener { settings: *settings, capacity_bytes, state: Some(state) });
    opened.restored.then_some(opened.policy)
}

fn open(opener: Opener<'_>) -> Opened {
    let settings = opener.settings;
    let (label, cost) = (Label::of(&settings), settings.cost);
    match settings.policy {
        PolicyName::Auto => opener.open(auto::Auto::new(label, cost)),
        PolicyName::Cera => opener.open(cera::Cera::new(label, cost)),
        PolicyName::Gds => opener.open(gds::Gds::new(label, cost)),
        PolicyName::Gdsf => opener.track(gdsf::Gdsf::new(cost)),
        PolicyName::Lru => opener.track(lru::Lru::default()),
        PolicyName::Fifo => opener.track(fifo::Fifo::default()),
        PolicyName::Lfu => opener.track(lfu::Lfu::default()),
        PolicyName::Lfuda => opener.track(lfuda::Lfuda::default()),
        PolicyName::LruThreshold => {
            opener.track(lru_threshold::LruThreshold::new(settings.lru_threshold_bytes))
        }
        PolicyName::LruMin => opener.track(lru_min::LruMin::default()),
        PolicyName::Size => opener.track(size::Size::default()),
        PolicyName::Log2Size => opener.track(log2_size::Log2Size::default()),
        PolicyName::Hybrid => opener.track(hybrid::Hybrid::default()),
        PolicyName::Mix => opener.track(mix::Mix::default()),
        PolicyName::Mpdrc => opener.track(mpdrc::Mpdrc::default()),
        PolicyName::LruDistance => opener.track(lru_distance::LruDistance::default()),
        PolicyName::ModifiedLruDistance => {
            opener.track(modified_lru_distance::ModifiedLruDistance::default())
        }
        PolicyName::Slru => opener.track(slru::Slru::default()),
        PolicyName::S3Fifo => opener.track(s3_fifo::S3Fifo::default()),
        PolicyName::Sieve => opener.track(sieve::Sieve::default()),
    }
}
