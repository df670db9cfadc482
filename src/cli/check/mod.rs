//! `millpond check`. It changes nothing, and may run beside a running cache.

mod cpus;
mod disks;
mod finding;
mod kernel;
mod machine;
mod memory;
mod probe;

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};

use super::Outcome;
use crate::config::{Mode, ServeArgs, Settings, parse};
use crate::observe::LogTarget;
use crate::shard;
use finding::{Finding, advice, fine, problem};
use machine::Machine;

const TUNE: &str =
    "run `millpond-tune apply` (tuning/tune.py in the source); `millpond-tune show` gives the reasons";

/// Check the settings and this machine, with a remedy for each finding
///
/// Loads the settings as serve would, inspects kernel features, limits, CPUs, interrupts and disks, and adds up
/// the RAM that the settings take. It changes nothing. The exit status is 1 if there is a problem; advice leaves
/// it 0.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Check the settings and the files that they name, but not this machine
    #[arg(long)]
    settings_only: bool,
    /// Also measure how fast each store reads, for two seconds
    #[arg(long, conflicts_with = "settings_only")]
    probe: bool,
    /// The mean size of a cached object, for the size of the index; a large object counts as chunks of 1MiB
    #[arg(long, value_name = "SIZE", default_value = "64KiB", value_parser = parse::size_within(1..=u64::MAX))]
    object_size: u64,
    #[command(flatten, next_help_heading = "Settings, as for serve")]
    serve: ServeArgs,
}

pub(crate) fn run(args: Args) -> Outcome {
    let settings = Settings::load(&args.serve)?;
    super::serve::try_files(&settings)?;
    let source = args.serve.config.as_ref().map_or("the settings".into(), |path| path.display().to_string());
    let mut sections =
        vec![("Settings", vec![fine(format!("{source} and every file named there can be read"))])];
    if !args.settings_only {
        sections[0].1.extend(addresses(&settings).chain(log_file(&settings)));
        sections.extend(inspect_machine(&args, &settings));
    }

    let mut out = std::io::stdout().lock();
    for (title, findings) in &sections {
        writeln!(out, "{title}")?;
        findings.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
    }
    let findings = sections.iter().flat_map(|(_, findings)| findings);
    match findings.filter(|finding| matches!(finding, Finding::Problem { .. })).count() {
        0 => Ok(()),
        1 => Err("there is a problem; its remedy is above".into()),
        count => Err(format!("there are {count} problems; their remedies are above").into()),
    }
}

fn inspect_machine(args: &Args, settings: &Settings) -> [(&'static str, Vec<Finding>); 6] {
    let machine = Machine::this();
    let (shards, placement) = match shard::cpus(settings) {
        Ok(shards) => (shards.clone(), cpus::placement(&machine, &shards)),
        Err(error) => (settings.cpus.clone().unwrap_or_default(), vec![Finding::from_error(error)]),
    };
    let disks = disks::inspect(&machine, &settings.store, args.probe);
    [
        ("Kernel", kernel::features(&machine, settings)),
        ("Limits", kernel::limits(settings, shards.len())),
        ("CPUs", placement),
        ("Interrupts", cpus::interrupts(&machine, &shards)),
        ("Disks", disks.findings),
        ("Memory", memory::budget(&machine, settings, shards.len(), &disks.sizes_bytes, args.object_size)),
    ]
}

/// The ports themselves are not tried, because a running cache has them.
fn addresses(settings: &Settings) -> impl Iterator<Item = Finding> {
    let own = settings.listeners.iter().filter(|listener| listener.mode != Mode::Tproxy);
    let unusable = own.map(|listener| listener.address).chain([settings.admin]).filter_map(|address| {
        let cause = UdpSocket::bind(SocketAddr::new(address.ip(), 0)).err()?;
        Some(problem(
            format!("cannot listen on {address}: {cause}"),
            "use an address that `ip address` lists",
        ))
    });
    let exposed = settings.admin.ip().is_unspecified().then(|| {
        let what = format!("every network can read the admin port {}", settings.admin);
        advice(what, "give admin the address of a management network, or put a firewall before it")
    });
    unusable.chain(exposed)
}

fn log_file(settings: &Settings) -> Option<Finding> {
    let LogTarget::File(path) = &settings.log.target else { return None };
    match rustix::fs::access(path, rustix::fs::Access::WRITE_OK) {
        Ok(()) if path.is_dir() => {
            Some(problem(format!("{} is a folder", path.display()), "give access-log a file"))
        }
        Ok(()) => None,
        Err(rustix::io::Errno::NOENT) => disks::writable_folder(disks::folder_of(path), path).err(),
        Err(cause) => Some(problem(
            format!("cannot write {}: {cause}", path.display()),
            "give it to the user that runs the cache",
        )),
    }
}
