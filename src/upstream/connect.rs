//! From a host name to an open connection.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use smallvec::SmallVec;

use super::pool::{Endpoint, Pool};
use super::{Failure, dns, source, tls};
use crate::config::Timeouts;
use crate::io::{self, Conn, Socket};
use crate::observe::catalog::proxy::{PHASE_SECONDS, Phase};
use crate::rules::{Reach, Refusal};

/// The head start of each address over the next (RFC 8305 section 5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const MOST_ADDRESSES: usize = 8;
/// No origin closes a connection this soon for being idle.
const RECENT: Duration = Duration::from_millis(500);

pub(crate) struct Destination<'a> {
    pub(crate) host: &'a str,
    pub(crate) port: u16,
    pub(crate) tls: Option<&'a tls::Connector>,
    /// Used only if the name does not resolve.
    pub(crate) fallback: Option<SocketAddr>,
    /// The address to connect from.
    pub(crate) source: Option<IpAddr>,
    /// Judges each resolved address, pooled connection or not.
    pub(crate) guard: &'a dyn Fn(SocketAddr) -> Result<Reach, Refusal>,
}

/// Which idle connections will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reuse {
    /// For a request that can be sent again.
    Any,
    /// For one that cannot: only a connection that the origin is not about to close.
    Recent,
    Never,
}

/// What answers on a link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Origin,
    Parent,
    Sibling,
    /// An origin behind a parent. The pool would take the link for one to the parent, so it is not kept.
    Tunnel,
}

pub(crate) struct Link {
    pub(crate) conn: Conn,
    pub(crate) end: End,
    pub(crate) reused: bool,
    pub(crate) reach: Reach,
    /// The address is the client's choice, so nobody else may be given its answer.
    pub(crate) is_fallback: bool,
    /// When the name was resolved and connecting began.
    pub(crate) started: Instant,
    endpoint: Endpoint,
}

impl Link {
    pub(crate) fn address(&self) -> SocketAddr {
        self.endpoint.address
    }
}

type Candidates = SmallVec<[(SocketAddr, Reach); 4]>;

/// One shard's way to origins.
pub(crate) struct Upstream {
    resolver: dns::Resolver,
    pool: RefCell<Pool>,
}

impl Upstream {
    pub(crate) fn new(resolver: dns::Resolver) -> Self {
        Self { resolver, pool: RefCell::default() }
    }

    pub(crate) async fn connect(
        &self,
        to: &Destination<'_>,
        reuse: Reuse,
        timeouts: &Timeouts,
    ) -> Result<Link, Failure> {
        let (candidates, is_fallback) = self.candidates(to).await?;
        let started = io::now();
        let endpoint =
            |address| Endpoint { address, tls_name: to.tls.map(|_| to.host.into()), source: to.source };
        let link = |conn, reused, endpoint, reach| Link {
            conn,
            end: End::Origin,
            reused,
            reach,
            is_fallback,
            started,
            endpoint,
        };
        let max_idle = if reuse == Reuse::Any { timeouts.origin_idle } else { RECENT };
        for &(address, reach) in candidates.iter().filter(|_| reuse != Reuse::Never) {
            let endpoint = endpoint(address);
            if let Some(conn) = self.pool.borrow_mut().take(&endpoint, max_idle) {
                return Ok(link(conn, true, endpoint, reach));
            }
        }
        let (conn, (address, reach)) = Box::pin(open(&candidates, to, timeouts.connect)).await?;
        Ok(link(conn, false, endpoint(address), reach))
    }

    /// Keeps a connection that has given a whole response and nothing more.
    pub(crate) fn give_back(&self, link: Link) {
        if link.conn.reader.input().is_empty() && link.end != End::Tunnel {
            self.pool.borrow_mut().give(link.endpoint, link.conn);
        }
    }

    pub(crate) fn close_idle(&self, max_idle: Duration) {
        self.pool.borrow_mut().sweep(max_idle);
    }

    /// The addresses that the guard allows, and whether they are the fallback.
    async fn candidates(&self, to: &Destination<'_>) -> Result<(Candidates, bool), Failure> {
        let start = io::precise_now();
        let resolved = self.resolver.resolve(to.host).await;
        PHASE_SECONDS.observe(Phase::Dns, io::precise_now() - start);
        let addresses = match (resolved, to.fallback) {
            (Ok(addresses), _) => addresses,
            (Err(_), Some(address)) => {
                let reach = (to.guard)(address).map_err(Failure::Refused)?;
                return Ok((smallvec::smallvec![(address, reach)], true));
            }
            (Err(error), None) => return Err(Failure::Dns(error)),
        };
        let (mut allowed, mut failure) = (Candidates::new(), Failure::Dns(dns::Error::NotFound));
        for address in addresses.iter().take(MOST_ADDRESSES).map(|&ip| SocketAddr::new(ip, to.port)) {
            match (to.guard)(address) {
                Ok(reach) => allowed.push((address, reach)),
                Err(refusal) => failure = Failure::Refused(refusal),
            }
        }
        if allowed.is_empty() { Err(failure) } else { Ok((allowed, false)) }
    }
}

/// Races the addresses, each with a head start over the next, and takes the first that answers.
async fn open(
    candidates: &Candidates,
    to: &Destination<'_>,
    patience: Duration,
) -> Result<(Conn, (SocketAddr, Reach)), Failure> {
    let (mut untried, mut attempts) = (candidates.iter(), FuturesUnordered::new());
    let mut failure = Failure::Dns(dns::Error::NotFound);
    loop {
        attempts.extend(untried.next().map(|&candidate| async move {
            let socket = dial(candidate.0, to.source, patience).await;
            socket.map(|socket| (socket, candidate)).map_err(|error| Failure::of_connect(candidate.0, &error))
        }));
        let next = if untried.len() == 0 {
            Some(attempts.next().await)
        } else {
            io::timeout(ATTEMPT_DELAY, attempts.next()).await
        };
        match next {
            Some(Some(Ok((socket, candidate)))) => {
                drop(attempts);
                return Ok((secure(Conn::new(socket), to, patience).await?, candidate));
            }
            Some(Some(Err(latest))) => failure = latest,
            Some(None) => return Err(failure),
            None => {}
        }
    }
}

async fn dial(address: SocketAddr, source: Option<IpAddr>, patience: Duration) -> io::Result<Socket> {
    let socket = Socket::toward(address)?;
    if let Some(client) = source {
        source::bind(&socket, client, address)?;
    }
    socket.connect(address, patience).await?;
    Ok(socket)
}

pub(crate) async fn secure(
    mut conn: Conn,
    to: &Destination<'_>,
    patience: Duration,
) -> Result<Conn, Failure> {
    conn.reader.expect_bulk(true);
    if let Some(connector) = to.tls {
        let failure = |error: io::Error| Failure::Tls(error.to_string());
        conn.start_tls(connector.session(to.host).map_err(failure)?, patience).await.map_err(failure)?;
    }
    Ok(conn)
}
