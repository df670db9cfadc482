//! One cache's connection, as the poller sees it.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::server::TlsStream;

use super::Poller;
use super::door::GREETING_TIMEOUT;
use super::journal::Owner;
use super::list::CacheId;
use super::state::{MAX_CACHES, Session, State};
use crate::poller::protocol::{BadMessage, Message, ToCache, ToPoller};
use crate::poller::tls;
use crate::poller::wire::{Broken, Wire};

/// A cache pings several times in this.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// The list is recited only as fast as the link takes it, so that renewals do not queue behind it.
const RECITAL_BACKLOG_BYTES: usize = 64 * 1024;
const MAX_BACKLOG_BYTES: usize = 64 << 20;

type Link = Wire<TlsStream<TcpStream>>;

/// Serves a connection that began with a TLS handshake. `on_trusted` is called once that has succeeded.
pub(super) async fn serve(poller: &Poller, stream: TcpStream, address: IpAddr, on_trusted: impl FnOnce()) {
    let handshake = timeout(GREETING_TIMEOUT, poller.acceptor.accept(stream)).await;
    let mut wire = match handshake.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(stream) => Wire::new(stream),
        Err(error) => {
            return poller.complain(format_args!("{address} was turned away: {}", tls::explain(error)));
        }
    };
    on_trusted();
    let Err(cause) = attend(poller, &mut wire, address).await;
    tracing::info!("the cache at {address} is disconnected: {cause}");
    if matches!(cause, Broken::Message(_) | Broken::Refused(_)) {
        let mut last_word = Vec::new();
        ToCache::Refusal { reason: cause.to_string() }.encode(&mut last_word);
        wire.send(&mut last_word);
        // The connection is over whether or not the cache hears why.
        let _ = timeout(GREETING_TIMEOUT, wire.close()).await;
    }
}

async fn attend(
    poller: &Poller,
    wire: &mut Link,
    address: IpAddr,
) -> Result<std::convert::Infallible, Broken> {
    let identity = timeout(GREETING_TIMEOUT, hello(wire)).await.map_err(|_| Broken::Silent)??;
    let seat = Seat::take(poller, Owner { identity, address })?;
    tracing::info!("the cache at {address} is connected");
    let (mut recital, mut heard) = (Some(0), Instant::now());
    loop {
        {
            let state = &mut *poller.state.borrow_mut();
            let replaced =
                || Broken::Refused("another connection came from a cache with the same store".into());
            seat.session(state).ok_or_else(replaced)?;
            while let Some(message) = wire.take()? {
                heard = Instant::now();
                handle(poller, state, seat.cache, message)?;
            }
            if wire.backlog_bytes() > MAX_BACKLOG_BYTES {
                return Err(Broken::Congested);
            }
            if let Some(start) = recital.filter(|_| wire.backlog_bytes() < RECITAL_BACKLOG_BYTES) {
                recital = state.recite(seat.cache, start);
                seat.bell.notify_one();
            }
            state.post_notices();
            state.journal.flush();
            wire.send(&mut seat.session(state).ok_or_else(replaced)?.outbox);
        }
        tokio::task::yield_now().await;
        tokio::select! {
            biased;
            exchanged = timeout_at(heard + SILENCE_LIMIT, wire.exchange()) => exchanged.map_err(|_| Broken::Silent)??,
            () = seat.bell.notified() => {}
        }
    }
}

async fn hello(wire: &mut Link) -> Result<u128, Broken> {
    loop {
        match wire.take()? {
            Some(ToPoller::Hello { cache }) => return Ok(cache),
            Some(_) => return Err(BadMessage::OutOfTurn.into()),
            None => wire.exchange().await?,
        }
    }
}

fn handle(poller: &Poller, state: &mut State, cache: CacheId, message: ToPoller) -> Result<(), BadMessage> {
    let now_ms = poller.clock.now_ms();
    match message {
        ToPoller::Hello { .. } => return Err(BadMessage::OutOfTurn),
        ToPoller::Ping { sent_ms, round_trip_ms } => {
            if let Some(session) = &mut state.cache(cache).session {
                session.round_trip_ms = round_trip_ms.into();
            }
            state.send(cache, &ToCache::Pong { sent_ms, poller_ms: now_ms });
            // A new cache need not wait for the next heartbeat.
            let until_ms = state.watcher.advance(now_ms);
            state.send(cache, &ToCache::Renew { until_ms });
        }
        ToPoller::Watch(watch) => {
            let verdict = poller.fetcher.judge(state.cache(cache).owner.address, &watch.url);
            let is_allowed =
                verdict.inspect_err(|refusal| poller.report_refusal(&watch.url, *refusal)).is_ok();
            state.watch(cache, watch, is_allowed, now_ms);
        }
        ToPoller::Forget(object) => state.forget(cache, object),
        ToPoller::Demand { key, requests } => state.watcher.count_demand(cache, key, requests),
    }
    Ok(())
}

/// A connection's hold on its cache's session, until it ends or a newer connection takes over.
struct Seat<'a> {
    poller: &'a Poller,
    cache: CacheId,
    bell: Rc<Notify>,
}

impl<'a> Seat<'a> {
    fn take(poller: &'a Poller, owner: Owner) -> Result<Self, Broken> {
        let state = &mut *poller.state.borrow_mut();
        let cache = state.enrol(owner, poller.clock.now_ms());
        let cache =
            cache.ok_or_else(|| Broken::Refused(format!("a poller serves at most {MAX_CACHES} caches")))?;
        state.post_notices();
        let (bell, pace, mut outbox) = (Rc::new(Notify::new()), state.watcher.pace, Vec::new());
        ToCache::Welcome { period_ms: pace.period_ms, adaptive: pace.adaptive }.encode(&mut outbox);
        let session = Session { outbox, bell: bell.clone(), round_trip_ms: 0 };
        if let Some(replaced) = state.cache(cache).session.replace(session) {
            replaced.bell.notify_one();
        }
        Ok(Self { poller, cache, bell })
    }

    fn session<'s>(&self, state: &'s mut State) -> Option<&'s mut Session> {
        let session = state.caches.get_mut(self.cache.into())?.session.as_mut();
        session.filter(|session| Rc::ptr_eq(&session.bell, &self.bell))
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let state = &mut *self.poller.state.borrow_mut();
        if self.session(state).is_some() {
            state.cache(self.cache).session = None;
        }
    }
}
