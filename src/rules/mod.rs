//! Decides, for one request, whether it may be served, where it goes, under which key, and how.
//!
//! Invariants:
//! - What is stored under a key comes from the origin that the key names, as this cache resolves it,
//!   or from a listed mirror of it. Neither `Host`, the agent nor an intercepted address changes that.
//! - A destination is judged by its address, each time a connection is made or taken from the pool.
//! - Only loading reads files. Deciding neither allocates nor locks.

mod block;
mod conventions;
mod explain;
mod glob;
mod guard;
mod host_map;
mod limiter;
mod networks;
mod refusal;
mod route;
mod routing;
mod services;
mod sites;
mod steer;
mod target;
#[cfg(test)]
mod tests;
mod traffic;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use self::block::BlockList;
pub(crate) use self::conventions::Local;
use self::guard::Guard;
pub(crate) use self::guard::Reach;
pub(crate) use self::limiter::subscriber;
use self::networks::Networks;
pub(crate) use self::refusal::Refusal;
pub(crate) use self::route::{Arrival, Route};
use self::services::Services;
use self::sites::Sites;
pub(crate) use self::steer::{RecordFormat, write_records};
pub(crate) use self::target::Target;
pub(crate) use self::traffic::Traffic;
use crate::config::{self, Listener, Settings};

/// Immutable. A reload makes a new one, and requests under way finish with the old.
pub(crate) struct Rules {
    hostname: String,
    /// In the order of [`Settings::listeners`].
    ways_in: Vec<WayIn>,
    purge_clients: Networks,
    guard: Guard,
    blocked: BlockList,
    sites: Sites,
    services: Services,
    traffic: Arc<Traffic>,
}

struct WayIn {
    listener: Listener,
    clients: Networks,
    proxies: Networks,
}

impl Rules {
    /// Reads the block lists, which may take a second.
    pub(crate) fn load(settings: &Settings) -> Result<Self, config::Error> {
        let way_in = |listener: &Listener| WayIn {
            clients: Networks::of(listener.clients.as_ref().unwrap_or(&settings.access.clients)),
            proxies: Networks::of(&listener.proxy_protocol_from),
            listener: listener.clone(),
        };
        Ok(Self {
            hostname: settings.hostname.clone(),
            ways_in: settings.listeners.iter().map(way_in).collect(),
            purge_clients: Networks::of(&settings.access.purge_clients),
            guard: Guard::new(settings),
            blocked: BlockList::load(&settings.block_lists)?,
            sites: Sites::new(&settings.sites),
            services: Services::new(&settings.services),
            traffic: Arc::new(Traffic::new(&settings.traffic)),
        })
    }

    /// Like [`Rules::load`], but what clients have used of unchanged rate limits stays used.
    pub(crate) fn reloaded(&self, settings: &Settings) -> Result<Self, config::Error> {
        let mut rules = Self::load(settings)?;
        if self.traffic.settings == settings.traffic {
            rules.traffic = self.traffic.clone();
        }
        Ok(rules)
    }

    pub(crate) fn listener(&self, index: usize) -> &Listener {
        &self.ways_in[index].listener
    }

    /// Whether `peer` may speak for other clients on this listener, with the PROXY protocol.
    pub(crate) fn trusts_proxy(&self, listener: usize, peer: IpAddr) -> bool {
        self.ways_in[listener].proxies.contains(peer)
    }

    pub(crate) fn admits_client(&self, arrival: &Arrival) -> bool {
        self.ways_in[arrival.listener].clients.contains(arrival.client)
    }

    /// Judges a resolved origin address. Parents and siblings are the operator's choice and need no check.
    pub(crate) fn may_connect(&self, route: &Route, address: SocketAddr) -> Result<Reach, Refusal> {
        self.guard.judge(route, address)
    }

    /// Looks again at which addresses are the box's own. It makes system calls: not for a shard.
    pub(crate) fn refresh_own_addresses(&self) {
        self.guard.refresh_own_addresses();
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub(crate) fn blocked_entries(&self) -> usize {
        self.blocked.entries()
    }
}
