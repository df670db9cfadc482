//! Requests to origins, under the proxy's own destination rules, on connections that are kept alive.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::config::{self, Settings, Timeouts};
use crate::http::{BadResponse, HeadLimits, Name, Response, Scheme, write};
use crate::rules::{Refusal, Route, Rules, Target};
use crate::upstream::dns::{self, Resolver};
use crate::upstream::tls::Connector;

pub(super) const HEAD_LIMITS: HeadLimits = HeadLimits { head_bytes: 64 * 1024, fields: 256 };
const MAX_IDLE_CONNECTIONS: usize = 256;
const IDLE_TIME: Duration = Duration::from_secs(30);

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub(super) struct Fetcher {
    pub(super) rules: RefCell<Rules>,
    pub(super) resolver: Resolver,
    pub(super) timeouts: Timeouts,
    connector: Connector,
    /// The longest idle first.
    idle: RefCell<Vec<(Instant, Connection)>>,
}

pub(super) struct Connection {
    stream: Box<dyn Stream>,
    /// What has been read and not yet taken.
    pub(super) input: BytesMut,
    address: SocketAddr,
    /// The name that its certificate was checked for.
    tls_name: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Trouble {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Name(#[from] dns::Error),
    #[error("the origin cannot be reached: {0}")]
    Unreachable(io::Error),
    #[error("the origin did not answer: {0}")]
    Unanswered(#[from] io::Error),
    #[error(transparent)]
    Garbled(#[from] BadResponse),
}

impl Fetcher {
    pub(super) fn new(settings: &Settings) -> Result<Self, config::Error> {
        Ok(Self {
            rules: Rules::load(settings)?.into(),
            resolver: Resolver::new(settings)?,
            timeouts: settings.timeouts,
            connector: Connector::load(&settings.origin_roots)?,
            idle: RefCell::default(),
        })
    }

    /// What can be said before the name is resolved.
    pub(super) fn judge(&self, client: IpAddr, url: &str) -> Result<(), Refusal> {
        self.rules.borrow().route_url(client, url, &mut Target::default()).map(drop)
    }

    /// Sends a request without a body for `client`, and returns the head of the final response.
    pub(super) async fn ask(
        &self,
        client: IpAddr,
        method: &str,
        url: &str,
        fields: &[u8],
    ) -> Result<(BytesMut, Connection), Trouble> {
        let mut target = Target::default();
        let route = self.rules.borrow().route_url(client, url, &mut target)?;
        let mut request = format!("{method} {} HTTP/1.1\r\n", target.path()).into_bytes();
        if !crate::http::Fields::new(fields).has(Name::Host) {
            write::field(&mut request, Name::Host, target.host_field());
        }
        request.extend([fields, b"\r\n"].concat());

        let addresses = self.addresses(&route, &target).await?;
        let tls_name = (target.scheme() == Scheme::Https).then(|| target.host().to_owned());
        if let Some(mut connection) = self.take_idle(&addresses, &tls_name) {
            match self.exchange(&mut connection, &request).await {
                // The origin had closed it.
                Err(Trouble::Unanswered(cause)) if cause.kind() != io::ErrorKind::TimedOut => {}
                head => return Ok((head?, connection)),
            }
        }
        let mut connection = self.connect(&addresses, tls_name).await.map_err(Trouble::Unreachable)?;
        Ok((self.exchange(&mut connection, &request).await?, connection))
    }

    /// Takes back a connection whose response has been read to its end.
    pub(super) fn keep(&self, mut connection: Connection) {
        if connection.input.is_empty() {
            connection.input = BytesMut::new();
            let mut idle = self.idle.borrow_mut();
            if idle.len() == MAX_IDLE_CONNECTIONS {
                idle.remove(0);
            }
            idle.push((Instant::now(), connection));
        }
    }

    pub(super) fn close_idle(&self) {
        self.idle.borrow_mut().retain(|(since, _)| since.elapsed() < IDLE_TIME);
    }

    /// Those of the origin's addresses that the rules allow. There is at least one.
    async fn addresses(&self, route: &Route, target: &Target) -> Result<Vec<SocketAddr>, Trouble> {
        let (mut allowed, mut refusal) = (Vec::new(), Refusal::Destination);
        for address in self.resolver.resolve(target.host()).await? {
            let address = SocketAddr::new(address, target.port());
            match self.rules.borrow().may_connect(route, address) {
                Ok(_) => allowed.push(address),
                Err(reason) => refusal = reason,
            }
        }
        if allowed.is_empty() { Err(refusal.into()) } else { Ok(allowed) }
    }

    fn take_idle(&self, addresses: &[SocketAddr], tls_name: &Option<String>) -> Option<Connection> {
        let mut idle = self.idle.borrow_mut();
        let fits =
            |(_, idle): &(_, Connection)| addresses.contains(&idle.address) && idle.tls_name == *tls_name;
        idle.iter().rposition(fits).map(|place| idle.remove(place).1)
    }

    async fn connect(&self, addresses: &[SocketAddr], tls_name: Option<String>) -> io::Result<Connection> {
        let mut failure = io::Error::from(io::ErrorKind::NotFound);
        for &address in addresses {
            let attempt = async {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                io::Result::<Box<dyn Stream>>::Ok(match &tls_name {
                    Some(name) => Box::new(self.connector.connect(name, stream).await?),
                    None => Box::new(stream),
                })
            };
            match within(self.timeouts.connect, attempt).await {
                Ok(stream) => return Ok(Connection { stream, input: BytesMut::new(), address, tls_name }),
                Err(cause) => failure = cause,
            }
        }
        Err(failure)
    }

    async fn exchange(&self, connection: &mut Connection, request: &[u8]) -> Result<BytesMut, Trouble> {
        within(self.timeouts.origin_response, async {
            connection.stream.write_all(request).await?;
            connection.stream.flush().await?;
            loop {
                match Response::parse(&connection.input, HEAD_LIMITS)?
                    .map(|head| (head.is_interim(), head.head.len()))
                {
                    Some((true, head_bytes)) => connection.input.advance(head_bytes),
                    Some((false, head_bytes)) => return Ok(connection.input.split_to(head_bytes)),
                    None if connection.fill().await? => {}
                    None => return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
                }
            }
        })
        .await
    }
}

impl Connection {
    /// False at the end of the input.
    pub(super) async fn fill(&mut self) -> io::Result<bool> {
        self.input.reserve(32 * 1024);
        Ok(self.stream.read_buf(&mut self.input).await? > 0)
    }
}

/// Turns a timeout into an I/O error.
pub(super) async fn within<T, E: From<io::Error>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    timeout(limit, work).await.map_err(io::Error::from)?
}
