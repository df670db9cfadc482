//! Which addresses and ports a client may reach through the cache.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::IpNet;

use super::{Networks, Refusal, Route, Target};
use crate::config::{Mode, Ports, Settings};

/// Not on the internet: "this network", private, shared, loopback, link-local, protocol, multicast, reserved.
const INTERNAL: [&str; 15] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.0.0.0/24",
    "192.168.0.0/16",
    "224.0.0.0/3",
    "::/96",
    "64:ff9b:1::/48",
    "fc00::/7",
    "fe80::/10",
    "fec0::/10",
    "ff00::/8",
];

/// Who may be served what comes from an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Everyone,
    /// Other clients could not have fetched it, so they must not read it from the cache either.
    LoopbackOnly,
}

pub(super) struct Guard {
    ports: Ports,
    tunnel_ports: Ports,
    internal: Networks,
    allowed: Networks,
    /// The allowed ranges that can only mean this box. Allowing a whole network does not open the box in it.
    allowed_own: Networks,
    own: ArcSwap<Networks>,
    admin: SocketAddr,
    listeners: Vec<(Mode, SocketAddr)>,
}

impl Guard {
    pub(super) fn new(settings: &Settings) -> Self {
        let internal: Vec<IpNet> = INTERNAL.iter().flat_map(|range| range.parse()).collect();
        let mut allowed_own = settings.access.destinations.clone();
        allowed_own.retain(|range| range.network() == range.broadcast() || range.network().is_loopback());
        let guard = Self {
            ports: settings.access.ports.clone(),
            tunnel_ports: settings.access.connect_ports.clone(),
            internal: Networks::of(&internal),
            allowed: Networks::of(&settings.access.destinations),
            allowed_own: Networks::of(&allowed_own),
            own: ArcSwap::default(),
            admin: settings.admin,
            listeners: settings.listeners.iter().map(|listener| (listener.mode, listener.address)).collect(),
        };
        guard.refresh_own_addresses();
        guard
    }

    pub(super) fn refresh_own_addresses(&self) {
        match if_addrs::get_if_addrs() {
            Ok(interfaces) => self.set_own_addresses(interfaces.iter().map(if_addrs::Interface::ip)),
            // The last list holds until descriptors are free again.
            Err(cause) if matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {}
            Err(cause) => {
                tracing::warn!("cannot list this box's addresses: {cause}; allow it netlink sockets")
            }
        }
    }

    pub(super) fn set_own_addresses(&self, addresses: impl Iterator<Item = IpAddr>) {
        let listening = self.listeners.iter().map(|(_, address)| address.ip()).chain([self.admin.ip()]);
        let ranges: Vec<_> = addresses.chain(listening).map(IpNet::from).collect();
        self.own.store(Arc::new(Networks::of(&ranges)));
    }

    /// What can be told before the name is resolved, and so also holds for hits and through a parent.
    pub(super) fn judge_early(&self, route: &Route, target: &Target) -> Result<(), Refusal> {
        if route.to_site {
            return Ok(());
        }
        self.judge_port(route, target.port(), route.from_loopback)?;
        match (!route.from_loopback).then(|| target.literal_address()).flatten() {
            Some(address) => self.judge(route, (address, target.port()).into()).map(drop),
            None => Ok(()),
        }
    }

    pub(super) fn judge(&self, route: &Route, address: SocketAddr) -> Result<Reach, Refusal> {
        let (ip, port) = (address.ip().to_canonical(), address.port());
        let is_loopback = ip.is_loopback() || ip.is_unspecified();
        let is_own = is_loopback || self.own.load().contains(ip);
        let arrives_at = |listening: SocketAddr| {
            is_own && listening.port() == port && (listening.ip() == ip || listening.ip().is_unspecified())
        };
        if self.listeners.iter().any(|(mode, listening)| *mode == route.mode && arrives_at(*listening)) {
            return Err(Refusal::Loop);
        }
        if route.to_site {
            return Ok(Reach::Everyone);
        }
        self.judge_port(route, port, route.from_loopback && is_loopback)?;
        let is_open = if is_own {
            self.allowed_own.contains(ip) && port != self.admin.port()
        } else {
            let is_closed = |ip| self.internal.contains(ip) && !self.allowed.contains(ip);
            !is_closed(ip)
                && !embedded(ip).is_some_and(|inner| is_closed(inner) || self.own.load().contains(inner))
        };
        match (is_open, route.from_loopback) {
            (true, _) => Ok(Reach::Everyone),
            (false, true) => Ok(Reach::LoopbackOnly),
            (false, false) => Err(Refusal::Destination),
        }
    }

    fn judge_port(&self, route: &Route, port: u16, within_loopback: bool) -> Result<(), Refusal> {
        let (ports, refusal) = match route.mode {
            // The port is the listener's `origin-port`, which the operator chose.
            Mode::Sni => return Ok(()),
            _ if route.is_tunnel => (&self.tunnel_ports, Refusal::TunnelPort),
            _ => (&self.ports, Refusal::Port),
        };
        if within_loopback && ports.exempts_loopback || ports.contains(port) { Ok(()) } else { Err(refusal) }
    }
}

/// The IPv4 address that a NAT64 or 6to4 gateway would take this one to mean.
fn embedded(address: IpAddr) -> Option<IpAddr> {
    let IpAddr::V6(address) = address else { return None };
    match address.segments() {
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            Some(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into())
        }
        _ => None,
    }
}
