//! Due polls, queued by origin so that each origin is asked at a polite rate and none holds up another.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

use slab::Slab;

use super::list::EntryId;
use crate::http::Url;

/// After a quiet spell, this much of the rate may be used at once.
const BURST_US: u64 = 100_000;
const FIRST_PAUSE_MS: u64 = 250;
/// What one origin takes, besides its name.
const ORIGIN_BYTES: usize = 192;

pub(super) type OriginId = u32;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Politeness {
    /// `None` is [`Politeness::USUAL_RATE`] for all origins but those on the poller's own machine.
    pub(crate) polls_per_second: Option<f64>,
    pub(crate) connections: u16,
}

impl Politeness {
    const USUAL_RATE: f64 = 50.0;

    fn gap_us(&self, prefix: &str) -> u64 {
        let host = Url::parse(prefix).map_or("", |url| url.authority.host.trim_matches(['[', ']']));
        let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
        let rate = self.polls_per_second.or((!is_local).then_some(Self::USUAL_RATE));
        rate.map_or(0, |rate| (1e6 / rate) as u64)
    }
}

pub(super) struct Origins {
    politeness: Politeness,
    origins: Slab<Origin>,
    by_prefix: HashMap<Arc<str>, OriginId>,
    /// Exactly the origins with a poll waiting and a connection to spare, by when they may be asked.
    ready: BTreeSet<(u64, OriginId)>,
    pub(super) waiting_polls: usize,
    pub(super) memory_bytes: usize,
}

struct Origin {
    /// `scheme://host[:port]`.
    prefix: Arc<str>,
    entries: u32,
    queue: VecDeque<EntryId>,
    in_flight: u16,
    gap_us: u64,
    next_us: u64,
    /// Times in a row that it could not be reached or asked for a rest.
    pauses: u8,
}

impl Origins {
    pub(super) fn new(politeness: Politeness) -> Self {
        let (origins, by_prefix, ready) = Default::default();
        Self { politeness, origins, by_prefix, ready, waiting_polls: 0, memory_bytes: 0 }
    }

    pub(super) fn find(&self, prefix: &str) -> Option<OriginId> {
        self.by_prefix.get(prefix).copied()
    }

    pub(super) fn prefix(&self, id: OriginId) -> &str {
        &self.origins[id as usize].prefix
    }

    /// Counts one more entry of this origin.
    pub(super) fn retain(&mut self, prefix: &str) -> OriginId {
        let id = self.find(prefix).unwrap_or_else(|| {
            let (gap_us, prefix) = (self.politeness.gap_us(prefix), Arc::<str>::from(prefix));
            self.memory_bytes += ORIGIN_BYTES + prefix.len();
            let id = self.origins.vacant_key() as OriginId;
            self.by_prefix.insert(prefix.clone(), id);
            let queue = VecDeque::new();
            self.origins.insert(Origin {
                prefix,
                entries: 0,
                queue,
                in_flight: 0,
                gap_us,
                next_us: 0,
                pauses: 0,
            });
            id
        });
        self.origins[id as usize].entries += 1;
        id
    }

    /// The entry must be neither queued nor in flight.
    pub(super) fn release(&mut self, id: OriginId) {
        self.origins[id as usize].entries -= 1;
        if self.origins[id as usize].entries == 0 {
            let prefix = self.origins.remove(id as usize).prefix;
            self.memory_bytes -= ORIGIN_BYTES + prefix.len();
            self.by_prefix.remove(&prefix);
        }
    }

    pub(super) fn enqueue(&mut self, id: OriginId, entry: EntryId) {
        self.waiting_polls += 1;
        self.change(id, |origin| origin.queue.push_back(entry));
    }

    /// Takes the next entry whose origin may be asked now. Follow with `start` unless it is let go.
    pub(super) fn dequeue(&mut self, now_ms: u64) -> Option<EntryId> {
        let &(_, id) = self.ready.first().filter(|(next_us, _)| *next_us <= now_ms * 1000)?;
        self.waiting_polls -= 1;
        self.change(id, |origin| {
            let entry = origin.queue.pop_front();
            if origin.queue.is_empty() {
                origin.queue.shrink_to_fit();
            }
            entry
        })
    }

    pub(super) fn start(&mut self, id: OriginId, now_ms: u64) {
        self.change(id, |origin| {
            origin.in_flight += 1;
            origin.next_us = origin.next_us.max((now_ms * 1000).saturating_sub(BURST_US)) + origin.gap_us;
        });
    }

    pub(super) fn finish(&mut self, id: OriginId) {
        self.change(id, |origin| (origin.in_flight, origin.pauses) = (origin.in_flight - 1, 0));
    }

    /// Finishes a poll and leaves the origin alone for the time it asked, or else for one that doubles.
    pub(super) fn pause(&mut self, id: OriginId, asked_ms: Option<u64>, longest_ms: u64, now_ms: u64) {
        self.change(id, |origin| {
            origin.in_flight -= 1;
            let pause_ms = asked_ms.unwrap_or((FIRST_PAUSE_MS << origin.pauses.min(20)).min(longest_ms));
            origin.next_us = origin.next_us.max((now_ms + pause_ms) * 1000);
            origin.pauses = origin.pauses.saturating_add(1);
        });
    }

    /// Keeps `ready` true across a change to an origin.
    fn change<T>(&mut self, id: OriginId, change: impl FnOnce(&mut Origin) -> T) -> T {
        let origin = &mut self.origins[id as usize];
        self.ready.remove(&(origin.next_us, id));
        let result = change(origin);
        let connections = if origin.pauses == 0 { self.politeness.connections } else { 1 };
        if !origin.queue.is_empty() && origin.in_flight < connections {
            self.ready.insert((origin.next_us, id));
        }
        result
    }
}
