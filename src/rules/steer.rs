//! DNS records that send the listed names to the cache.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::IpAddr;

use crate::config::Services;

/// Short, so that clients go back to the real servers soon after the records are taken out.
const TTL_SECONDS: u32 = 300;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum RecordFormat {
    /// Local zones, to include in unbound.conf
    Unbound,
    /// Lines for a file in /etc/dnsmasq.d
    Dnsmasq,
    /// A response policy zone for BIND, which unbound also reads
    #[value(alias = "bind", alias = "bind-rpz")]
    Rpz,
}

#[derive(Clone, Copy, Default)]
struct Coverage {
    itself: bool,
    below: bool,
}

/// Gives the number of names written. `serial` is for the zone's SOA record.
pub(crate) fn write_records(
    services: &Services,
    format: RecordFormat,
    addresses: &[IpAddr],
    serial: u32,
    out: &mut impl Write,
) -> io::Result<usize> {
    let names = steered_names(services);
    match format {
        _ if names.is_empty() => return Ok(0),
        RecordFormat::Unbound => writeln!(out, "server:")?,
        RecordFormat::Dnsmasq => {}
        RecordFormat::Rpz => {
            writeln!(out, "$TTL {TTL_SECONDS}")?;
            writeln!(out, "@ IN SOA localhost. root.localhost. {serial} 3600 600 604800 {TTL_SECONDS}")?;
            writeln!(out, "@ IN NS localhost.")?;
        }
    }
    for (name, coverage) in &names {
        match format {
            RecordFormat::Unbound => write_unbound(name, *coverage, addresses, out)?,
            RecordFormat::Dnsmasq => write_dnsmasq(name, *coverage, addresses, out)?,
            RecordFormat::Rpz => write_rpz(name, *coverage, addresses, out)?,
        }
    }
    Ok(names.len())
}

/// Without addresses, and without names that a wider pattern covers.
fn steered_names(services: &Services) -> BTreeMap<&str, Coverage> {
    let mut names = BTreeMap::<&str, Coverage>::new();
    for rule in services.rules.iter().filter(|rule| rule.steer) {
        for pattern in rule.hosts.iter().chain(services.mirrors_of(rule).map(|(_, mirror)| &mirror.host)) {
            let coverage = names.entry(&pattern.name).or_default();
            coverage.itself |= pattern.scope.covers_itself();
            coverage.below |= pattern.scope.covers_below();
        }
    }
    let all = names.clone();
    names.retain(|name, _| {
        let mut above = name.match_indices('.').filter_map(|(dot, _)| all.get(&name[dot + 1..]));
        !above.any(|coverage| coverage.below) && name.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
    });
    names
}

fn record_type(address: &IpAddr) -> &'static str {
    if address.is_ipv4() { "A" } else { "AAAA" }
}

/// A redirect zone cannot leave out its own name.
fn write_unbound(
    name: &str,
    coverage: Coverage,
    addresses: &[IpAddr],
    out: &mut impl Write,
) -> io::Result<()> {
    writeln!(out, "  local-zone: \"{name}.\" {}", if coverage.below { "redirect" } else { "transparent" })?;
    addresses.iter().try_for_each(|address| {
        writeln!(out, "  local-data: \"{name}. {TTL_SECONDS} IN {} {address}\"", record_type(address))
    })
}

/// `local` keeps queries for the other address family from going upstream, which would lead past the cache.
fn write_dnsmasq(
    name: &str,
    coverage: Coverage,
    addresses: &[IpAddr],
    out: &mut impl Write,
) -> io::Result<()> {
    let pattern = if coverage.itself { name.into() } else { format!("*.{name}") };
    addresses.iter().try_for_each(|address| writeln!(out, "address=/{pattern}/{address}"))?;
    writeln!(out, "local=/{pattern}/")?;
    if coverage.below { Ok(()) } else { writeln!(out, "server=/*.{name}/#") }
}

fn write_rpz(name: &str, coverage: Coverage, addresses: &[IpAddr], out: &mut impl Write) -> io::Result<()> {
    for prefix in [coverage.itself.then_some(""), coverage.below.then_some("*.")].into_iter().flatten() {
        for address in addresses {
            writeln!(out, "{prefix}{name} IN {} {address}", record_type(address))?;
        }
    }
    Ok(())
}
