//! Plays a trace through a running proxy and counts what reaches the origin.
//!
//! Nothing the proxy says about itself is believed: a request is a hit if the origin did not hear of its
//! object, and the bytes saved are those the clients got less those the origin sent.

mod client;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use serde::Serialize;

use super::origin::{Content, ListenError, Origin};
use super::progress;
use super::savings::{Ratios, Sums};
use super::trace::{Request, Trace};
use crate::config::Cost;
use client::{Client, Fault};

/// Objects stay fresh for the whole replay.
const MAX_AGE: Duration = Duration::from_secs(365 * 86_400);
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// A connection gives up after this many failures in a row.
const MAX_FAILURES_IN_A_ROW: u32 = 10;

pub(crate) struct Replay {
    pub(crate) proxy: SocketAddr,
    pub(crate) origin: SocketAddr,
    /// Whether to send paths, as to a server, rather than whole URLs.
    pub(crate) reverse: bool,
    pub(crate) connections: usize,
    /// The share of the trace's latency that the origin waits.
    pub(crate) delay_scale: f64,
    pub(crate) cost: Cost,
    pub(crate) timeout: Duration,
    /// Part of every URL, so that a proxy holds nothing from a run with another name.
    pub(crate) name: String,
}

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    /// Those answered with the right bytes. The ratios are of these.
    pub(crate) requests: u64,
    pub(crate) failed_requests: u64,
    #[serde(flatten)]
    pub(crate) ratios: Ratios,
    pub(crate) served_bytes: u64,
    pub(crate) origin_requests: u64,
    pub(crate) origin_bytes: u64,
    pub(crate) seconds: f64,
    #[serde(skip)]
    pub(crate) first_failure: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(
        "the proxy at {0} failed {1}: {2}; check that it runs, caches for {3}, and whether it needs --reverse"
    )]
    Proxy(SocketAddr, String, Fault, SocketAddr),
    #[error("cannot start a client thread: {0}; ask for fewer --connections")]
    Thread(std::io::Error),
}

/// What passes between the clients and the origin about one object.
#[derive(Default)]
struct Watch {
    /// Set by a client, and used up by the origin's first answer.
    delay_us: AtomicU32,
    asked: AtomicBool,
    sent_bytes: AtomicU64,
}

#[derive(Default)]
struct Ledger {
    watches: Vec<Watch>,
    origin_requests: AtomicU64,
    origin_bytes: AtomicU64,
}

impl Ledger {
    fn note_answer(&self, path: &str, body_bytes: u64) -> Duration {
        self.origin_requests.fetch_add(1, Relaxed);
        self.origin_bytes.fetch_add(body_bytes, Relaxed);
        let object = path.rsplit('/').next().and_then(|number| number.parse::<usize>().ok());
        let Some(watch) = object.and_then(|object| self.watches.get(object)) else { return Duration::ZERO };
        watch.sent_bytes.fetch_add(body_bytes, Relaxed);
        watch.asked.store(true, Relaxed);
        Duration::from_micros(watch.delay_us.swap(0, Relaxed).into())
    }
}

#[derive(Default)]
struct Tally {
    all: Sums,
    saved: Sums,
    failed_requests: u64,
    first_failure: Option<String>,
}

struct Run<'run> {
    replay: &'run Replay,
    origin: SocketAddr,
    trace: &'run Trace,
    ledger: &'run Ledger,
    next: AtomicUsize,
    tally: parking_lot::Mutex<Tally>,
    bar: ProgressBar,
}

