//! Finds the addresses of origins: literals, the hosts file, then DNS.
//!
//! A shard reads the table of recent answers without a lock. Only on a miss does it send the name to the
//! control thread, where one query serves all who ask for that name meanwhile.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_channel::oneshot;
use hashbrown::{DefaultHashBuilder, HashMap};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use smallvec::{SmallVec, smallvec};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::config::{self, Settings, quoted, text};
use crate::observe::catalog::network::{DNS_LOOKUPS, Lookup};

const MAX_ADDRESSES: usize = 8;
const RECENT_NAMES: usize = 4096;
const MAX_NAMES_IN_FLIGHT: usize = 1024;
const MAX_QUEUED_QUESTIONS: usize = 16 * 1024;
const MAX_TTL: Duration = Duration::from_secs(3600);
/// How long a failure is remembered, so that a dead name costs one query and not one for each request.
const FAILURE_TTL: Duration = Duration::from_secs(2);

/// Never empty. From DNS, the two families take turns, IPv4 first.
pub(crate) type Addresses = SmallVec<[IpAddr; 4]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("DNS has no address for the origin's name")]
    NotFound,
    #[error("DNS did not answer in time (timeouts.dns)")]
    TimedOut,
    #[error("the DNS servers failed or cannot be reached")]
    Failed,
    #[error("too many names are being resolved at once")]
    Busy,
}

type Answer = Result<Addresses, Error>;

#[derive(Clone)]
pub(crate) struct Resolver {
    sources: Arc<ArcSwap<Sources>>,
    questions: mpsc::Sender<(String, oneshot::Sender<Answer>)>,
}

/// All that a reload replaces.
pub(crate) struct Sources {
    hosts: HashMap<String, Addresses>,
    dns: TokioResolver,
    patience: Duration,
    /// A name has one place, and takes it from whichever had it before.
    recent: Box<[ArcSwapOption<Recent>]>,
    hasher: DefaultHashBuilder,
}

struct Recent {
    name: String,
    answer: Answer,
    valid_until: Instant,
}

impl Resolver {
    /// Call this on the tokio runtime that is to send the queries.
    pub(crate) fn new(settings: &Settings) -> Result<Self, config::Error> {
        let sources = Arc::new(ArcSwap::from_pointee(Sources::load(settings)?));
        let (questions, queue) = mpsc::channel(MAX_QUEUED_QUESTIONS);
        tokio::spawn(answer_questions(sources.clone(), queue));
        Ok(Self { sources, questions })
    }

    pub(crate) fn replace(&self, sources: Sources) {
        self.sources.store(Arc::new(sources));
    }

    /// Can be awaited on any executor, and ends within `timeouts.dns`. `host` is in lower case.
    pub(crate) async fn resolve(&self, host: &str) -> Answer {
        if let Ok(address) = host.trim_matches(['[', ']']).parse::<IpAddr>() {
            return Ok(smallvec![address.to_canonical()]);
        }
        if let Some(answer) = self.sources.load().known(host) {
            return answer;
        }
        let (reply, answer) = oneshot::channel();
        self.questions.try_send((host.into(), reply)).map_err(|_| Error::Busy)?;
        answer.await.unwrap_or(Err(Error::Busy))
    }
}

/// Dropping a reply tells the asker that the resolver is busy.
async fn answer_questions(
    sources: Arc<ArcSwap<Sources>>,
    mut questions: mpsc::Receiver<(String, oneshot::Sender<Answer>)>,
) {
    let mut waiting = HashMap::<String, Vec<oneshot::Sender<Answer>>>::new();
    let mut queries = JoinSet::new();
    loop {
        tokio::select! {
            question = questions.recv() => {
                let Some((name, reply)) = question else { return };
                if let Some(replies) = waiting.get_mut(&name) {
                    replies.push(reply);
                } else if waiting.len() < MAX_NAMES_IN_FLIGHT {
                    waiting.insert(name.clone(), vec![reply]);
                    queries.spawn(sources.load_full().query(name));
                }
            }
            Some(Ok(recent)) = queries.join_next() => {
                for reply in waiting.remove(&recent.name).unwrap_or_default() {
                    // The asker may have given up.
                    let _ = reply.send(recent.answer.clone());
                }
            }
        }
    }
}

