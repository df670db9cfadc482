//! One connection to the poller, as the cache sees it.

use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use tokio::net::TcpStream;
use tokio::time::{MissedTickBehavior, interval};
use tokio_rustls::client::TlsStream;

use super::Link;
use super::ledger::Change;
use super::offset::Offset;
use crate::cache::holder::Removed;
use crate::observe::catalog::cluster::{INVALIDATIONS, POLLER_CONNECTED};
use crate::poller::protocol::{BadMessage, Message, ToCache, ToPoller};
use crate::poller::wire::{Broken, Wire};

/// What gathers in this time goes out as one batch.
const TICK_MS: u64 = 20;
const PING_INTERVAL_MS: u64 = 10_000;
/// Three of the poller's slowest heartbeats.
const SILENCE_LIMIT_MS: u64 = 15_000;
/// Offers and sweeps wait while this much is unsent.
const BACKLOG_BYTES: usize = 1 << 20;
const MAX_BACKLOG_BYTES: usize = 64 << 20;
/// With this many under way, messages wait. So do the renewals behind them, which is safe.
const MAX_REMOVALS: usize = 1024;
/// Time for a poller that is the parent to say that it has listed an object by itself.
const LEARNING_MS: u64 = 250;
const SHORTEST_SWEEP_MS: u64 = 500;
const LONGEST_SWEEP_MS: u64 = 60_000;
const MAX_SWEEP_STEP: usize = 4096;

pub(super) struct Session<'a> {
    link: &'a mut Link,
    wire: Wire<TlsStream<TcpStream>>,
    address: IpAddr,
    batch: Vec<u8>,
    offset: Option<Offset>,
    pongs: u64,
    /// From the poller's welcome on.
    sweep: Option<Sweep>,
    started_ms: u64,
    heard_ms: u64,
    pinged_ms: u64,
}

/// A walk over the ledger, spread over time.
struct Sweep {
    period_ms: u64,
    poller_wants_demand: bool,
    /// The places still to visit are those below this.
    remaining: usize,
    ends_ms: u64,
    /// Demand is reported by one walk in each period.
    reports_demand: bool,
    reported_ms: u64,
}

impl<'a> Session<'a> {
    pub(super) fn new(link: &'a mut Link, wire: Wire<TlsStream<TcpStream>>, address: IpAddr) -> Self {
        let (now_ms, batch) = (link.leases.clock.now_ms(), Vec::new());
        Self {
            link,
            wire,
            address,
            batch,
            offset: None,
            pongs: 0,
            sweep: None,
            started_ms: now_ms,
            heard_ms: now_ms,
            pinged_ms: 0,
        }
    }

    /// It was welcomed and worked for a while, so its end is news.
    pub(super) fn has_lasted(&self) -> bool {
        self.sweep.is_some() && self.heard_ms > self.started_ms + 1_000
    }

    pub(super) async fn run(&mut self) -> Broken {
        let Err(cause) = self.converse().await;
        cause
    }

