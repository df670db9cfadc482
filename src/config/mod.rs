//! Settings: the flags of `serve` over a TOML file, checked and turned into plain data.
//!
//! Every error names the key, where it was written and what would be right.

mod access;
mod cache_domains;
mod cluster;
mod error;
mod flags;
pub(crate) mod host;
mod limits;
mod listeners;
pub(crate) mod parse;
pub(crate) mod pem;
mod policy;
mod running;
mod services;
mod store;
mod table;
#[cfg(test)]
mod tests;
pub(crate) mod text;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

pub(crate) use self::access::{Access, Ports, Traffic};
pub(crate) use self::cluster::*;
pub(crate) use self::error::{Error, quoted};
pub(crate) use self::flags::ServeArgs;
pub(crate) use self::host::{HostPattern, Origin, Scope};
pub(crate) use self::limits::{Limits, Timeouts};
pub(crate) use self::listeners::{Certificate, Listener, Mode, Site};
pub(crate) use self::policy::*;
pub(crate) use self::services::{Actions, Lifetime, Mirror, Rule, Services};
pub(crate) use self::store::*;
pub(crate) use self::table::Table;
use crate::observe::{LogSettings, LogTarget};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// Never empty.
    pub(crate) listeners: Vec<Listener>,
    pub(crate) sites: Vec<Site>,
    pub(crate) certificates: Vec<Certificate>,
    pub(crate) admin: SocketAddr,
    pub(crate) admin_token_file: Option<PathBuf>,
    /// This cache's name in `Via`, `Cache-Status` and the LanCache fields.
    pub(crate) hostname: String,
    /// Whom to become, once the listeners are bound.
    pub(crate) user: Option<String>,

    /// One shard on each entry, so a CPU given twice runs two. `None` is every CPU it may use.
    pub(crate) cpus: Option<Vec<usize>>,
    pub(crate) io: IoChoice,
    pub(crate) sqpoll: bool,
    pub(crate) busy_poll: Option<Duration>,
    pub(crate) ram_bytes: u64,
    pub(crate) store: StoreSettings,
    pub(crate) policy: PolicySettings,
    pub(crate) cluster: ClusterSettings,

    pub(crate) hosts_file: Option<PathBuf>,
    /// Empty for the system's.
    pub(crate) dns_servers: Vec<SocketAddr>,
    pub(crate) origin_roots: Vec<Roots>,

    pub(crate) access: Access,
    pub(crate) block_lists: Vec<PathBuf>,
    pub(crate) services: Services,
    pub(crate) traffic: Traffic,
    pub(crate) replay_set_cookie: bool,
    pub(crate) limits: Limits,
    pub(crate) timeouts: Timeouts,
    pub(crate) log: LogSettings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum IoChoice {
    Auto,
    #[value(alias = "io-uring")]
    Uring,
    Epoll,
}

/// A source of the certificate authorities that HTTPS origins are verified against.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Roots {
    System,
    File(PathBuf),
}

impl Settings {
    /// Reads the settings file, if there is one, and lays the flags over it.
    pub(crate) fn load(args: &ServeArgs) -> Result<Self, Error> {
        let root = match &args.config {
            Some(path) => Table::parse(path, &text::read(path)?)?,
            None => Table::default(),
        };
        args.overlay(&root);
        Self::read(&root)
    }

    #[cfg(test)]
    pub(crate) fn from_toml(text: &str) -> Result<Self, Error> {
        Self::read(&Table::parse("millpond.toml".as_ref(), text)?)
    }

    fn read(root: &Table) -> Result<Self, Error> {
        let sites = listeners::read_sites(root)?;
        let certificates = listeners::read_certificates(root)?;
        let settings = Self {
            listeners: listeners::read(root, !sites.is_empty(), !certificates.is_empty())?,
            sites,
            certificates,
            admin: root.value("admin", parse::address)?.unwrap_or((Ipv4Addr::LOCALHOST, 9128).into()),
            admin_token_file: root.path("admin-token-file")?,
            hostname: root.value("hostname", parse::name)?.unwrap_or_else(system_hostname),
            user: root.value("user", parse::name)?,
            cpus: root.list("cpus", parse::cpus)?.map(|lists| lists.concat()).filter(|cpus| !cpus.is_empty()),
            io: root.value("io", parse::choice)?.unwrap_or(IoChoice::Auto),
            sqpoll: root.value("sqpoll", parse::boolean)?.unwrap_or(false),
            busy_poll: root.value("busy-poll", parse::duration)?.filter(|time| !time.is_zero()),
            ram_bytes: root.value("ram", parse::size)?.unwrap_or(256 << 20),
            store: store::read(root)?,
            policy: policy::read(root)?,
            cluster: cluster::read(root)?,
            hosts_file: root.path("hosts")?,
            dns_servers: root.list("dns", dns_server)?.unwrap_or_default(),
            origin_roots: read_roots(root)?,
            access: Access::read(&root.section("access")?)?,
            block_lists: root.paths("block-list")?.unwrap_or_default(),
            services: Services::read(root)?,
            traffic: Traffic::read(&root.section("traffic")?)?,
            replay_set_cookie: root.value("replay-set-cookie", parse::boolean)?.unwrap_or(false),
            limits: Limits::read(&root.section("limits")?)?,
            timeouts: Timeouts::read(&root.section("timeouts")?)?,
            log: read_log(root)?,
        };
        root.refuse_unknown_keys()?;
        let admin = settings.admin;
        if admin.port() != 0 && settings.listeners.iter().any(|listener| listener.address == admin) {
            return Err(root.error("admin", format!("clients connect to {admin}; give admin another port")));
        }
        Ok(settings)
    }
}

fn system_hostname() -> String {
    parse::name(&rustix::system::uname().nodename().to_string_lossy()).unwrap_or_else(|_| "millpond".into())
}

fn dns_server(text: &str) -> Result<SocketAddr, String> {
    text.parse::<IpAddr>()
        .map(|address| (address, 53).into())
        .or_else(|_| text.parse())
        .map_err(|_| r#"write an address such as "192.0.2.53", or "192.0.2.53:5353" with a port"#.into())
}

fn read_roots(root: &Table) -> Result<Vec<Roots>, Error> {
    let source = |text: &str| match parse::text(text)?.as_str() {
        "system" => Ok(Roots::System),
        path => Ok(Roots::File(root.locate("origin-ca", path))),
    };
    Ok(root.list("origin-ca", source)?.unwrap_or(vec![Roots::System]))
}

fn read_log(root: &Table) -> Result<LogSettings, Error> {
    let target = |text: &str| match parse::text(text)?.as_str() {
        "off" | "false" => Ok(LogTarget::Off),
        "-" => Ok(LogTarget::Stdout),
        path => Ok(LogTarget::File(root.locate("access-log", path))),
    };
    Ok(LogSettings {
        target: root.value("access-log", target)?.unwrap_or(LogTarget::Stdout),
        format: root.value("log-format", parse::choice)?.unwrap_or_default(),
        anonymise: root.value("log-anonymise", parse::boolean)?.unwrap_or(false),
        queries: root.value("log-queries", parse::boolean)?.unwrap_or(false),
    })
}
