//! `millpond store`: looks at the devices of a store, or formats them.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;

use bytesize::ByteSize;
use clap::Subcommand;
use serde::Serialize;

use super::Outcome;
use crate::config::{self, ServeArgs, Settings, StoreSettings};
use crate::simulate::progress;
use crate::store::format_device;
use crate::store::inspect::{self, Condition, Info, Verdict};

/// Inspect, verify or format a store
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the layout and the contents of each device; also while a server uses it
    Info(Report),
    /// Read every record and check it; exits with 1 if anything is damaged
    Verify(Report),
    /// Make a file or block device an empty store; `serve` does this by itself for a new or blank one
    Format(Format),
}

#[derive(clap::Args)]
struct Devices {
    /// Files or block devices [default: those of the settings]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The same as PATH, as `serve` spells it
    #[arg(long, value_name = "PATH")]
    store: Vec<PathBuf>,
    /// The settings file of the server
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Report {
    #[command(flatten)]
    devices: Devices,
    /// Print one line of JSON for each device
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
struct Format {
    #[command(flatten)]
    devices: Devices,
    /// The size of each file [default: its present size, or 1GiB]
    #[arg(long, visible_alias = "size", value_name = "SIZE", value_parser = config::store_size)]
    store_size: Option<u64>,
    /// The RAID chunk size times the number of data disks [default: what the kernel reports]
    #[arg(long, value_name = "SIZE", value_parser = config::stripe_size)]
    stripe_size: Option<u32>,
    /// Erase whatever the device holds
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    match args.action {
        Action::Info(report) => report.info(),
        Action::Verify(report) => report.verify(),
        Action::Format(format) => format.run(),
    }
}

impl Devices {
    fn settings(self) -> Result<StoreSettings, Box<dyn Error + Send + Sync>> {
        let mut serve = ServeArgs::default();
        serve.config = self.config;
        let (settings, named) = (Settings::load(&serve)?.store, [self.paths, self.store].concat());
        Ok(if named.is_empty() { settings } else { StoreSettings { paths: named, ..settings } })
    }
}

impl Report {
    fn info(self) -> Outcome {
        for path in self.devices.settings()?.paths_or_default() {
            let info = inspect::info(&path, &progress::bar("reading summaries", 0))?;
            print(self.json, &info, describe_info)?;
        }
        Ok(())
    }

    fn verify(self) -> Outcome {
        let mut damaged = Vec::new();
        for path in self.devices.settings()?.paths_or_default() {
            let verdict = inspect::verify(&path, &progress::bar("verifying", 0))?;
            print(self.json, &verdict, describe_verdict)?;
            if !verdict.is_sound() {
                damaged.push(verdict.path);
            }
        }
        if damaged.is_empty() {
            return Ok(());
        }
        let remedy = "the server fetches such objects again; replace the disk if the damage grows";
        Err(format!("damage found in {}; {remedy}", damaged.join(", ")).into())
    }
}

impl Format {
    fn run(self) -> Outcome {
        let mut settings = self.devices.settings()?;
        settings.size_bytes = self.store_size.or(settings.size_bytes);
        settings.stripe_bytes = self.stripe_size.or(settings.stripe_bytes);
        if settings.paths.is_empty() {
            return Err("name the file or block device to format".into());
        }
        for path in &settings.paths {
            let layout = format_device(path, &settings, self.force)?;
            let [size, segment] = [layout.size_bytes, layout.segment_bytes.into()].map(ByteSize);
            let count = layout.segment_count;
            writeln!(io::stdout(), "{}: formatted, {size} in {count} segments of {segment}", path.display())?;
        }
        Ok(())
    }
}

fn print<T: Serialize>(as_json: bool, report: &T, describe: fn(&T) -> String) -> Outcome {
    let text = if as_json { serde_json::to_string(report)? } else { describe(report) };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn describe_info(info: &Info) -> String {
    let state = match info.condition {
        Condition::Unused => "formatted and never used",
        Condition::InUse => "in use, so the counts are approximate",
        Condition::StoppedCleanly => "stopped cleanly",
        Condition::NotStoppedCleanly => "not stopped cleanly; the next start reads the summaries",
    };
    let [size, segment, stripe, used] =
        [info.size_bytes, info.segment_bytes.into(), info.stripe_bytes.into(), info.used_bytes].map(ByteSize);
    let rows = [
        ("format", info.format.to_string()),
        ("state", state.into()),
        ("devices", info.devices.to_string()),
        ("size", size.to_string()),
        ("sector", format!("{} B", info.sector_bytes)),
        ("stripe", stripe.to_string()),
        ("segments", format!("{} of {segment}, {} free", info.segments, info.free_segments)),
        ("objects", info.objects.to_string()),
        ("records", format!("{} in {used}", info.records)),
        ("tombstones", info.tombstones.to_string()),
        ("bans", info.bans.to_string()),
    ];
    info.path.clone() + &rows.map(|(name, value)| format!("\n  {name:<12}{value}")).concat()
}

fn describe_verdict(verdict: &Verdict) -> String {
    let Verdict { path, sound_records, damaged_records, damaged_structures, read_bytes, findings } = verdict;
    let outcome = match verdict.is_sound() {
        true => "ok".into(),
        false => format!("{damaged_records} damaged records, {damaged_structures} damaged structures"),
    };
    let findings: String = findings.iter().flat_map(|finding| ["\n  ", finding]).collect();
    format!("{path}: {outcome}; {sound_records} sound records, {} read{findings}", ByteSize(*read_bytes))
}
