//! The life of every request that is not a plain RAM hit:
//!
//! ```text
//! dispatch ─► look up ─► fresh ───────────────────────────────► reply
//!    │           ▲         └─► join a fill, or fetch ─► kept ─► reply
//!    │           └── again ◄──────┘              └─► not kept ─► relay
//!    └─► local answer, purge, tunnel, or pass
//! ```

use std::rc::Rc;
use std::sync::Arc;

use super::body::Body;
use super::cluster::{self, Visit};
use super::fetch::{self, Fetched};
use super::job::Job;
use super::problem::{Problem, Stop};
use super::reply::{self, Served};
use super::responder::Responder;
use super::{connect, pass, revalidate};
use crate::cache::{Entry, Filled, Lead, Lookup, Role};
use crate::freshness::{self, Precondition, RequestDirectives, Verdict, evaluate_preconditions};
use crate::http::range::Ranges;
use crate::http::report::Forward;
use crate::http::{Method, Name, Names, Request};
use crate::io::{self, Conn, Reader};
use crate::observe::catalog::proxy::{PHASE_SECONDS, Phase, Tier};
use crate::rules::{Arrival, Refusal};
use crate::upstream::Failure;

/// After this many looks a request stops waiting for others and fetches for itself.
const MOST_SHARED_ROUNDS: usize = 4;

/// Answers a request. If it opens a tunnel, this gives the far end.
pub(super) async fn answer(
    job: &Rc<Job>,
    arrival: &Arrival,
    request: &Request<'_>,
    input: &mut Reader,
    out: &mut Responder<'_>,
) -> Result<Option<Conn>, Stop> {
    // Responses to earlier, pipelined requests must not wait for this one.
    if out.writer.buffered_bytes() > 0 {
        out.flush().await?;
    }
    if let Some(local) = job.route.local {
        let answer = job.snapshot.rules.answer(local, arrival, request);
        out.answer(answer.status, &answer.fields, &answer.body);
        return Ok(None);
    }
    if request.present.contains(Name::Via) && job.proxy.shared.identity.is_in_via(request.fields) {
        return Err(Refusal::Loop.into());
    }
    match request.method {
        Method::Purge => Box::pin(purge(job, out)).await.map(|()| None),
        Method::Connect => Box::pin(connect::answer(job, out)).await.map(Some),
        Method::Get | Method::Head
            if job.route.cache && !request.has_body() && request.upgrade().is_none() =>
        {
            Cached::new(job, request)?.answer(out).await.map(|()| None)
        }
        _ => Box::pin(pass::answer(job, request, input, out)).await,
    }
}

async fn purge(job: &Job, out: &mut Responder<'_>) -> Result<(), Stop> {
    match job.cache().purge(job.cache().key(job.target.key())).await {
        Ok(true) => out.answer(200, b"Content-Type: text/plain\r\n", b"purged\n"),
        Ok(false) => out.answer(404, b"Content-Type: text/plain\r\n", b"not cached\n"),
        Err(error) => {
            return Err(Problem::new(
                500,
                "proxy_internal_error",
                format!("the purge is not durable: {error}"),
            )
            .into());
        }
    }
    Ok(())
}

/// A GET or HEAD on its way through the cache.
struct Cached<'r> {
    job: &'r Rc<Job>,
    request: &'r Request<'r>,
    directives: RequestDirectives,
    ranges: Ranges,
    /// The version of a stored response whose body turned out not to be had.
    spoiled: Option<u64>,
}

/// What a step leaves to do.
enum Step {
    Done,
    LookAgain,
    Fetch(Option<Lead>),
}

impl<'r> Cached<'r> {
    fn new(job: &'r Rc<Job>, request: &'r Request<'r>) -> Result<Self, Problem> {
        let ranges = Ranges::of(request, job.snapshot.limits.ranges)
            .map_err(|error| Problem::of_client(416, error))?;
        Ok(Self { job, request, directives: RequestDirectives::of(request), ranges, spoiled: None })
    }

    async fn answer(mut self, out: &mut Responder<'_>) -> Result<(), Stop> {
        for round in 0..2 * MOST_SHARED_ROUNDS {
            let mut lookup = self.look_up(round == 0, out).await?;
            let step = match self.judge(&lookup) {
                Ok((entry, served)) => self.reply(entry, served, out).await?,
                Err(forward) => {
                    io::boxed(|| self.miss(&mut lookup, forward, round < MOST_SHARED_ROUNDS, out)).await?
                }
            };
            if matches!(step, Step::Done) {
                return Ok(());
            }
        }
        Err(Failure::Protocol("gives another version for each request").into())
    }

