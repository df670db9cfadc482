//! `millpond top`.

mod frame;
mod sample;
mod terminal;

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use super::Outcome;
use super::admin_client::{Client, DEFAULT_NODE, Error, Node};
use crate::config::parse;
use sample::Sample;
use terminal::Terminal;

const SCRAPE_TIMEOUT: Duration = Duration::from_secs(5);

/// Watch a running cache in the terminal
///
/// Shows savings, results, latency by phase, services, disks and shards. Press q to leave.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The cache's admin address
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_NODE)]
    admin: Node,
    /// The time between updates, over which rates are taken
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse::positive_duration)]
    interval: Duration,
    /// Print one report and end, as it does when the output is not a terminal
    #[arg(long)]
    once: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let client = Client::new(&args.admin, SCRAPE_TIMEOUT);
    let scrape = || {
        let sample = client
            .get("/metrics")
            .and_then(|text| Sample::parse(&text, Instant::now()).ok_or(Error::Foreign));
        sample.map_err(|error| format!("{}: {error}", args.admin))
    };
    let mut earlier = scrape()?;
    if args.once || !std::io::stdout().is_terminal() {
        std::thread::sleep(args.interval);
        let lines = frame::lines(&args.admin, &scrape()?, &earlier);
        return Ok(writeln!(std::io::stdout(), "{}", lines.join("\n"))?);
    }
    let terminal = Terminal::take()?;
    terminal.show(&frame::lines(&args.admin, &earlier, &earlier))?;
    while !terminal.is_quit_within(args.interval)? {
        match scrape() {
            Ok(latest) => {
                terminal.show(&frame::lines(&args.admin, &latest, &earlier))?;
                earlier = latest;
            }
            Err(problem) => terminal.show(&[problem])?,
        }
    }
    Ok(())
}
