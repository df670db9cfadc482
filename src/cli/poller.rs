//! `millpond poller`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::Outcome;
use crate::admin;
use crate::cache::lease::Secret;
use crate::config::{self, Listener, Mode, ServeArgs, Settings, parse};
use crate::poller::{Options, Pace, Politeness, Poller, parse_period};

/// Run the polling server beyond the expensive link
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where caches connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3129", value_parser = parse::address)]
    listen: SocketAddr,
    /// The secret shared with the caches
    #[arg(long, value_name = "FILE")]
    secret_file: PathBuf,
    /// How stale an object may get, such as 30s or 12h
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = parse_period)]
    period: Duration,
    /// The folder that keeps the list across restarts, made if missing
    #[arg(long, value_name = "DIR")]
    state: PathBuf,

    /// Give each object its own period, by how often it changes and is asked for, and drop idle objects
    #[arg(long)]
    adaptive: bool,
    /// The shortest adaptive period [default: a quarter of --period]
    #[arg(long, value_name = "DURATION", requires = "adaptive", value_parser = parse_period)]
    shortest_period: Option<Duration>,
    /// The longest adaptive period [default: four times --period]
    #[arg(long, value_name = "DURATION", requires = "adaptive", value_parser = parse_period)]
    longest_period: Option<Duration>,
    /// Polls a second to any one origin [default: 50, and no limit for origins on loopback]
    #[arg(long, value_name = "N", value_parser = parse::number(0.001..=1_000_000.0))]
    origin_rate: Option<f64>,
    /// Polls in flight to any one origin
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = parse::number(1..=256u16))]
    origin_connections: u16,
    /// The memory for the list. Objects past it are left to their caches to validate
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = parse::size_within(1024..=256 << 30))]
    memory: u64,
    /// Drop the list of a cache that has been away this long
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = parse::positive_duration)]
    forget_after: Duration,

    /// A settings file as for `serve`, of which the destination rules, DNS and timeouts apply
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Never ask for the hosts and URLs in this file; repeatable
    #[arg(long, value_name = "FILE")]
    block_list: Vec<PathBuf>,
    /// Names in hosts format, tried before DNS
    #[arg(long, value_name = "FILE")]
    hosts: Option<PathBuf>,
    /// Serve /metrics and /healthz here [default: nowhere]
    #[arg(long, value_name = "ADDR", value_parser = parse::address)]
    admin: Option<SocketAddr>,
}

pub(crate) fn run(args: Args) -> Outcome {
    // Polls and relayed requests need more than the usual 1,024. If this is refused, the old limit holds.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // Huge pages would round every part of the list up, and it has no need of their speed.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, serve(&args))
}

async fn serve(args: &Args) -> Outcome {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let options = args.options()?;
    let poller = Poller::open(options, &args.settings()?).await?;
    if let Some(address) = args.admin {
        let listener = bind(address, "--admin").await?;
        tracing::info!("admin on {}", listener.local_addr()?);
        tokio::task::spawn_local(admin::serve_metrics(listener.into_std()?));
    }
    let listener = bind(args.listen, "--listen").await?;
    let period = humantime::format_duration(args.period);
    tracing::info!(
        "listening on {}, with {} URLs to poll every {period}",
        listener.local_addr()?,
        poller.urls()
    );

    let reloading = async {
        while hang_up.recv().await.is_some() {
            match args.settings().and_then(|settings| poller.reload(&settings)) {
                Ok(()) => tracing::info!("reloaded the rules"),
                Err(error) => tracing::error!("{error}; the old rules stay in force"),
            }
        }
    };
    tokio::select! {
        _ = async { tokio::join!(poller.run(listener), reloading) } => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(poller.save().await?)
}

async fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, String> {
    let listener = TcpListener::bind(address).await;
    listener.map_err(|cause| format!("cannot listen on {address}: {cause}; choose another {flag}"))
}

impl Args {
    fn options(&self) -> Result<Options, config::Error> {
        let milliseconds = |period: Duration| period.as_millis() as u64;
        let period_ms = milliseconds(self.period);
        let mut pace = if self.adaptive { Pace::adaptive(period_ms) } else { Pace::fixed(period_ms) };
        pace.shortest_ms = self.shortest_period.map_or(pace.shortest_ms, milliseconds);
        pace.longest_ms = self.longest_period.map_or(pace.longest_ms, milliseconds);
        if !(pace.shortest_ms..=pace.longest_ms).contains(&period_ms) {
            return Err(config::Error::new(
                "--period must lie between --shortest-period and --longest-period",
            ));
        }
        Ok(Options {
            secret: Secret::read(&self.secret_file)?,
            pace,
            politeness: Politeness {
                polls_per_second: self.origin_rate,
                connections: self.origin_connections,
            },
            memory_bytes: self.memory as usize,
            state_folder: self.state.clone(),
            forget_after: self.forget_after,
        })
    }

    /// The settings of a forward proxy at the poller's address, whatever ways in the file describes.
    fn settings(&self) -> Result<Settings, config::Error> {
        let mut settings = Settings::load(&ServeArgs::from_file(self.config.clone()))?;
        settings.listeners = vec![Listener::plain(self.listen, Mode::Forward)];
        settings.sites.clear();
        settings.admin = self.admin.unwrap_or(settings.admin);
        settings.block_lists.extend_from_slice(&self.block_list);
        settings.hosts_file = self.hosts.clone().or(settings.hosts_file);
        Ok(settings)
    }
}