    async fn look_up(&self, first: bool, out: &Responder<'_>) -> Result<Lookup, Stop> {
        let cache = self.job.cache();
        if first {
            // RAM and the index; a read of the disk is a phase of its own.
            PHASE_SECONDS.observe(Phase::Lookup, io::precise_now() - out.tally.started);
        }
        let mut lookup = cache.lookup(cache.key(self.job.target.key()), self.request.fields, first).await;
        lookup.entry.take_if(|entry| Some(entry.version) == self.spoiled);
        lookup.entry.as_deref().map_or(Ok(()), |entry| self.may_read(entry))?;
        Ok(lookup)
    }

    fn may_read(&self, entry: &Entry) -> Result<(), Refusal> {
        if entry.loopback_only && !self.job.route.from_loopback { Err(Refusal::Destination) } else { Ok(()) }
    }

    /// The stored response if it may be served as it is, or else why the origin must be asked.
    fn judge(&self, lookup: &Lookup) -> Result<(Arc<Entry>, Served), Forward> {
        let Some(entry) = lookup.entry.clone() else {
            return Err(if lookup.varies() { Forward::VaryMiss } else { Forward::UriMiss });
        };
        let (Job { route, snapshot, .. }, now_ms) = (&**self.job, io::unix_ms());
        if self.doubts(&entry) {
            return Err(Forward::Request);
        }
        let verdict =
            if route.refresh { Verdict::Validate } else { entry.freshness.verdict(&self.directives, now_ms) };
        match verdict {
            Verdict::Fresh => Ok((entry, Served::Hit(lookup.tier))),
            _ if Visit::of(self.job, self.request, &entry).is_vouched_for() => {
                Ok((entry, Served::Hit(lookup.tier)))
            }
            Verdict::StaleWhileRevalidate => {
                revalidate::in_background(self.job, lookup);
                Ok((entry, Served::WhileRevalidating))
            }
            Verdict::Validate if !entry.freshness.is_fresh(now_ms) => Err(Forward::Stale),
            Verdict::Validate if snapshot.rules.traffic().may_refresh(route, io::now()) => {
                Err(Forward::Request)
            }
            Verdict::Validate => Ok((entry, Served::Hit(lookup.tier))),
        }
    }

    /// The request asks for a version other than the stored one, which the origin may have.
    fn doubts(&self, entry: &Entry) -> bool {
        self.request.present.intersects(Names::of(&[Name::IfMatch, Name::IfUnmodifiedSince]))
            && evaluate_preconditions(self.request, entry.status, entry.fields()) == Precondition::Failed
    }

    async fn miss(
        &mut self,
        lookup: &mut Lookup,
        forward: Forward,
        may_share: bool,
        out: &mut Responder<'_>,
    ) -> Result<Step, Stop> {
        if self.directives.only_if_cached {
            let cache = self.job.cache();
            if may_share && (cache.await_storing(lookup.key).await || cache.changed_since(lookup)) {
                return Ok(Step::LookAgain);
            }
            return Err(Problem::new(
                504,
                "proxy_internal_response",
                "not cached, and the request says only-if-cached",
            )
            .into());
        }
        let shares =
            may_share && forward != Forward::Request && !self.job.cache().was_uncacheable(lookup.key);
        let step = if shares { self.join(lookup, forward, out).await? } else { Step::Fetch(None) };
        let Step::Fetch(lead) = step else { return Ok(step) };
        let fetched = if self.request.method == Method::Head {
            revalidate::by_head(self.job, self.request, lookup, out.interim()).await
        } else {
            fetch::fetch(self.job, self.request, &self.ranges, lookup, lead, out.interim()).await
        };
        match fetched {
            Ok(Fetched::Kept(entry, kept)) => self.reply(entry, Served::Fetched(forward, kept), out).await,
            Ok(Fetched::Passed(mut passed)) => {
                cluster::passing(self.job, self.request, &mut passed.answer).await;
                let failed = freshness::Failure::of_status(passed.answer.head.status);
                match failed.and_then(|failure| self.stand_in(lookup, failure)) {
                    Some(stale) => {
                        self.reply(stale, Served::OnError(Some(passed.answer.head.status)), out).await
                    }
                    None => pass::relay(self.job, *passed, forward, out).await.map(|_| Step::Done),
                }
            }
            Err(failure) => self.fail(lookup, failure, out).await,
        }
    }