impl Replay {
    pub(crate) fn run(&self, trace: &Trace) -> Result<Report, Error> {
        let watches = trace.objects.iter().map(|_| Watch::default()).collect();
        let ledger = Arc::new(Ledger { watches, ..Ledger::default() });
        let origins_ledger = Arc::clone(&ledger);
        let origin =
            Origin::new(MAX_AGE, Box::new(move |path, bytes| origins_ledger.note_answer(path, bytes)));
        let run = Run {
            replay: self,
            origin: origin.start(self.origin, 1)?.address,
            trace,
            ledger: &ledger,
            next: AtomicUsize::new(0),
            tally: Default::default(),
            bar: progress::bar("replaying", trace.requests.len() as u64),
        };
        run.await_proxy()?;
        let started = Instant::now();
        std::thread::scope(|scope| {
            let spawn = |_| {
                std::thread::Builder::new().spawn_scoped(scope, || run.play().inspect_err(|_| run.stop()))
            };
            let clients = (0..self.connections).map(spawn).collect::<Result<Vec<_>, _>>();
            let mut clients = clients.map_err(Error::Thread).inspect_err(|_| run.stop())?.into_iter();
            clients
                .try_for_each(|client| client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;

        let Tally { all, saved, failed_requests, first_failure } = run.tally.into_inner();
        let origin_bytes = ledger.origin_bytes.load(Relaxed);
        Ok(Report {
            requests: all.requests,
            failed_requests,
            ratios: Sums { bytes: all.bytes.saturating_sub(origin_bytes), ..saved }.over(all),
            served_bytes: all.bytes,
            origin_requests: ledger.origin_requests.load(Relaxed),
            origin_bytes,
            seconds: started.elapsed().as_secs_f64(),
            first_failure,
        })
    }
}

impl Run<'_> {
    fn stop(&self) {
        self.next.store(self.trace.requests.len(), Relaxed);
    }

    /// A reverse proxy may have found its origin dead before ours started, and take a while to try again.
    fn await_proxy(&self) -> Result<(), Error> {
        let Replay { proxy, timeout, reverse, name, .. } = self.replay;
        let (path, started) = (format!("/1/{name}/probe"), Instant::now());
        while let Err(fault) = Client::new(*proxy, *timeout).fetch(&self.head(&path), Content::of(&path), 1) {
            if !(*reverse && matches!(fault, Fault::Status(502..=504))) || started.elapsed() > *timeout {
                return Err(Error::Proxy(*proxy, format!("GET {path}"), fault, self.origin));
            }
            std::thread::sleep(PROBE_INTERVAL);
        }
        self.ledger.origin_requests.store(0, Relaxed);
        self.ledger.origin_bytes.store(0, Relaxed);
        Ok(())
    }

    fn head(&self, path: &str) -> String {
        let (host, prefix) = if self.replay.reverse {
            (self.replay.proxy, String::new())
        } else {
            (self.origin, format!("http://{}", self.origin))
        };
        format!("GET {prefix}{path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: millpond-replay\r\n\r\n")
    }

    /// Takes the next request of the trace until there is none.
    fn play(&self) -> Result<(), Error> {
        let Replay { proxy, timeout, name, .. } = self.replay;
        let mut client = Client::new(*proxy, *timeout);
        let mut failures_in_a_row = 0;
        while let number = self.next.fetch_add(1, Relaxed)
            && let Some(request) = self.trace.requests.get(number)
        {
            let path = format!("/{}/{name}/{}", request.size_bytes, request.object);
            let fetched = self.fetch(&mut client, request, &path);
            self.bar.inc(1);
            let Err(fault) = fetched else {
                failures_in_a_row = 0;
                continue;
            };
            failures_in_a_row += 1;
            if failures_in_a_row == MAX_FAILURES_IN_A_ROW {
                return Err(Error::Proxy(*proxy, format!("GET {path}"), fault, self.origin));
            }
            let mut tally = self.tally.lock();
            tally.failed_requests += 1;
            tally.first_failure.get_or_insert_with(|| format!("GET {path}: {fault}"));
        }
        Ok(())
    }

    fn fetch(&self, client: &mut Client, request: &Request, path: &str) -> Result<(), Fault> {
        let Replay { delay_scale, cost, .. } = *self.replay;
        let watch = &self.ledger.watches[request.object as usize];
        watch.delay_us.store((f64::from(request.latency_us) * delay_scale) as u32, Relaxed);
        let fetched = client.fetch(&self.head(path), Content::of(path), request.size_bytes);
        let (asked, sent_bytes) = (watch.asked.swap(false, Relaxed), watch.sent_bytes.swap(0, Relaxed));
        fetched?;

        let mut tally = self.tally.lock();
        tally.all.add(request, request.size_bytes, cost);
        // A revalidation sends no bytes, but it is no hit.
        if !asked || (1..request.size_bytes).contains(&sent_bytes) {
            tally.saved.add(request, request.size_bytes.saturating_sub(sent_bytes), cost);
        }
        Ok(())
    }
}
