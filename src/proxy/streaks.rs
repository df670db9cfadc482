//! Notices a client that reads an object as a series of adjoining ranges, as consoles do, so that its
//! next chunks can be fetched before it asks. The table is fixed in size, and one for each shard.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use crate::cache::Transfer;

const PLACES: usize = 4096;
/// Two adjoining ranges may be chance.
const CONVINCING_REQUESTS: u32 = 3;

#[derive(Default)]
pub(super) struct Streak {
    /// A hash of the client and the object's version.
    owner: u64,
    /// The bytes of all its requests.
    read: Range<u64>,
    requests: u32,
    /// Downloads that were started ahead of the client, in order.
    pub(super) ahead: Vec<Arc<Transfer>>,
}

impl Streak {
    /// The bytes that should be on their way by now. They are never more than the client has read, so
    /// a client that stops has wasted at most half of what was fetched for it.
    pub(super) fn expected(&self, most_bytes: u64) -> Range<u64> {
        let length = if self.requests < CONVINCING_REQUESTS { 0 } else { self.read.end - self.read.start };
        self.read.end..self.read.end + length.min(most_bytes)
    }
}

pub(super) struct Streaks {
    places: RefCell<Vec<Streak>>,
    hasher: hashbrown::DefaultHashBuilder,
}

impl Default for Streaks {
    fn default() -> Self {
        Self {
            places: RefCell::new((0..PLACES).map(|_| Streak::default()).collect()),
            hasher: Default::default(),
        }
    }
}

impl Streaks {
    /// The streak that a request for `span` continues or begins. Give it back with `keep`.
    pub(super) fn take(&self, client: IpAddr, version: u64, span: &Range<u64>) -> Streak {
        let owner = self.hasher.hash_one((client, version));
        match std::mem::take(&mut self.places.borrow_mut()[owner as usize % PLACES]) {
            last if last.owner == owner && last.read.end == span.start => {
                Streak { read: last.read.start..span.end, requests: last.requests.saturating_add(1), ..last }
            }
            _ => Streak { owner, read: span.clone(), requests: 1, ahead: Vec::new() },
        }
    }

    pub(super) fn keep(&self, streak: Streak) {
        let place = streak.owner as usize % PLACES;
        self.places.borrow_mut()[place] = streak;
    }
}
