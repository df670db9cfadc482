//! Client polling against a polling server, on the measures of Kim, Cho and Koh.
//!
//! What the cache evicts is worked out once and is the same for every strategy. After that each URL is
//! independent of the others.

mod changes;
mod strategy;

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use serde::Serialize;

use self::changes::{Changes, Generator, SPREAD};
use self::strategy::{Counts, Strategy, Visit};
use super::cache::{Cache, Chunks};
use super::trace::Trace;
use super::{progress, report};
use crate::config::{PolicySettings, parse};
use crate::poller::parse_period;

/// The paper's Table 1, where a miss costs 1.
const HIT_TIME: f64 = 0.179;
const VERIFY_TIME: f64 = 0.425;
const VERIFY_TRAFFIC: f64 = 0.030;
/// The link's messages beside a validation of about 500 bytes: an offer has some 150, the others 27.
const WATCH_TRAFFIC: f64 = VERIFY_TRAFFIC * 150.0 / 500.0;
const NOTE_TRAFFIC: f64 = VERIFY_TRAFFIC * 27.0 / 500.0;
/// Cached objects looked at for each request, to learn when they were evicted.
const SWEEP_STEP: usize = 16;
/// Sums of times must not overflow.
const MAX_TIME_MS: u64 = 1 << 48;

#[derive(clap::Args)]
#[group(id = "polling-arguments")]
pub(crate) struct Args {
    /// Compare client polling with a polling server at these periods, in an infinite cache unless given --size
    #[arg(long, value_name = "PERIOD,PERIOD", value_delimiter = ',', value_parser = parse_period)]
    #[arg(num_args = 0..=1, default_missing_value = "1h,12h,48h")]
    #[arg(conflicts_with_all = ["filter_curve", "chunk", "write_budget"])]
    pub(crate) polling: Vec<Duration>,
    /// For a trace without modification times: the median time between generated changes of a URL
    #[arg(long, value_name = "DURATION", default_value = "30d", requires = "polling")]
    #[arg(value_parser = parse::positive_duration)]
    change_interval: Duration,
    /// The seed of the generated changes
    #[arg(long, value_name = "N", default_value_t = 1, requires = "polling")]
    seed: u64,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("--polling needs times and the trace has none; add a time column in seconds or ISO 8601")]
    NoTimes,
    #[error("--polling cannot use times this far in the future; give them in seconds since 1970")]
    FarTimes,
    #[error("--polling has no chart; use --format table, json or csv")]
    Chart,
    #[error(transparent)]
    Output(#[from] io::Error),
}

/// The last five are the paper's measures. Times and traffic are relative to a miss for every request.
#[derive(Serialize)]
struct Row {
    strategy: &'static str,
    period_seconds: f64,
    /// `trace` or `generated`.
    modification_times: &'static str,
    requests: u64,
    hits: u64,
    verifies: u64,
    misses: u64,
    polls: u64,
    stale_rate: f64,
    response_time: f64,
    bottleneck_traffic: f64,
    beyond_traffic: f64,
    origin_requests: u64,
}

impl Args {
    /// `cache` is the policy and the capacity, or `None` for an infinite one.
    pub(crate) fn run(
        &self,
        trace: &Trace,
        cache: Option<(PolicySettings, u64)>,
        format: report::Format,
        out: &mut impl Write,
    ) -> Result<(), Error> {
        let end_ms = *trace.times_ms.last().ok_or(Error::NoTimes)?;
        if end_ms > MAX_TIME_MS {
            return Err(Error::FarTimes);
        }
        let generator =
            Generator { median_interval_ms: self.change_interval.as_millis() as u64, seed: self.seed };
        let generator = trace.modified_ms.iter().all(|&time_ms| time_ms == 0).then_some(generator);
        let rows = || self.compare(trace, &evictions(trace, cache), generator, end_ms);
        match format {
            report::Format::Svg => return Err(Error::Chart),
            report::Format::Table => {
                write_table(out, &rows())?;
                writeln!(
                    out,
                    "\nTime and traffic are relative to a miss for every request, and changes to client polling."
                )?;
                writeln!(out, "{}", self.source_of_changes(generator.is_some()))?;
            }
            report::Format::Json => report::json(out, &rows())?,
            report::Format::Csv => {
                let mut writer = csv::Writer::from_writer(Vec::new());
                rows().iter().try_for_each(|row| writer.serialize(row)).map_err(io::Error::from)?;
                out.write_all(&writer.into_inner().map_err(|error| error.into_error())?)?;
            }
        }
        Ok(())
    }

