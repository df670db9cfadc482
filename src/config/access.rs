//! Who may do what, and how fast: `[access]` and `[traffic]`.

use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::{Error, Table, parse};

const LOOPBACK: [&str; 2] = ["127.0.0.0/8", "::1"];
const PRIVATE: [&str; 5] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Access {
    pub(crate) clients: Vec<IpNet>,
    pub(crate) purge_clients: Vec<IpNet>,
    pub(crate) ports: Ports,
    pub(crate) connect_ports: Ports,
    /// Private, link-local and own addresses that every client may reach all the same.
    pub(crate) destinations: Vec<IpNet>,
}

impl Access {
    pub(super) fn read(table: &Table) -> Result<Self, Error> {
        let networks = |texts: &[&str]| texts.iter().flat_map(|text| parse::network(text)).collect();
        let loopback_and_private = [&LOOPBACK[..], &PRIVATE].concat();
        Ok(Self {
            clients: table
                .list("clients", parse::network)?
                .unwrap_or_else(|| networks(&loopback_and_private)),
            purge_clients: table
                .list("purge-clients", parse::network)?
                .unwrap_or_else(|| networks(&LOOPBACK)),
            ports: Ports::read(table, "ports", &[80..=80, 443..=443, 1024..=u16::MAX])?,
            connect_ports: Ports::read(table, "connect-ports", &[443..=443])?,
            destinations: table.list("destinations", parse::network)?.unwrap_or_default(),
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Ports {
    ranges: Vec<RangeInclusive<u16>>,
    /// Until the operator sets the list, loopback clients may reach loopback origins on any port.
    pub(crate) exempts_loopback: bool,
}

impl Ports {
    fn read(table: &Table, key: &str, default: &[RangeInclusive<u16>]) -> Result<Self, Error> {
        let ranges = table.list(key, parse::ports)?;
        Ok(Self { exempts_loopback: ranges.is_none(), ranges: ranges.unwrap_or_else(|| default.into()) })
    }

    pub(crate) fn contains(&self, port: u16) -> bool {
        self.ranges.iter().any(|range| range.contains(&port))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Traffic {
    pub(crate) hit_dscp: Option<u8>,
    pub(crate) client_bytes_per_second: Option<u64>,
    pub(crate) client_requests_per_second: Option<u64>,
    pub(crate) upstream_bytes_per_second: Option<u64>,
    /// Unset, a default applies to all but loopback clients.
    pub(crate) refreshes_per_minute: Option<u64>,
}

impl Traffic {
    pub(super) fn read(table: &Table) -> Result<Self, Error> {
        Ok(Self {
            hit_dscp: table.value("hit-dscp", parse::number(0..=63))?,
            client_bytes_per_second: table.value("client-rate", parse::rate)?,
            client_requests_per_second: table.value("client-requests", parse::number(1..=10_000_000))?,
            upstream_bytes_per_second: table.value("upstream-rate", parse::rate)?,
            refreshes_per_minute: table.value("refreshes", parse::number(0..=10_000_000))?,
        })
    }
}
