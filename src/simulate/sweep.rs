//! Every combination of policy, filter, cost and size on one trace, spread over the cores.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use indicatif::ProgressBar;

use super::cache::{Cache, Chunks, Outcome};
use super::report::Row;
use super::savings::Sums;
use super::trace::Trace;
use super::{foresight, progress};
use crate::config::{Cost, FilterName, PolicyName, PolicySettings};

/// Requests between two steps of the progress bar.
const BATCH_REQUESTS: usize = 64 * 1024;
const MAX_RECORDS: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contender {
    Online(PolicyName),
    Belady,
    Infinite,
}

impl fmt::Display for Contender {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Online(name) => name.fmt(out),
            Self::Belady => out.pad("belady"),
            Self::Infinite => out.pad("infinite"),
        }
    }
}

pub(crate) struct Sweep {
    pub(crate) contenders: Vec<Contender>,
    pub(crate) filters: Vec<FilterName>,
    pub(crate) costs: Vec<Cost>,
    pub(crate) sizes_bytes: Vec<u64>,
    pub(crate) lru_threshold_bytes: u64,
    pub(crate) chunk_bytes: Option<u64>,
    pub(crate) daily_write_budget_bytes: Option<u64>,
    pub(crate) threads: usize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(
        "{0} needs latencies and the trace has none; give a Squid or JSON log or a latency_ms column, or {1}"
    )]
    NoLatency(&'static str, &'static str),
    #[error("--write-budget needs times and the trace has none; add a time column in seconds or ISO 8601")]
    NoTimes,
    #[error("--chunk cuts the trace into more than a billion chunks; give a larger size")]
    TooManyChunks,
}

#[derive(Clone, Copy)]
struct Job {
    contender: Contender,
    filter: FilterName,
    cost: Cost,
    size_bytes: u64,
}

pub(crate) fn check_cost(trace: &Trace, cost: Cost) -> Result<(), Error> {
    if cost == Cost::Latency && !trace.has_latency {
        return Err(Error::NoLatency("--cost latency", "use --cost packets, bytes or hits"));
    }
    Ok(())
}

impl Sweep {
    pub(crate) fn run(&self, trace: &Trace) -> Result<Vec<Row>, Error> {
        let chunks = Chunks::new(trace, self.chunk_bytes);
        self.check(trace, &chunks)?;
        let jobs = self.jobs();
        let outcomes: Vec<OnceLock<Outcome>> = jobs.iter().map(|_| OnceLock::new()).collect();
        let bar = progress::bar("simulating", (jobs.len() * trace.requests.len()) as u64);
        let next = AtomicUsize::new(0);
        std::thread::scope(|scope| {
            for _ in 0..self.threads.min(jobs.len()) {
                scope.spawn(|| {
                    while let index = next.fetch_add(1, Ordering::Relaxed)
                        && let Some(&job) = jobs.get(index)
                    {
                        outcomes[index].get_or_init(|| self.run_job(job, trace, &chunks, &bar));
                    }
                });
            }
        });

        let totals = |&cost: &Cost| (cost, Sums::of(&trace.requests, cost), Sums::ceiling(trace, cost));
        let totals: Vec<_> = self.costs.iter().map(totals).collect();
        let row = |(job, outcome): (Job, OnceLock<Outcome>)| {
            let outcome = outcome.into_inner()?;
            let &(_, all, ceiling) = totals.iter().find(|(cost, ..)| *cost == job.cost)?;
            Some(Row {
                policy: job.contender.to_string(),
                filter: job.filter.to_string(),
                cost: job.cost.to_string(),
                size_bytes: job.size_bytes,
                requests: all.requests,
                ratios: outcome.hits.over(all),
                bytes_written: outcome.written_bytes,
                ceiling: ceiling.over(all),
            })
        };
        Ok(jobs.into_iter().zip(outcomes).filter_map(row).collect())
    }

    fn check(&self, trace: &Trace, chunks: &Chunks) -> Result<(), Error> {
        self.costs.iter().try_for_each(|&cost| check_cost(trace, cost))?;
        if self.filters.contains(&FilterName::Weighted) && !trace.has_latency {
            return Err(Error::NoLatency("--filter weighted", "use --filter adaptive or off"));
        }
        if self.daily_write_budget_bytes.is_some() && trace.times_ms.is_empty() {
            return Err(Error::NoTimes);
        }
        if self.chunk_bytes.is_some() && chunks.records() > MAX_RECORDS {
            return Err(Error::TooManyChunks);
        }
        Ok(())
    }

    fn jobs(&self) -> Vec<Job> {
        let mut jobs = Vec::new();
        for &cost in &self.costs {
            for &size_bytes in &self.sizes_bytes {
                for &contender in &self.contenders {
                    let filters = if let Contender::Online(_) = contender {
                        &self.filters[..]
                    } else {
                        &[FilterName::Off]
                    };
                    jobs.extend(filters.iter().map(|&filter| Job { contender, filter, cost, size_bytes }));
                }
            }
        }
        jobs
    }

    fn run_job(&self, job: Job, trace: &Trace, chunks: &Chunks, bar: &ProgressBar) -> Outcome {
        let Job { contender, filter, cost, size_bytes } = job;
        let requests = trace.requests.len();
        let Contender::Online(policy) = contender else {
            bar.inc(requests as u64);
            return match contender {
                Contender::Belady => foresight::belady(trace, chunks, cost, size_bytes),
                _ => foresight::infinite(trace, cost),
            };
        };
        let settings = PolicySettings { policy, cost, filter, lru_threshold_bytes: self.lru_threshold_bytes };
        let mut cache = Cache::new(trace, chunks, settings, size_bytes);
        if let Some(bytes) = self.daily_write_budget_bytes {
            cache.limit_daily_writes(bytes);
        }
        for start in (0..requests).step_by(BATCH_REQUESTS) {
            let batch = start..requests.min(start + BATCH_REQUESTS);
            cache.play(batch.clone());
            bar.inc(batch.len() as u64);
        }
        cache.outcome()
    }
}
