//! A lock-free table of work in progress, by key, through which shards find each other's fetches.
//! It holds no more than there are origin connections.

use std::sync::{Arc, Weak};

use crossbeam_epoch::pin;
use smallvec::SmallVec;

use crate::index::Key;
use crate::io::{self, Published};

const BUCKETS: usize = 8192;

/// Never changed in place: a writer publishes a changed copy. A replaced one lingers, so it keeps no flight
/// alive; whoever lists a flight does that until it is released.
type Bucket<T> = SmallVec<[(Key, Weak<T>); 1]>;

pub(super) struct Flights<T>(Box<[Published<Bucket<T>>]>);

impl<T> Default for Flights<T> {
    fn default() -> Self {
        Self((0..BUCKETS).map(|_| Published::default()).collect())
    }
}

fn find<T>(bucket: &[(Key, Weak<T>)], key: Key) -> Option<Arc<T>> {
    bucket.iter().find(|(listed, _)| *listed == key)?.1.upgrade()
}

impl<T: Send + Sync + 'static> Flights<T> {
    fn bucket(&self, key: Key) -> &Published<Bucket<T>> {
        &self.0[key.0 as usize % BUCKETS]
    }

    pub(super) fn prefetch(&self, key: Key) {
        io::prefetch(self.bucket(key));
    }

    pub(super) fn get(&self, key: Key) -> Option<Arc<T>> {
        find(self.bucket(key).get(&pin())?, key)
    }

    /// Lists `flight` under `key`, unless one is listed already that `is_alive` accepts.
    pub(super) fn claim(
        &self,
        key: Key,
        flight: &Arc<T>,
        is_alive: impl Fn(&T) -> bool,
    ) -> Result<(), Arc<T>> {
        let rival = self.change(key, Some(flight), |listed| !listed.is_some_and(|listed| is_alive(listed)));
        rival.map_or(Ok(()), Err)
    }

    /// Takes `flight` off the table, unless another has taken its place.
    pub(super) fn release(&self, key: Key, flight: &Arc<T>) {
        self.change(key, None, |listed| listed.is_some_and(|listed| Arc::ptr_eq(listed, flight)));
    }

    /// Sets what `key` lists if `allowed` agrees, and otherwise gives what it lists.
    fn change(
        &self,
        key: Key,
        new: Option<&Arc<T>>,
        allowed: impl Fn(Option<&Arc<T>>) -> bool,
    ) -> Option<Arc<T>> {
        let (guard, place) = (&pin(), self.bucket(key));
        loop {
            let current = place.get(guard);
            let all = current.map_or(&[][..], |bucket| bucket);
            let listed = find(all, key);
            if !allowed(listed.as_ref()) {
                return listed;
            }
            let others = all.iter().filter(|(listed, _)| *listed != key).cloned();
            let changed: Bucket<T> = others.chain(new.map(|new| (key, Arc::downgrade(new)))).collect();
            if place.replace(current, (!changed.is_empty()).then(|| Box::new(changed)), guard).is_ok() {
                return None;
            }
        }
    }
}
