//! Follows a sample of objects from one request to the next, to see what writing them earned or would have.
//!
//! Time here is bytes written, so a lap, in which the whole capacity is written once, is about how long an
//! object stays without a hit. The share of keys in the sample follows the traffic to keep the table useful.

use crate::policy::parts::{array_bytes, scramble};

const WATCHES: usize = 8 * 1024;
/// Between this many misses and twice as many are sampled in a lap, so that few find their place taken.
const MISSES_A_LAP: f64 = 768.0;
const MAX_THINNING: u32 = 24;
/// A watch is given up after this many laps.
const PATIENCE_LAPS: f64 = 2.0;

/// What happened to the request with which a watch began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Beginning {
    Hit,
    Miss { sighting: u8, admitted: bool },
}

#[derive(Clone, Copy)]
struct Watch {
    since_laps: f64,
    fingerprint: u32,
    thinning: u8,
    beginning: Beginning,
}

pub(super) struct Ending {
    pub(super) beginning: Beginning,
    /// How long until the next request. Infinite if none came.
    pub(super) waited_laps: f64,
    /// How many objects this one stands for.
    pub(super) weight: f64,
}

pub(super) struct Sample {
    watches: Vec<Option<Watch>>,
    /// One key in `2^thinning` is in the sample.
    thinning: u8,
}

impl Default for Sample {
    fn default() -> Self {
        Self { watches: vec![None; WATCHES], thinning: 0 }
    }
}

impl Sample {
    /// Notes a request, and returns the end of the watch that had its place, if that is over.
    pub(super) fn observe(&mut self, key: u64, now_laps: f64, beginning: Beginning) -> Option<Ending> {
        let hash = scramble(key.rotate_left(32));
        let fingerprint = (hash >> 32) as u32;
        let place = &mut self.watches[hash as usize % WATCHES];
        let ending = place.and_then(|watch| {
            let waited_laps = now_laps - watch.since_laps;
            let waited_laps = match watch.fingerprint == fingerprint {
                _ if waited_laps > PATIENCE_LAPS => f64::INFINITY,
                true => waited_laps,
                false => return None,
            };
            Some(Ending {
                beginning: watch.beginning,
                waited_laps,
                weight: f64::from(1_u32 << watch.thinning),
            })
        });
        if ending.is_some() {
            *place = None;
        }
        if fingerprint.trailing_zeros() >= u32::from(self.thinning) {
            place.get_or_insert(Watch {
                since_laps: now_laps,
                fingerprint,
                thinning: self.thinning,
                beginning,
            });
        }
        ending
    }

    pub(super) fn memory_bytes(&self) -> usize {
        array_bytes(&self.watches)
    }

    pub(super) fn expect(&mut self, misses_a_lap: f64) {
        self.thinning = ((misses_a_lap / MISSES_A_LAP) as u64).max(1).ilog2().min(MAX_THINNING) as u8;
    }
}
