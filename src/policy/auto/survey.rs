//! Measures how long objects wait for their next request, whether or not they are cached.
//!
//! A fixed table watches a sample of objects. A watch ends with the object's next request, or when another
//! object takes its place. Whether it is displaced depends on nothing but its age, so requests seen over
//! time watched is a fair rate at every age. Old watches are displaced ever more rarely, which gives each
//! doubling of age an equal share of the table, for a cache of any size.

use serde::{Deserialize, Serialize};

use super::age;
use super::class::{Class, ROWS};
use crate::policy::parts::{array_bytes, scramble};

const WATCHES: usize = 16 * 1024;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Watch {
    /// 0 for a free place.
    since: u64,
    fingerprint: u32,
    class: Class,
}

/// One row at one age, since the last harvest.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Cell {
    requests: u32,
    /// Stretches of watching that ended at this age, less those that began at it.
    net_ends: i32,
    /// The same, each weighted by how far into the bucket it was.
    net_time: i64,
}

/// Requests that came, and the time spent waiting for them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Evidence {
    pub(super) requests: f32,
    pub(super) time: f32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Survey {
    watches: Vec<Watch>,
    cells: Vec<[Cell; age::BUCKETS]>,
    harvested_at: u64,
}

impl Default for Survey {
    fn default() -> Self {
        Self {
            watches: vec![Watch::default(); WATCHES],
            cells: vec![Default::default(); ROWS],
            harvested_at: 0,
        }
    }
}

impl Survey {
    /// Notes a request, after which the object is of `class`. `now` starts at 1 and grows with each call.
    pub(super) fn observe(&mut self, key: u64, class: Class, now: u64) {
        let hash = scramble(!key);
        let (place, fingerprint) = (hash as usize % WATCHES, (hash >> 32) as u32);
        let watch = self.watches[place];
        if watch.since > 0 {
            let requested = watch.fingerprint == fingerprint;
            if !requested && scramble(now) % (now - watch.since) >= WATCHES as u64 {
                return;
            }
            self.book(watch, now, requested);
        }
        self.watches[place] = Watch { since: now, fingerprint, class };
    }

    pub(super) fn harvested_at(&self) -> u64 {
        self.harvested_at
    }

    /// Reports what was seen since the last harvest, by row and age bucket.
    pub(super) fn harvest(&mut self, now: u64, mut report: impl FnMut(usize, usize, Evidence)) {
        for place in 0..WATCHES {
            if self.watches[place].since > 0 {
                self.book(self.watches[place], now, false);
            }
        }
        self.harvested_at = now;
        for (row, cells) in self.cells.iter_mut().enumerate() {
            let mut passed_through = 0;
            for (bucket, cell) in cells.iter_mut().enumerate().rev() {
                let Cell { requests, net_ends, net_time } = std::mem::take(cell);
                let time = passed_through * age::width(bucket) as i64 + net_time;
                report(row, bucket, Evidence { requests: requests as f32, time: time as f32 });
                passed_through += i64::from(net_ends);
            }
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        array_bytes(&self.watches) + array_bytes(&self.cells)
    }

    /// Books the stretch from the last harvest, or from the watch's start, until `now`.
    fn book(&mut self, watch: Watch, now: u64, requested: bool) {
        let locate = |age: u64| (age::bucket(age), (age - age::start(age::bucket(age))) as i64);
        let (first, time_before) = locate(self.harvested_at.saturating_sub(watch.since));
        let (last, time_until) = locate(now - watch.since);
        for row in watch.class.rows() {
            let cells = &mut self.cells[row];
            cells[first].net_ends -= 1;
            cells[first].net_time -= time_before;
            cells[last].net_ends += 1;
            cells[last].net_time += time_until;
            cells[last].requests += u32::from(requested);
        }
    }
}
