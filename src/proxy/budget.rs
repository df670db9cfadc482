//! Limits that hold over all shards: connections, and memory for bodies in transit.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::problem::Problem;
use crate::config::Limits;
use crate::rules::{Arrival, subscriber};

/// Clients are counted by a keyed hash of their address. The few that collide share an allowance.
const CLIENT_COUNTERS: usize = 1 << 18;

pub(super) struct Connections {
    open: CachePadded<AtomicUsize>,
    by_client: Box<[AtomicU32]>,
    hasher: hashbrown::DefaultHashBuilder,
}

impl Default for Connections {
    fn default() -> Self {
        let by_client = (0..CLIENT_COUNTERS).map(|_| AtomicU32::new(0)).collect();
        Self { open: Default::default(), by_client, hasher: Default::default() }
    }
}

/// One connection's place within the limits.
pub(super) struct Seat<'c> {
    all: &'c Connections,
    client: Option<&'c AtomicU32>,
}

impl Connections {
    pub(super) fn seat(&self, limits: &Limits) -> Result<Seat<'_>, Problem> {
        let seat = Seat { all: self, client: None };
        if self.open.fetch_add(1, Relaxed) < limits.connections {
            return Ok(seat);
        }
        let text = format!(
            "the cache has reached its limit of {} connections (limits.connections)",
            limits.connections
        );
        Err(Problem::new(503, "connection_limit_reached", text))
    }
}

impl Seat<'_> {
    /// Counts the connection against its client, once that is known.
    pub(super) fn assign(&mut self, arrival: &Arrival, limits: &Limits) -> Result<(), Problem> {
        if arrival.from_loopback && !limits.limits_loopback {
            return Ok(());
        }
        let counter = &self.all.by_client
            [self.all.hasher.hash_one(subscriber(arrival.client)) as usize % CLIENT_COUNTERS];
        self.client = Some(counter);
        let most = limits.connections_per_client;
        if (counter.fetch_add(1, Relaxed) as usize) < most {
            return Ok(());
        }
        let text = format!("a client may have {most} connections (limits.connections-per-client)");
        Err(Problem::new(429, "connection_limit_reached", text))
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.all.open.fetch_sub(1, Relaxed);
        self.client.inspect(|counter| _ = counter.fetch_sub(1, Relaxed));
    }
}

#[derive(Default)]
pub(super) struct Memory(CachePadded<AtomicU64>);

pub(super) struct Held<'m>(&'m Memory, u64);

impl Memory {
    pub(super) fn hold(&self, bytes: usize) -> Held<'_> {
        self.0.fetch_add(bytes as u64, Relaxed);
        Held(self, bytes as u64)
    }

    pub(super) fn is_spent(&self, limits: &Limits) -> bool {
        self.0.load(Relaxed) >= limits.transit_bytes
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(self.1, Relaxed);
    }
}