    /// Takes the lead of the key's fill, or waits for the one who has it.
    async fn join(
        &mut self,
        lookup: &mut Lookup,
        forward: Forward,
        out: &mut Responder<'_>,
    ) -> Result<Step, Stop> {
        let Job { route, target, .. } = &**self.job;
        // A response that no longer varies may be about to replace the list of variants.
        if lookup.varies() && self.job.cache().await_storing(lookup.url_key).await {
            return Ok(Step::LookAgain);
        }
        let fill =
            match self.job.cache().lead_or_follow(lookup, target.url().as_bytes(), route.service.name()) {
                Role::Lead(_) if self.job.cache().changed_since(lookup) => return Ok(Step::LookAgain),
                Role::Lead(lead) => return Ok(Step::Fetch(self.asks_for_all(lookup).then_some(lead))),
                Role::Follow(fill) => fill,
            };
        // Freshness counts from when the request came, or an origin slower than its own max-age would
        // get the whole crowd.
        let (waited, asked_ms) = (!fill.is_known(), io::unix_ms());
        match fill.outcome().await {
            Filled::Ready(entry, transfer) if Some(entry.version) != self.spoiled => {
                self.may_read(entry)?;
                let is_fresh = entry.freshness.verdict(&self.directives, asked_ms) == Verdict::Fresh;
                if is_fresh && !route.refresh && !self.doubts(entry) {
                    let attachment = transfer.as_ref().map(|transfer| transfer.attach());
                    return self
                        .reply(entry.clone(), Served::Joined { forward, waited, attachment }, out)
                        .await;
                }
                if !waited
                    && (self.job.cache().await_storing(lookup.key).await
                        || self.job.cache().changed_since(lookup))
                {
                    return Ok(Step::LookAgain);
                }
                // It must be validated for this request, which still spares fetching its body.
                if transfer.is_none() || self.job.can_refetch(entry) {
                    lookup.entry = Some(entry.clone());
                }
                Ok(Step::Fetch(None))
            }
            Filled::Ready(..) | Filled::Private => Ok(Step::Fetch(None)),
            Filled::Again => Ok(Step::LookAgain),
            Filled::Failed(failure) => self.fail(lookup, failure.clone(), out).await,
        }
    }

    /// Whether the answer to this request is likely to serve others too.
    fn asks_for_all(&self, lookup: &Lookup) -> bool {
        let conditional = lookup.entry.is_none() && self.request.present.intersects(fetch::CONDITIONS);
        self.request.method == Method::Get && !self.directives.no_store && !conditional
    }

    async fn fail(
        &mut self,
        lookup: &Lookup,
        failure: Failure,
        out: &mut Responder<'_>,
    ) -> Result<Step, Stop> {
        let is_refusal = matches!(failure, Failure::Refused(_));
        if !is_refusal && let Some(stale) = self.stand_in(lookup, freshness::Failure::Disconnected) {
            return self.reply(stale, Served::OnError(None), out).await;
        }
        let mut problem = Problem::from(failure);
        if !is_refusal && lookup.entry.is_some() {
            // A response that must be revalidated and cannot be (RFC 9111 section 5.2.2.2).
            problem.status = 504;
        }
        Err(problem.into())
    }

    fn stand_in(&self, lookup: &Lookup, failure: freshness::Failure) -> Option<Arc<Entry>> {
        lookup
            .entry
            .clone()
            .filter(|entry| entry.freshness.usable_on_error(&self.directives, failure, io::unix_ms()))
    }

    async fn reply(
        &mut self,
        entry: Arc<Entry>,
        mut served: Served,
        out: &mut Responder<'_>,
    ) -> Result<Step, Stop> {
        let selection = reply::select(self.request, &self.ranges, &entry);
        let tier = if let Served::Hit(tier) = served { tier } else { Tier::Ram };
        let mut body = Body::new(self.job, &entry, tier, &mut served);
        match body.prepare(selection.spans(), !self.directives.only_if_cached).await {
            Ok(()) => {
                Visit::of(self.job, self.request, &entry).begins(&served);
                reply::send(self.job, &entry, &selection, &mut body, &served, out).await?;
                drop(body);
                cluster::sent(self.job, self.request, &entry, out).await;
                Ok(Step::Done)
            }
            Err(Failure::Changed | Failure::Lost) => {
                self.spoiled = Some(entry.version);
                Ok(Step::LookAgain)
            }
            Err(failure) => Err(failure.into()),
        }
    }
}
