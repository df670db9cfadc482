//! `millpond poller`: one thread that polls origins and tells its caches what it finds.
//!
//! `watcher` decides, `state` routes its notices, and the tasks here give them time and I/O. No borrow of
//! the state is held across an await.

mod door;
mod fetch;
mod journal;
mod list;
mod origins;
mod question;
mod relay;
mod session;
mod state;
mod watcher;

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::fs::File;
use std::net::IpAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use tokio::net::TcpListener;
use tokio::task::{spawn_blocking, spawn_local, yield_now};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};
use tokio_rustls::TlsAcceptor;

use self::fetch::{Fetcher, Trouble};
use self::journal::Journal;
pub(crate) use self::origins::Politeness;
use self::state::State;
use self::watcher::{Answer, Poll, Watcher};
use super::{Pace, tls};
use crate::cache::lease::{Clock, Secret};
use crate::config::{self, Settings};
use crate::http::Response;
use crate::http::report::Identity;
use crate::observe::catalog::cluster::{Finding, POLLS};
use crate::rules::Refusal;
use crate::upstream::dns;

const MAX_POLLS_IN_FLIGHT: usize = 512;
const LONGEST_TICK_MS: u64 = 20;
/// How often the list is written afresh to save its times of validation, at most.
const SHORTEST_SAVE_INTERVAL: Duration = Duration::from_secs(600);

pub(crate) struct Options {
    pub(crate) secret: Secret,
    pub(crate) pace: Pace,
    pub(crate) politeness: Politeness,
    pub(crate) memory_bytes: usize,
    pub(crate) state_folder: PathBuf,
    pub(crate) forget_after: Duration,
}

pub(crate) struct Poller {
    state: RefCell<State>,
    fetcher: Fetcher,
    clock: Clock,
    secret: Secret,
    acceptor: TlsAcceptor,
    identity: Identity,
    forget_after: Duration,
    polls_in_flight: Cell<usize>,
    complained_ms: Cell<u64>,
}

impl Poller {
    /// Reads the saved list. `settings` give the destination rules, the resolver and the timeouts.
    pub(crate) async fn open(
        options: Options,
        settings: &Settings,
    ) -> Result<Rc<Self>, Box<dyn Error + Send + Sync>> {
        let (clock, journal) = (Clock::start(), Journal::lock(&options.state_folder)?);
        let path = journal.path();
        let mut state =
            State::new(Watcher::new(options.pace, options.politeness, options.memory_bytes), journal);
        let now_ms = clock.now_ms();
        Journal::replay(&path, |owner, message| state.restore(owner, message, now_ms))?;
        let poller = Self {
            state: state.into(),
            fetcher: Fetcher::new(settings)?,
            clock,
            acceptor: tls::acceptor(&options.secret)?,
            secret: options.secret,
            identity: Identity::new(&format!("{}-poller", settings.hostname)),
            forget_after: options.forget_after,
            polls_in_flight: Cell::new(0),
            complained_ms: Cell::new(0),
        };
        poller.save().await?;
        Ok(Rc::new(poller))
    }

    pub(crate) fn urls(&self) -> usize {
        self.state.borrow().watcher.counts().urls
    }

    /// Works until it is dropped. It must run in a `LocalSet`.
    pub(crate) async fn run(self: &Rc<Self>, listener: TcpListener) {
        tokio::join!(door::accept(self, listener), self.keep_time(), self.keep_house());
    }

    pub(crate) fn reload(&self, settings: &Settings) -> Result<(), config::Error> {
        let (rules, sources) =
            (self.fetcher.rules.borrow().reloaded(settings)?, dns::Sources::load(settings)?);
        self.fetcher.rules.replace(rules);
        self.fetcher.resolver.replace(sources);
        Ok(())
    }

    /// Writes the list afresh, a stretch at a time, while polls and renewals go on.
    pub(crate) async fn save(&self) -> Result<(), config::Error> {
        let saving = async {
            let draft = self.state.borrow_mut().journal.begin_rewrite()?;
            let mut next = Some(0);
            while let Some(start) = next {
                next = self.state.borrow_mut().copy(start);
                yield_now().await;
            }
            let synced = sync(draft).await;
            let folder = self.state.borrow_mut().journal.commit_rewrite(synced)?;
            sync(folder).await
        };
        saving.await.map_err(|cause| {
            let path = self.state.borrow().journal.path();
            config::Error::in_file(
                &path,
                format!("cannot be written: {cause}; check the folder's space and owner"),
            )
        })
    }

