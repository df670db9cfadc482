//! `millpond warm`.

use std::io::{Read, Write};
use std::net::ToSocketAddrs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use indexmap::IndexSet;
use indicatif::ProgressBar;

use super::Outcome;
use crate::config::{self, Endpoint, parse, text};
use crate::prefetch::warm::{Failure, Warmed, Warmer, list, parse_field};
use crate::simulate::progress;

const MAX_INPUT_BYTES: u64 = 1 << 30;
/// Where there is no terminal for a bar, a line is printed this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(2);

/// Fill a running cache from lists of URLs
///
/// Every URL is tried, also when one fails. The exit status is 0 only if all were read and fetched.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Files with a URL on each line or in a column headed "url"; - for stdin; or URLs themselves
    #[arg(value_name = "LIST", required = true)]
    lists: Vec<String>,
    /// A listener of the cache, forward or reverse
    #[arg(long, short = 'x', value_name = "HOST:PORT", default_value = "127.0.0.1:3128", value_parser = Endpoint::parse)]
    proxy: Endpoint,
    /// URLs fetched at once
    #[arg(long, short = 'j', value_name = "N", default_value_t = 8, value_parser = parse::number(1..=512_usize))]
    concurrency: usize,
    /// Read no faster than this in all, such as "100 Mbit/s" [default: no limit]
    #[arg(long, value_name = "RATE", value_parser = parse::rate)]
    rate: Option<u64>,
    /// Send this field too, such as "Accept-Encoding: gzip" for that variant; repeatable
    #[arg(long, short = 'H', value_name = "FIELD", value_parser = parse_field)]
    header: Vec<String>,
    /// How long a URL may go without progress
    #[arg(long, value_name = "DURATION", default_value = "90s", value_parser = parse::positive_duration)]
    timeout: Duration,
}

#[derive(Default)]
struct Tally {
    fetched: AtomicUsize,
    already_cached: AtomicUsize,
    uncacheable: AtomicUsize,
    failed: AtomicUsize,
    bytes: AtomicU64,
}

pub(crate) fn run(args: Args) -> Outcome {
    let (targets, bad_lines) = read_lists(&args.lists)?;
    let unreachable =
        |cause| format!("the cache at {} cannot be reached: {cause}; start it, or give --proxy", args.proxy);
    let (tally, bar) = (Tally::default(), progress::bar("warming", targets.len() as u64));
    let warmer = Warmer {
        addresses: (&*args.proxy.host, args.proxy.port).to_socket_addrs().map_err(unreachable)?.collect(),
        host: args.proxy.to_string(),
        fields: args.header.concat().into(),
        patience: args.timeout,
        bytes_per_second: args.rate,
        paid_at: Instant::now().into(),
        on_bytes: &|bytes| _ = tally.bytes.fetch_add(bytes, Relaxed),
    };
    let next = AtomicUsize::new(0);
    let work = || {
        let mut connection = None;
        while let Some(target) = targets.get_index(next.fetch_add(1, Relaxed)) {
            match warmer.warm(&mut connection, target) {
                Err(Failure::Unreachable(cause)) => return Err(cause),
                outcome => tally.count(target, outcome, &bar),
            }
        }
        Ok(())
    };
    let outcome = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..args.concurrency.min(targets.len())).map(|_| scope.spawn(work)).collect();
        tally.show_progress(&bar, || workers.iter().all(|worker| worker.is_finished()));
        workers.into_iter().flat_map(|worker| worker.join()).collect::<Result<(), _>>()
    });
    bar.finish_and_clear();
    outcome.map_err(unreachable)?;
    writeln!(std::io::stdout(), "{} URLs: {tally}", targets.len())?;
    match (tally.failed.load(Relaxed), bad_lines) {
        (0, 0) => Ok(()),
        (failed, 0) => Err(format!("{failed} of {} URLs failed", targets.len()).into()),
        (failed, _) => Err(format!("lines without a URL: {bad_lines}; URLs that failed: {failed}").into()),
    }
}

/// Each target once, and the number of lines that were reported as holding none.
fn read_lists(lists: &[String]) -> Result<(IndexSet<String>, usize), config::Error> {
    const REPORTED_LINES: usize = 20;
    let (mut targets, mut bad_lines) = (IndexSet::new(), 0);
    for name in lists {
        let content = if name == "-" {
            let mut bytes = Vec::new();
            std::io::stdin().take(MAX_INPUT_BYTES).read_to_end(&mut bytes).map_err(config::Error::new)?;
            text::decode(bytes)
        } else if let Some(url) = list::target(name).filter(|url| !url.starts_with('/')) {
            targets.insert(url);
            continue;
        } else {
            text::read(Path::new(name))?
        };
        let (found, errors) = list::read(Path::new(name), &content);
        errors.iter().take(REPORTED_LINES).for_each(|error| note(format_args!("{error}")));
        bad_lines += errors.len();
        targets.extend(found);
    }
    if targets.is_empty() {
        return Err(config::Error::new(
            "the list has no URL; write one on each line, such as http://example.com/file",
        ));
    }
    Ok((targets, bad_lines))
}

/// The work matters more than a closed standard error.
fn note(message: std::fmt::Arguments<'_>) {
    let _ = writeln!(std::io::stderr(), "{message}");
}

impl Tally {
    fn count(&self, target: &str, outcome: Result<Warmed, Failure>, bar: &ProgressBar) {
        let counter = match outcome {
            Ok(Warmed::Fetched) => &self.fetched,
            Ok(Warmed::AlreadyCached) => &self.already_cached,
            Ok(Warmed::Uncacheable) => {
                bar.suspend(|| note(format_args!("{target}: it may not be cached")));
                &self.uncacheable
            }
            Err(failure) => {
                bar.suspend(|| note(format_args!("{target}: {failure}")));
                &self.failed
            }
        };
        counter.fetch_add(1, Relaxed);
        bar.inc(1);
    }

    fn show_progress(&self, bar: &ProgressBar, is_done: impl Fn() -> bool) {
        let mut reported = Instant::now();
        while !is_done() {
            std::thread::sleep(Duration::from_millis(20));
            let (done, total) = (bar.position(), bar.length().unwrap_or(0));
            bar.set_message(format!("{done}/{total}, {}", ByteSize(self.bytes.load(Relaxed))));
            if bar.is_hidden() && reported.elapsed() >= REPORT_INTERVAL {
                reported = Instant::now();
                note(format_args!("{done} of {total} URLs: {self}"));
            }
        }
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [fetched, cached, uncacheable, failed] =
            [&self.fetched, &self.already_cached, &self.uncacheable, &self.failed]
                .map(|count| count.load(Relaxed));
        let bytes = ByteSize(self.bytes.load(Relaxed));
        write!(
            out,
            "{fetched} fetched, {cached} already cached, {uncacheable} not cacheable, {failed} failed; {bytes}"
        )
    }
}
