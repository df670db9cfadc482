//! The ways in: listeners, the sites of a reverse proxy, and their certificates.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;

use super::{Error, HostPattern, Origin, Table, parse};

const DEFAULT_ADDRESS: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 3128);

/// How clients come to a listener, which decides how a request names its origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Mode {
    /// Clients are set up to use a proxy.
    Forward,
    /// Clients take the cache for the site itself.
    Reverse,
    /// The firewall rewrites the destination of their connections.
    Redirect,
    /// The firewall delivers their connections unchanged.
    Tproxy,
    /// DNS gives the cache's address for listed names: plain HTTP, by `Host`.
    Steered,
    /// DNS gives the cache's address for listed names: TLS, tunnelled by server name.
    Sni,
}

impl Mode {
    pub(crate) fn intercepts(self) -> bool {
        matches!(self, Self::Redirect | Self::Tproxy)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    /// An IPv6 listener takes IPv4 too, unless another listener has that port for IPv4.
    pub(crate) only_v6: bool,
    pub(crate) mode: Mode,
    pub(crate) tls: bool,
    /// The peers that must, and alone may, begin with a PROXY header. Empty if none is expected.
    pub(crate) proxy_protocol_from: Vec<IpNet>,
    /// In place of `access.clients`.
    pub(crate) clients: Option<Vec<IpNet>>,
    pub(crate) keep_client_address: bool,
    /// The port of the origins of steered names.
    pub(crate) origin_port: u16,
}

impl Listener {
    pub(crate) fn plain(address: SocketAddr, mode: Mode) -> Self {
        Self {
            address,
            only_v6: false,
            mode,
            tls: false,
            proxy_protocol_from: Vec::new(),
            clients: None,
            keep_client_address: false,
            origin_port: if mode == Mode::Sni { 443 } else { 80 },
        }
    }

    fn read(table: &Table, usual_mode: Mode, has_certificates: bool) -> Result<Self, Error> {
        let address = table.required("address", parse::address)?;
        let mode = table.value("mode", parse::choice)?.unwrap_or(usual_mode);
        let plain = Self::plain(address, mode);
        let origin_port = table.value("origin-port", parse::number(1..=u16::MAX))?;
        let listener = Self {
            tls: table.value("tls", parse::boolean)?.unwrap_or(false),
            proxy_protocol_from: table.list("proxy-protocol-from", parse::network)?.unwrap_or_default(),
            clients: table.list("clients", parse::network)?,
            keep_client_address: table.value("keep-client-address", parse::boolean)?.unwrap_or(false),
            origin_port: origin_port.unwrap_or(plain.origin_port),
            ..plain
        };
        if mode == Mode::Reverse && usual_mode != Mode::Reverse {
            Err(table.error("mode", "say where requests go, with origin or a [[site]]"))
        } else if listener.tls && !matches!(mode, Mode::Forward | Mode::Reverse) {
            Err(table.error("tls", "only a reverse or forward listener ends TLS"))
        } else if listener.tls && !has_certificates {
            Err(table.error("tls", "add a [[certificate]] section with chain and key"))
        } else if listener.keep_client_address && !mode.intercepts() {
            Err(table.error("keep-client-address", r#"it needs mode = "tproxy" or "redirect""#))
        } else if origin_port.is_some() && !matches!(mode, Mode::Steered | Mode::Sni) {
            Err(table.error("origin-port", r#"it needs mode = "steered" or "sni""#))
        } else {
            Ok(listener)
        }
    }
}

/// Reads `listen` and `[[listener]]`. There is always at least one.
pub(super) fn read(root: &Table, has_sites: bool, has_certificates: bool) -> Result<Vec<Listener>, Error> {
    let usual_mode = if has_sites { Mode::Reverse } else { Mode::Forward };
    let mut listeners = Vec::new();
    let mut add = |listener: Listener, table: &Table, key| {
        let address = listener.address;
        if address.port() != 0 && listeners.iter().any(|other: &Listener| other.address == address) {
            return Err(table.error(key, format!("{address} is given twice; keep one")));
        }
        listeners.push(listener);
        Ok(())
    };
    for address in root.list("listen", parse::address)?.unwrap_or_default() {
        add(Listener::plain(address, usual_mode), root, "listen")?;
    }
    for table in root.sections("listener")? {
        add(Listener::read(&table, usual_mode, has_certificates)?, &table, "address")?;
    }
    if listeners.is_empty() {
        listeners.push(Listener::plain(DEFAULT_ADDRESS.into(), usual_mode));
    }
    let v4 = listeners.iter().map(|listener| listener.address).filter(SocketAddr::is_ipv4);
    let v4_ports: Vec<_> = v4.map(|address| address.port()).collect();
    for listener in &mut listeners {
        listener.only_v6 = v4_ports.contains(&listener.address.port());
    }
    Ok(listeners)
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Site {
    /// Empty for the site of `origin`, which takes every host that no other names.
    pub(crate) hosts: Vec<HostPattern>,
    pub(crate) origin: Origin,
    /// Send the client's `Host` to the origin, and not the origin's own name.
    pub(crate) keep_host: bool,
}

pub(super) fn read_sites(root: &Table) -> Result<Vec<Site>, Error> {
    let mut sites: Vec<Site> = Vec::new();
    for table in root.sections("site")? {
        let hosts = table.list("hosts", HostPattern::parse)?.filter(|hosts| !hosts.is_empty());
        let hosts = hosts.ok_or_else(|| table.missing("hosts"))?;
        if let Some(taken) = hosts.iter().find(|host| sites.iter().any(|site| site.hosts.contains(host))) {
            return Err(table.error("hosts", format!("an earlier site has {}; keep one", taken.name)));
        }
        let origin = table.required("origin", Origin::parse)?;
        sites.push(Site {
            hosts,
            origin,
            keep_host: table.value("keep-host", parse::boolean)?.unwrap_or(true),
        });
    }
    let keep_host = root.value("keep-host", parse::boolean)?.unwrap_or(false);
    let origin = root.value("origin", Origin::parse)?;
    sites.extend(origin.map(|origin| Site { hosts: Vec::new(), origin, keep_host }));
    Ok(sites)
}

/// PEM files. The names that a certificate serves are read from it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Certificate {
    pub(crate) chain: PathBuf,
    pub(crate) key: PathBuf,
}

pub(super) fn read_certificates(root: &Table) -> Result<Vec<Certificate>, Error> {
    let read = |table: &Table| {
        let chain = table.path("chain")?.ok_or_else(|| table.missing("chain"))?;
        Ok(Certificate { key: table.path("key")?.unwrap_or_else(|| chain.clone()), chain })
    };
    root.sections("certificate")?.iter().map(read).collect()
}
