//! `millpond replay`.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;

use super::Outcome;
use crate::config::{Cost, parse};
use crate::simulate::replay::{Replay, Report};
use crate::simulate::{report, sweep};

/// Play a trace through a running proxy, and report what it spared the built-in origin
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Access logs or CSV files, as for `simulate`
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,
    /// The proxy under test
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3128", value_parser = address)]
    proxy: SocketAddr,
    /// Where the built-in origin listens [default: a free port on loopback]
    #[arg(long, value_name = "ADDR", visible_alias = "listen", value_parser = address)]
    origin: Option<SocketAddr>,
    /// The proxy is a reverse proxy for --origin: send it paths, not whole URLs
    #[arg(long, requires = "origin")]
    reverse: bool,
    /// Requests in flight. 1 keeps the trace's order exactly
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse::number(1..=1024_usize))]
    connections: usize,
    /// Have the origin wait the trace's latency, times FACTOR (as --delays=0.01), before it answers
    #[arg(long, value_name = "FACTOR", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    #[arg(value_parser = parse::number(0.0..=100.0_f64))]
    delays: Option<f64>,
    /// What a miss costs, for the cost reduction ratio
    #[arg(long, default_value_t, ignore_case = true)]
    cost: Cost,
    /// How long the proxy may stay silent, beyond the origin's longest delay
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse::positive_duration)]
    timeout: Duration,
    /// Part of every URL. Repeat it, and --origin, to meet a warm cache [default: random]
    #[arg(long, value_parser = parse::name)]
    name: Option<String>,
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Json,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    parse::address(text.trim_start_matches("http://").trim_end_matches('/'))
}

pub(crate) fn run(args: Args) -> Outcome {
    let trace = super::simulate::read_trace(&args.traces)?;
    sweep::check_cost(&trace, args.cost)?;
    if args.delays.is_some() && !trace.has_latency {
        return Err(sweep::Error::NoLatency("--delays", "leave it out").into());
    }
    let delay_scale = args.delays.unwrap_or(0.0);
    let longest_us = trace.requests.iter().map(|request| request.latency_us).max().unwrap_or(0);
    let replay = Replay {
        proxy: args.proxy,
        origin: args.origin.unwrap_or(([127, 0, 0, 1], 0).into()),
        reverse: args.reverse,
        connections: args.connections,
        delay_scale,
        cost: args.cost,
        timeout: args.timeout + Duration::from_micros(longest_us.into()).mul_f64(delay_scale),
        name: args.name.unwrap_or_else(|| format!("{:08x}", fastrand::u32(..))),
    };
    let report = replay.run(&trace)?;
    match args.format {
        Format::Table => table(&mut io::stdout(), &report, args.cost)?,
        Format::Json => report::json(&mut io::stdout(), &report)?,
    }
    match report.first_failure {
        Some(failure) => {
            Err(format!("{} requests failed; the first was {failure}", report.failed_requests).into())
        }
        None => Ok(()),
    }
}

fn table(out: &mut impl Write, report: &Report, cost: Cost) -> io::Result<()> {
    let [hits, bytes, saved] = report.ratios.all().map(report::percent);
    let lines = [
        ["requests".into(), report.requests.to_string()],
        ["failed".into(), report.failed_requests.to_string()],
        ["hit ratio".into(), hits],
        ["byte hit ratio".into(), bytes],
        [format!("CRR ({cost})"), saved],
        ["served".into(), ByteSize(report.served_bytes).to_string()],
        ["sent by the origin".into(), ByteSize(report.origin_bytes).to_string()],
        ["requests to the origin".into(), report.origin_requests.to_string()],
        ["seconds".into(), format!("{:.1}", report.seconds)],
    ];
    report::aligned(out, &lines, 1)
}
