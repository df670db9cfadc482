//! `millpond simulate`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::ValueEnum;

use super::Outcome;
use crate::config::{Cost, FilterName, PolicyName, PolicySettings, parse};
use crate::simulate::report::{self, Format};
use crate::simulate::sweep::{self, Contender, Sweep};
use crate::simulate::trace::{self, Trace};
use crate::simulate::{chart, polling};

const TABLE_PERCENTS: &[f64] = &[1.0, 10.0];
const CHART_PERCENTS: &[f64] = &[0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0];

/// Compare policies and cache sizes on a request trace
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Squid, combined, LanCache or JSON access logs, or CSV; plain, gzip or zstd; oldest first; - for stdin
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,
    /// Any policies of `serve`, belady, infinite, or all
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = contenders)]
    #[arg(default_value = "auto,cera,gdsf,s3-fifo,lru")]
    policy: Vec<Contenders>,
    /// Cache sizes: bytes, 20MiB, or 1% of the trace's distinct bytes [default: 1%,10%, and more for svg]
    #[arg(long, value_name = "SIZE,SIZE", value_delimiter = ',', value_parser = size)]
    size: Vec<Size>,
    /// What a miss costs; several compare them
    #[arg(long, value_delimiter = ',', default_value = "packets", ignore_case = true)]
    cost: Vec<Cost>,
    /// Admission; several compare them
    #[arg(long, value_delimiter = ',', default_value = "off", ignore_case = true)]
    filter: Vec<FilterName>,
    #[arg(long, default_value = "table", ignore_case = true)]
    format: Format,
    /// Draw load time saved against bytes cached, as the weighted filter grows lenient, as SVG
    #[arg(long, conflicts_with_all = ["policy", "size", "cost", "filter", "chunk", "write_budget"])]
    filter_curve: bool,
    /// Cache large objects in chunks of this size, as the server does at 1MiB [default: whole]
    #[arg(long, value_name = "SIZE", value_parser = parse::size_within(4096..=1 << 40))]
    chunk: Option<u64>,
    /// Write no more than this in a day of the trace
    #[arg(long, value_name = "SIZE", value_parser = parse::size_within(1..=1 << 60))]
    write_budget: Option<u64>,
    /// The largest object that lru-threshold takes [default: 512KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    lru_threshold: Option<u64>,
    /// Simulations that run at once [default: one for each CPU]
    #[arg(long, value_name = "N", value_parser = parse::number(1..=1024_usize))]
    threads: Option<usize>,
    #[command(flatten)]
    polling: polling::Args,
}

#[derive(Clone)]
struct Contenders(Vec<Contender>);

#[derive(Clone, Copy)]
enum Size {
    Bytes(u64),
    Percent(f64),
}

fn contenders(text: &str) -> Result<Contenders, String> {
    let online = PolicyName::value_variants().iter().copied().map(Contender::Online);
    Ok(Contenders(match text.trim().to_ascii_lowercase().as_str() {
        "all" => online.chain([Contender::Belady]).collect(),
        "belady" => vec![Contender::Belady],
        "infinite" => vec![Contender::Infinite],
        name => {
            vec![Contender::Online(parse::choice(name).map_err(|remedy| remedy + ", belady, infinite, all")?)]
        }
    }))
}

fn size(text: &str) -> Result<Size, String> {
    let size = match text.trim().strip_suffix('%') {
        Some(percent) => {
            percent.trim().parse().ok().filter(|percent| *percent > 0.0 && *percent <= 1e4).map(Size::Percent)
        }
        None => parse::size(text).ok().filter(|&bytes| bytes > 0).map(Size::Bytes),
    };
    size.ok_or_else(|| r#"write a size above zero, such as 1048576, "20MiB" or "1%""#.into())
}

/// Reads the files, and says on standard error what was in them.
pub(super) fn read_trace(paths: &[PathBuf]) -> Result<Trace, trace::Error> {
    let (trace, skipped) = Trace::read(paths)?;
    // The results matter more than a closed standard error.
    let _ = writeln!(io::stderr(), "{trace}{skipped}");
    Ok(trace)
}

pub(crate) fn run(args: Args) -> Outcome {
    let trace = read_trace(&args.traces)?;
    let out = &mut io::stdout().lock();
    if args.filter_curve {
        if !trace.has_latency {
            return Err(sweep::Error::NoLatency("--filter-curve", "leave it out").into());
        }
        return Ok(out.write_all(chart::filter_curve(&trace)?.as_bytes())?);
    }
    if !args.polling.polling.is_empty() {
        return Ok(args.polling.run(&trace, args.one_cache(&trace)?, args.format, out)?);
    }
    let rows = args.sweep(trace.distinct_bytes()).run(&trace)?;
    match args.format {
        Format::Table => report::table(out, &rows, trace.distinct_bytes())?,
        Format::Json => report::json(out, &rows)?,
        Format::Csv => report::csv(out, &rows)?,
        Format::Svg => out.write_all(chart::against_size(&rows)?.as_bytes())?,
    }
    Ok(())
}

impl Args {
    /// The first policy, filter and cost at the one size. Without a size, `None` stands for an infinite cache.
    fn one_cache(&self, trace: &Trace) -> Result<Option<(PolicySettings, u64)>, String> {
        let sweep = self.sweep(trace.distinct_bytes());
        match (self.size.len(), sweep.contenders[0]) {
            (0, _) | (1, Contender::Infinite) => Ok(None),
            (1, Contender::Online(name)) => {
                let (filter, cost, lru_threshold_bytes) =
                    (self.filter[0], self.cost[0], sweep.lru_threshold_bytes);
                sweep::check_cost(trace, cost).map_err(|error| error.to_string())?;
                let settings = PolicySettings { policy: name, filter, cost, lru_threshold_bytes };
                Ok(Some((settings, sweep.sizes_bytes[0])))
            }
            _ => Err("--polling takes one --size and a policy of `serve`; run it once for each".into()),
        }
    }

    fn sweep(&self, distinct_bytes: u64) -> Sweep {
        let defaults = if self.format == Format::Svg { CHART_PERCENTS } else { TABLE_PERCENTS };
        let sizes = if self.size.is_empty() {
            defaults.iter().copied().map(Size::Percent).collect()
        } else {
            self.size.clone()
        };
        let in_bytes = |size| match size {
            Size::Bytes(bytes) => bytes,
            Size::Percent(percent) => (distinct_bytes as f64 * percent / 100.0) as u64,
        };
        Sweep {
            contenders: self.policy.iter().flat_map(|contenders| contenders.0.iter().copied()).collect(),
            filters: self.filter.clone(),
            costs: self.cost.clone(),
            sizes_bytes: sizes.into_iter().map(in_bytes).collect(),
            lru_threshold_bytes: self.lru_threshold.unwrap_or(PolicySettings::default().lru_threshold_bytes),
            chunk_bytes: self.chunk,
            daily_write_budget_bytes: self.write_budget,
            threads: self
                .threads
                .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)),
        }
    }
}