    async fn converse(&mut self) -> Result<Infallible, Broken> {
        ToPoller::Hello { cache: self.link.leases.identity }.encode(&mut self.batch);
        self.ping();
        let mut ticks = interval(Duration::from_millis(TICK_MS));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                exchanged = self.wire.exchange() => exchanged?,
                Some((change, outcome)) = self.link.removals.next() => self.removed(change, outcome),
                _ = ticks.tick() => self.tick()?,
            }
            while self.link.removals.len() < MAX_REMOVALS {
                let Some(message) = self.wire.take()? else { break };
                self.heard_ms = self.link.leases.clock.now_ms();
                self.hear(message)?;
            }
        }
    }

    fn hear(&mut self, message: ToCache) -> Result<(), Broken> {
        let link = &mut *self.link;
        match message {
            ToCache::Refusal { reason } => return Err(Broken::Refused(reason)),
            ToCache::Welcome { period_ms, adaptive } if self.sweep.is_none() => {
                self.welcomed(period_ms, adaptive)
            }
            ToCache::Welcome { .. } => return Err(BadMessage::OutOfTurn.into()),
            _ if self.sweep.is_none() => return Err(BadMessage::OutOfTurn.into()),
            ToCache::Pong { sent_ms, .. } if sent_ms > self.pinged_ms => {
                return Err(BadMessage::OutOfTurn.into());
            }
            ToCache::Pong { sent_ms, poller_ms } => {
                self.measured(Offset { sent_ms, poller_ms, received_ms: self.heard_ms })
            }
            ToCache::Renew { until_ms } => {
                link.leases.renew(self.offset.map_or(0, |offset| offset.to_cache(until_ms)))
            }
            ToCache::Status(object, standing) => {
                if let Some(change) = link.ledger.hear(object, standing) {
                    link.removals
                        .push(link.holder.remove(object.key).map(|outcome| (change, outcome)).boxed());
                }
            }
            ToCache::EndOfList => link.ledger.end_of_list(),
        }
        Ok(())
    }

    fn welcomed(&mut self, period_ms: u64, poller_wants_demand: bool) {
        let period = humantime::format_duration(Duration::from_millis(period_ms));
        tracing::info!("linked to the poller at {}, whose period is {period}", self.link.settings.poller);
        POLLER_CONNECTED.set(1.0);
        self.link.leases.set_period(period_ms);
        self.sweep = Some(Sweep {
            period_ms,
            poller_wants_demand,
            remaining: 0,
            ends_ms: 0,
            reports_demand: false,
            reported_ms: 0,
        });
    }

    fn measured(&mut self, measurement: Offset) {
        let best = self.offset.map_or(measurement, |earlier| earlier.or_newer(measurement));
        self.offset = Some(best);
        self.pongs += 1;
        if self.pongs == 1 {
            // The poller needs the round trip to size its leases.
            self.ping();
        }
        // The first round trip may have waited for a start-up, so the second is judged.
        let round_trip_ms = best.round_trip_ms();
        if self.pongs == 2 && self.sweep.as_ref().is_some_and(|sweep| sweep.period_ms < 5 * round_trip_ms / 2)
        {
            tracing::warn!(
                "a round trip to the poller takes {round_trip_ms} ms, so its leases lapse; raise its --period"
            );
        }
    }

    fn removed(&mut self, change: Change, outcome: std::io::Result<Option<Removed>>) {
        self.link.ledger.removed(change.object, outcome.is_ok());
        match outcome {
            Ok(Some(removed)) => {
                INVALIDATIONS.add(1);
                if let Some(refetcher) = &self.link.refetcher {
                    refetcher.consider(change, removed, self.address);
                }
            }
            Ok(None) => {}
            Err(cause) => tracing::warn!("the removal of a changed object could not be recorded: {cause}"),
        }
    }

    fn ping(&mut self) {
        self.pinged_ms = self.link.leases.clock.now_ms();
        let round_trip_ms = self.offset.map_or(0, Offset::round_trip_ms).try_into().unwrap_or(u32::MAX);
        ToPoller::Ping { sent_ms: self.pinged_ms, round_trip_ms }.encode(&mut self.batch);
        self.wire.send(&mut self.batch);
    }

    fn tick(&mut self) -> Result<(), Broken> {
        let now_ms = self.link.leases.clock.now_ms();
        if now_ms > self.heard_ms + SILENCE_LIMIT_MS {
            return Err(Broken::Silent);
        }
        if self.wire.backlog_bytes() > MAX_BACKLOG_BYTES {
            return Err(Broken::Congested);
        }
        if now_ms >= self.pinged_ms + PING_INTERVAL_MS {
            self.ping();
        }
        self.link.ledger.collect_offers(now_ms);
        if self.wire.backlog_bytes() < BACKLOG_BYTES {
            self.sweep(now_ms);
        }
        // Before the offers, which may be for the very objects that these forget.
        self.link.ledger.replies.drain(..).for_each(|reply| reply.encode(&mut self.batch));
        let came_by_ms = if self.link.settings.is_parent { now_ms - LEARNING_MS } else { now_ms };
        while let Some(offset) =
            self.offset.filter(|_| self.wire.backlog_bytes() + self.batch.len() < BACKLOG_BYTES)
        {
            let Some(mut watch) = self.link.ledger.next_offer(came_by_ms) else { break };
            watch.validated_ms = offset.to_poller(watch.validated_ms);
            ToPoller::Watch(watch).encode(&mut self.batch);
        }
        self.wire.send(&mut self.batch);
        Ok(())
    }

    fn sweep(&mut self, now_ms: u64) {
        let (Some(sweep), Link { ledger, holder, .. }) = (&mut self.sweep, &mut *self.link) else { return };
        if sweep.remaining == 0 && now_ms >= sweep.ends_ms {
            sweep.remaining = ledger.len();
            sweep.ends_ms = now_ms + (sweep.period_ms / 2).clamp(SHORTEST_SWEEP_MS, LONGEST_SWEEP_MS);
            sweep.reports_demand = sweep.poller_wants_demand && now_ms >= sweep.reported_ms + sweep.period_ms;
            if sweep.reports_demand {
                sweep.reported_ms = now_ms;
            }
        }
        let ticks_left = 1 + sweep.ends_ms.saturating_sub(now_ms) / TICK_MS;
        for _ in 0..sweep.remaining.div_ceil(ticks_left as usize).min(MAX_SWEEP_STEP) {
            sweep.remaining -= 1;
            ledger.sweep(sweep.remaining, sweep.reports_demand, |key| holder.holds(key));
        }
    }
}