    fn compare(
        &self,
        trace: &Trace,
        evicted_ms: &[Option<u64>],
        generator: Option<Generator>,
        end_ms: u64,
    ) -> Vec<Row> {
        let url_of = |number: &usize| trace.objects[trace.requests[*number].object as usize].url;
        let mut numbers: Vec<usize> = (0..trace.requests.len()).collect();
        numbers.sort_by_cached_key(url_of);
        let cases = self
            .polling
            .iter()
            .flat_map(|period| Strategy::ALL.map(|strategy| (*period, strategy, Counts::default())));
        let (mut cases, bar) = (cases.collect::<Vec<_>>(), progress::bar("polling", numbers.len() as u64));
        for requests in numbers.chunk_by(|one, other| url_of(one) == url_of(other)) {
            let changes = Changes::of(trace, url_of(&requests[0]), requests, generator);
            let visit = |&number: &usize| Visit {
                time_ms: trace.times_ms[number],
                evicted_ms: evicted_ms.get(number).copied().flatten(),
            };
            let visits: Vec<_> = requests.iter().map(visit).collect();
            for (period, strategy, counts) in &mut cases {
                strategy.play(period.as_millis() as u64, &visits, &changes, end_ms, counts);
            }
            bar.inc(requests.len() as u64);
        }
        cases
            .into_iter()
            .map(|(period, strategy, counts)| Row::new(strategy, period, counts, generator.is_some()))
            .collect()
    }

    fn source_of_changes(&self, is_generated: bool) -> String {
        if !is_generated {
            return "Modification times are the trace's own.".into();
        }
        format!(
            "The trace has no modification times, so they were generated (seed {}): each URL changes at its own\n\
             interval, within a factor of {SPREAD} of {}. A change of size counts as a change too.",
            self.seed,
            written(self.change_interval)
        )
    }
}

/// For each request, when the copy that it leaves is evicted, if before the URL's next request. Empty for an
/// infinite cache. As in the server, an eviction is noticed by a sweep, a little after it happens.
fn evictions(trace: &Trace, cache: Option<(PolicySettings, u64)>) -> Vec<Option<u64>> {
    let Some((settings, capacity_bytes)) = cache else { return Vec::new() };
    let chunks = Chunks::new(trace, None);
    let mut cache = Cache::new(trace, &chunks, settings, capacity_bytes);
    let mut evicted_ms = vec![None; trace.requests.len()];
    // By URL: its last request, while that one's copy is cached.
    let (mut last_request, mut cached) = (vec![None::<usize>; trace.objects.len()], VecDeque::new());
    for (number, (request, &now_ms)) in trace.requests.iter().zip(&trace.times_ms).enumerate() {
        let mut is_gone = |cache: &Cache<'_>, earlier: usize| {
            evicted_ms[earlier] = (!cache.holds(trace.requests[earlier].object as usize)).then_some(now_ms);
            evicted_ms[earlier].is_some()
        };
        let url = trace.objects[request.object as usize].url as usize;
        match last_request[url].replace(number) {
            Some(earlier) => _ = is_gone(&cache, earlier),
            None => cached.push_front(url),
        }
        cache.play(number..number + 1);
        for _ in 0..SWEEP_STEP.min(cached.len()) {
            let Some(url) = cached.pop_front() else { break };
            last_request[url] = last_request[url].filter(|&earlier| !is_gone(&cache, earlier));
            cached.extend(last_request[url].map(|_| url));
        }
    }
    evicted_ms
}

impl Row {
    fn new(strategy: Strategy, period: Duration, counts: Counts, is_generated: bool) -> Self {
        let Counts { hits, stale_hits, verifies, misses, polls, watches, notes } = counts;
        let requests = hits + verifies + misses;
        let mean = |terms: &[(u64, f64)]| {
            terms.iter().map(|(count, cost)| *count as f64 * cost).sum::<f64>() / requests as f64
        };
        Self {
            strategy: strategy.name(),
            period_seconds: period.as_secs_f64(),
            modification_times: if is_generated { "generated" } else { "trace" },
            requests,
            hits,
            verifies,
            misses,
            polls,
            stale_rate: mean(&[(stale_hits, 1.0)]),
            response_time: mean(&[(hits, HIT_TIME), (verifies, VERIFY_TIME), (misses, 1.0)]),
            bottleneck_traffic: mean(&[
                (verifies, VERIFY_TRAFFIC),
                (misses, 1.0),
                (watches, WATCH_TRAFFIC),
                (notes, NOTE_TRAFFIC),
            ]),
            beyond_traffic: mean(&[(verifies + polls, VERIFY_TRAFFIC), (misses, 1.0)]),
            origin_requests: verifies + misses + polls,
        }
    }
}

fn write_table(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    let heads = [
        "period",
        "polling",
        "stale rate",
        "response time",
        "bottleneck traffic",
        "traffic beyond",
        "origin requests",
    ];
    let mut lines = vec![heads.map(String::from)];
    for (client, row) in
        rows.chunks(Strategy::ALL.len()).flat_map(|rows| rows.iter().map(|row| (&rows[0], row)))
    {
        let cell = |measure: fn(&Row) -> f64, decimals: usize| {
            let change = format!("{:+.1}%", 100.0 * (measure(row) / measure(client) - 1.0));
            format!("{:.decimals$} {:>8}", measure(row), if std::ptr::eq(row, client) { "" } else { &change })
        };
        lines.push([
            written(Duration::from_secs_f64(row.period_seconds)),
            row.strategy.into(),
            format!("{:.3}%", 100.0 * row.stale_rate),
            cell(|row| row.response_time, 4),
            cell(|row| row.bottleneck_traffic, 4),
            cell(|row| row.beyond_traffic, 4),
            cell(|row| row.origin_requests as f64, 0),
        ]);
    }
    report::aligned(out, &lines, 2)
}

fn written(time: Duration) -> String {
    humantime::format_duration(time).to_string()
}
