//! The cache's link to its poller: one task on the control thread, which reconnects for as long as it lives.

mod ledger;
mod offset;
mod refetch;
mod session;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use self::ledger::{Change, Ledger};
use self::refetch::Refetcher;
use self::session::Session;
use super::tls;
use super::wire::{Broken, Wire};
use crate::cache::holder::{Holder, Removed};
use crate::cache::lease::Leases;
use crate::config::{self, LinkSettings, PrefetchSettings};
use crate::observe::catalog::cluster::POLLER_CONNECTED;
use crate::upstream::dns::Resolver;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Link {
    settings: LinkSettings,
    leases: Arc<Leases>,
    holder: Arc<dyn Holder>,
    resolver: Resolver,
    connector: TlsConnector,
    ledger: Ledger,
    /// They outlive a connection.
    removals: FuturesUnordered<BoxFuture<'static, (Change, io::Result<Option<Removed>>)>>,
    refetcher: Option<Refetcher>,
}

impl Link {
    /// Call this on the tokio runtime that is to run it.
    pub(crate) fn new(
        settings: &LinkSettings,
        prefetch: &PrefetchSettings,
        leases: Arc<Leases>,
        holder: Arc<dyn Holder>,
        resolver: Resolver,
    ) -> Result<Self, config::Error> {
        Ok(Self {
            settings: settings.clone(),
            connector: tls::connector(&leases.secret).map_err(config::Error::new)?,
            ledger: Ledger::new(leases.clone(), settings.max_objects),
            removals: FuturesUnordered::new(),
            refetcher: Refetcher::start(prefetch, holder.clone()),
            leases,
            holder,
            resolver,
        })
    }

    pub(crate) async fn run(mut self) {
        let (mut retry, mut last_complaint) = (FIRST_RETRY, String::new());
        POLLER_CONNECTED.set(0.0);
        loop {
            let cause = match timeout(CONNECT_TIMEOUT, self.connect()).await {
                Ok(Ok((stream, address))) => {
                    let mut session = Session::new(&mut self, Wire::new(stream), address);
                    let cause = session.run().await;
                    if session.has_lasted() {
                        (retry, last_complaint) = (FIRST_RETRY, String::new());
                    }
                    self.ledger.disconnected();
                    cause
                }
                Ok(Err(cause)) => cause.into(),
                Err(_) => Broken::Silent,
            };
            POLLER_CONNECTED.set(0.0);
            let complaint = cause.to_string();
            if complaint != last_complaint {
                let poller = &self.settings.poller;
                tracing::warn!(
                    "no link to the poller at {poller}: {complaint}; validating as usual until it is back"
                );
                last_complaint = complaint;
            }
            self.ledger.collect_offers(self.leases.clock.now_ms());
            sleep(retry.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            retry = SLOWEST_RETRY.min(2 * retry);
        }
    }

    async fn connect(&mut self) -> io::Result<(TlsStream<TcpStream>, IpAddr)> {
        let poller = &self.settings.poller;
        let addresses = self.resolver.resolve(&poller.host).await.map_err(io::Error::other)?;
        let attempts = addresses.iter().map(|address| Box::pin(TcpStream::connect((*address, poller.port))));
        let (stream, _) = futures_util::future::select_ok(attempts).await?;
        stream.set_nodelay(true)?;
        let address = stream.peer_addr()?.ip();
        Ok((self.connector.connect(address.into(), stream).await.map_err(tls::explain)?, address))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.leases.renew(0);
    }
}
