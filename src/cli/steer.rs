//! `millpond steer`.

use std::io::{BufWriter, Write};
use std::net::IpAddr;
use std::time::UNIX_EPOCH;

use super::Outcome;
use crate::config::{Mode, ServeArgs, Settings};
use crate::rules::{RecordFormat, write_records};

/// Write the DNS records that steer the names of the service rules to the cache
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The DNS server that is to read them
    #[arg(long, value_enum, ignore_case = true)]
    format: RecordFormat,
    /// The cache's address as clients reach it; repeatable [default: that of each steered listener]
    #[arg(long, value_name = "IP")]
    address: Vec<IpAddr>,
    #[command(flatten, next_help_heading = "Settings, as for serve")]
    settings: ServeArgs,
}

pub(crate) fn run(args: Args) -> Outcome {
    let settings = Settings::load(&args.settings)?;
    let mut addresses = args.address;
    if addresses.is_empty() {
        let steered = settings.listeners.iter().filter(|listener| listener.mode == Mode::Steered);
        addresses.extend(steered.map(|listener| listener.address.ip()).filter(|ip| !ip.is_unspecified()));
    }
    if addresses.is_empty() || addresses.iter().any(IpAddr::is_unspecified) {
        return Err("the cache's address is not known; give it, such as --address 10.0.0.2".into());
    }
    let is_private = |address: &IpAddr| matches!(address, IpAddr::V4(address) if address.is_private());
    if settings.services.mirrors.contains_key("steam") && !addresses.iter().any(is_private) {
        tracing::warn!("Steam uses a cache only at an address in 10/8, 172.16/12 or 192.168/16; give it one");
    }
    let serial = UNIX_EPOCH.elapsed()?.as_secs() as u32;
    let mut out = BufWriter::new(std::io::stdout().lock());
    if write_records(&settings.services, args.format, &addresses, serial, &mut out)? == 0 {
        return Err("no name is listed for steering; give --profiles, --cache-domains or --config".into());
    }
    Ok(out.flush()?)
}