impl Sources {
    pub(crate) fn load(settings: &Settings) -> Result<Self, config::Error> {
        let (servers, mut options) = servers(&settings.dns_servers);
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.attempts = 1;
        options.timeout = settings.timeouts.dns * 2 / 5;
        options.max_active_requests = 2 * MAX_NAMES_IN_FLIGHT;
        options.positive_max_ttl = Some(MAX_TTL);
        options.negative_max_ttl = Some(Duration::from_secs(30));
        let dns = TokioResolver::builder_with_config(servers, TokioRuntimeProvider::default())
            .with_options(options);
        Ok(Self {
            hosts: settings.hosts_file.as_deref().map(read_hosts).transpose()?.unwrap_or_default(),
            dns: dns.build().map_err(|cause| config::Error::new(format!("cannot set up DNS: {cause}")))?,
            patience: settings.timeouts.dns,
            recent: std::iter::repeat_with(ArcSwapOption::empty).take(RECENT_NAMES).collect(),
            hasher: DefaultHashBuilder::default(),
        })
    }

    fn known(&self, name: &str) -> Option<Answer> {
        if let Some(addresses) = self.hosts.get(name) {
            return Some(Ok(addresses.clone()));
        }
        let place = self.place_of(name).load();
        let recent =
            place.as_ref().filter(|recent| recent.name == name && Instant::now() < recent.valid_until)?;
        Some(recent.answer.clone())
    }

    fn place_of(&self, name: &str) -> &ArcSwapOption<Recent> {
        &self.recent[self.hasher.hash_one(name) as usize % RECENT_NAMES]
    }

    async fn query(self: Arc<Self>, name: String) -> Arc<Recent> {
        let failure = |error| (Err(error), Instant::now() + FAILURE_TTL);
        let (answer, valid_until) =
            match tokio::time::timeout(self.patience, self.dns.lookup_ip(&*name)).await {
                Ok(Ok(found)) if found.iter().next().is_some() => {
                    (Ok(interleave(found.iter())), found.valid_until())
                }
                Ok(Err(hickory_resolver::net::NetError::Timeout)) | Err(_) => failure(Error::TimedOut),
                Ok(Err(cause)) if !cause.is_no_records_found() => failure(Error::Failed),
                Ok(_) => failure(Error::NotFound),
            };
        let result = match answer {
            Ok(_) => Lookup::Found,
            Err(Error::NotFound) => Lookup::NotFound,
            Err(_) => Lookup::Failed,
        };
        DNS_LOOKUPS.add(result, 1);
        let recent = Arc::new(Recent { name, answer, valid_until });
        self.place_of(&recent.name).store(Some(recent.clone()));
        recent
    }
}

/// With none chosen and no usable resolv.conf, it asks this machine, as the C library does.
fn servers(chosen: &[SocketAddr]) -> (ResolverConfig, ResolverOpts) {
    if chosen.is_empty() {
        let this_machine = || servers(&[(Ipv4Addr::LOCALHOST, 53).into()]);
        return hickory_resolver::system_conf::read_system_conf().unwrap_or_else(|_| this_machine());
    }
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    (ResolverConfig::from_name_servers(chosen.iter().map(server).collect()), ResolverOpts::default())
}

/// Alternates the families, so that one which is broken here cannot use up every attempt.
fn interleave(found: impl Iterator<Item = IpAddr>) -> Addresses {
    let (v4, v6): (Vec<_>, Vec<_>) = found.map(|address| address.to_canonical()).partition(IpAddr::is_ipv4);
    (0..MAX_ADDRESSES)
        .flat_map(|index| [v4.get(index), v6.get(index)])
        .flatten()
        .take(MAX_ADDRESSES)
        .copied()
        .collect()
}

fn read_hosts(path: &Path) -> Result<HashMap<String, Addresses>, config::Error> {
    let mut hosts = HashMap::<String, Addresses>::new();
    for (number, line) in text::lines(&text::read(path)?) {
        let wrong = |remedy: &str| {
            config::Error::at_line(path, number, format!("{} is wrong; {remedy}", quoted(line)))
        };
        let (address, names) = line
            .split_once(char::is_whitespace)
            .and_then(|(address, names)| Some((address.split('%').next()?.parse::<IpAddr>().ok()?, names)))
            .ok_or_else(|| wrong(r#"write an address and then names, such as "192.0.2.1 origin.example""#))?;
        for name in names.split_whitespace() {
            let name = config::host::host(name).map_err(|remedy| wrong(&remedy))?;
            let addresses = hosts.entry(name.into_owned()).or_default();
            if addresses.len() < MAX_ADDRESSES && !addresses.contains(&address.to_canonical()) {
                addresses.push(address.to_canonical());
            }
        }
    }
    Ok(hosts)
}