    async fn keep_time(self: &Rc<Self>) {
        let heartbeat_ms = self.state.borrow().watcher.pace.heartbeat_ms();
        let ticks_a_heartbeat = heartbeat_ms.div_ceil(LONGEST_TICK_MS);
        let mut ticks = interval(Duration::from_millis(heartbeat_ms / ticks_a_heartbeat));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut renewed_ms = 0;
        loop {
            ticks.tick().await;
            let now_ms = self.clock.now_ms();
            let renew = now_ms + ticks.period().as_millis() as u64 / 2 >= renewed_ms + heartbeat_ms;
            if renew {
                renewed_ms = now_ms;
            }
            self.state.borrow_mut().tick(renew, now_ms);
            self.start_polls();
        }
    }

    fn start_polls(self: &Rc<Self>) {
        while self.polls_in_flight.get() < MAX_POLLS_IN_FLIGHT {
            let Some(poll) = self.state.borrow_mut().watcher.next_poll(self.clock.now_ms()) else { return };
            let client = self.state.borrow_mut().cache(poll.cache).owner.address;
            self.polls_in_flight.update(|polls| polls + 1);
            let poller = self.clone();
            spawn_local(async move {
                let answer = poller.ask(client, &poll).await;
                poller.polls_in_flight.update(|polls| polls - 1);
                poller.state.borrow_mut().watcher.answered(&poll, answer, poller.clock.now_ms());
                poller.start_polls();
            });
        }
    }

    async fn ask(&self, client: IpAddr, Poll { watch, .. }: &Poll) -> Answer {
        let answer = match self.fetcher.ask(client, "GET", &watch.url, &question::fields(watch)).await {
            Ok((head, connection)) => Response::reparse(&head).map_or(Answer::Failed, |response| {
                // Any other response has a body, and closing is the cheapest way not to read it.
                if response.status == 304 && response.keep_alive() {
                    self.fetcher.keep(connection);
                }
                question::interpret(watch, &response, self.clock.now_ms())
            }),
            Err(trouble) => {
                tracing::debug!("the poll of {:?} failed: {trouble}", watch.url);
                match trouble {
                    Trouble::Refused(refusal) => {
                        self.report_refusal(&watch.url, refusal);
                        Answer::Refused
                    }
                    Trouble::Name(_) | Trouble::Unreachable(_) => {
                        Answer::Unavailable { retry_after_ms: None }
                    }
                    Trouble::Unanswered(_) | Trouble::Garbled(_) => Answer::Failed,
                }
            }
        };
        let finding = match answer {
            Answer::Unchanged { .. } => Finding::Unchanged,
            Answer::Changed => Finding::Changed,
            Answer::Failed | Answer::Unavailable { .. } => Finding::Failed,
            Answer::Refused => Finding::Refused,
        };
        POLLS.add(finding, 1);
        answer
    }

    async fn keep_house(&self) {
        let period = Duration::from_millis(self.state.borrow().watcher.pace.period_ms);
        let (mut saved, mut save_failed) = (Instant::now(), false);
        loop {
            sleep(Duration::from_secs(if save_failed { 10 } else { 1 })).await;
            self.fetcher.close_idle();
            self.fetcher.rules.borrow().refresh_own_addresses();
            let (needs_rewrite, unsynced) = {
                let state = &mut *self.state.borrow_mut();
                state.retire_caches(self.clock.now_ms().saturating_sub(self.forget_after.as_millis() as u64));
                (
                    state.journal.needs_rewrite(state.watcher.counts().subscriptions),
                    state.journal.take_unsynced(),
                )
            };
            let sync_failed = match unsynced {
                Some(file) => sync(file).await.is_err(),
                None => false,
            };
            if needs_rewrite
                || sync_failed
                || save_failed
                || saved.elapsed() > SHORTEST_SAVE_INTERVAL.max(period / 4)
            {
                save_failed = self.save().await.inspect_err(|error| tracing::warn!("{error}")).is_err();
                saved = Instant::now();
            }
        }
    }

    /// Names only the origin, since a query may hold a token.
    fn report_refusal(&self, url: &str, refusal: Refusal) {
        refusal.count();
        self.complain(format_args!(
            "{:?} is not polled: {refusal}",
            url.split('/').nth(2).unwrap_or_default()
        ));
    }

    /// Warns of what strangers and clients can cause, at most once a second.
    fn complain(&self, message: fmt::Arguments<'_>) {
        let now_ms = self.clock.now_ms();
        if now_ms >= self.complained_ms.get() + 1000 {
            self.complained_ms.set(now_ms);
            tracing::warn!("{message}");
        }
    }
}

async fn sync(file: File) -> io::Result<()> {
    spawn_blocking(move || file.sync_all()).await?
}
