//! The fetch after a miss: ask, decide whether the answer may be kept, and start its download.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::download::Download;
use super::job::{Job, micros_since};
use super::origin::{self, Question};
use super::pass::Passed;
use super::plan::{Extent, Plan};
use super::source::Source;
use super::{reply, revalidate};
use crate::cache::{Attachment, Chunks, Entry, Filled, Layout, Lead, Lookup, Provenance, Transfer};
use crate::freshness::vary::Vary;
use crate::freshness::{self, Exchange, Freshness, NotStorable, RequestDirectives, stored};
use crate::http::range::Ranges;
use crate::http::{Fields, Name, Names, Request, write};
use crate::io::{self, Writer};
use crate::observe::Peer;
use crate::rules::Reach;
use crate::upstream::{Answer, Failure};

/// The client's own conditions. They go to the origin only when the cache has none to send.
pub(super) const CONDITIONS: Names =
    Names::of(&[Name::IfMatch, Name::IfModifiedSince, Name::IfNoneMatch, Name::IfUnmodifiedSince]);
pub(super) const RANGE_FIELDS: Names = Names::of(&[Name::Range, Name::IfRange]);
/// Each step of a plan is asked once: conditions, range, narrower range, the client's own, none.
const MOST_QUESTIONS: usize = 5;

pub(super) enum Fetched {
    Kept(Arc<Entry>, Kept),
    Passed(Box<Passed>),
}

/// What only the request that fetched a response knows of it.
pub(super) struct Kept {
    pub(super) origin_status: u16,
    /// Lines that the stored head lacks, such as Set-Cookie.
    pub(super) personal: Vec<u8>,
    pub(super) peer: Peer,
    pub(super) attachment: Option<Attachment>,
}

impl Kept {
    pub(super) fn of(job: &Job, answer: &Answer) -> Self {
        let mut personal = Vec::new();
        stored::write_personal(&mut personal, answer.head.fields(), &job.freshness_options());
        Self {
            origin_status: answer.head.status,
            personal,
            peer: origin::peer(&answer.link),
            attachment: None,
        }
    }
}

/// Fetches or revalidates what `lookup` missed, and tells those who follow `lead` how it went.
pub(super) async fn fetch(
    job: &Rc<Job>,
    request: &Request<'_>,
    ranges: &Ranges,
    lookup: &Lookup,
    lead: Option<Lead>,
    client: Option<&mut Writer>,
) -> Result<Fetched, Failure> {
    let cache = job.cache();
    cache.store().keep_up().await;
    let (mut plan, chunk_bytes) = Plan::first(ranges, cache.inline_bytes(), cache.chunk_bytes());
    if plan != Plan::Whole && (cache.was_uncacheable(lookup.key) || RequestDirectives::of(request).no_store) {
        plan = Plan::AsAsked;
    }
    let demands_version = request.present.intersects(Names::of(&[Name::IfMatch, Name::IfUnmodifiedSince]));
    let validates =
        |entry: &Arc<Entry>| !job.route.refresh && !demands_version && job.validators(entry.fields()).any();
    let stale = lookup.entry.clone().filter(validates);
    let mut fetch = Fetch { job, request, ranges, lookup, lead, plan, chunk_bytes, stale };
    let fetched = fetch.run(client).await;
    if let Some(lead) = fetch.lead {
        lead.announce(match &fetched {
            // What the guard says depends on the client.
            Ok(_) | Err(Failure::Refused(_)) => Filled::Private,
            Err(_) if job.route.fallback.is_some() || !job.route.may_store(502) => Filled::Private,
            Err(failure) => Filled::Failed(failure.clone()),
        });
    }
    fetched
}

struct Fetch<'f> {
    job: &'f Rc<Job>,
    request: &'f Request<'f>,
    ranges: &'f Ranges,
    lookup: &'f Lookup,
    lead: Option<Lead>,
    plan: Plan,
    chunk_bytes: u32,
    /// The stored response that the question is conditional on.
    stale: Option<Arc<Entry>>,
}

impl Fetch<'_> {
    async fn run(&mut self, mut client: Option<&mut Writer>) -> Result<Fetched, Failure> {
        for _ in 0..MOST_QUESTIONS {
            let (skip, extra) = self.changes_to_request();
            let question = Question { request: self.request, skip, extra: &extra };
            let answer = origin::ask(self.job, question, client.as_deref_mut()).await?;
            self.job.cache().prefetch(self.lookup.key);
            match self.take(answer).await {
                Ok(fetched) => return Ok(fetched),
                Err(useless) => origin::discard(self.job, *useless),
            }
        }
        Err(Failure::Protocol("answers with other bytes than were asked for"))
    }

    fn changes_to_request(&self) -> (Names, Vec<u8>) {
        let (mut skip, mut extra) =
            (if self.plan == Plan::AsAsked { Names::NONE } else { RANGE_FIELDS }, Vec::new());
        if let Some(stale) = &self.stale {
            skip = skip.union(CONDITIONS);
            self.job.validators(stale.fields()).write_conditions(&mut extra);
        }
        if let Plan::Widened(wanted) = self.plan {
            wanted.write_field(&mut extra);
        }
        (skip, extra)
    }

    /// Gives the answer back if it is of no use, having changed the plan.
    async fn take(&mut self, answer: Answer) -> Result<Fetched, Box<Answer>> {
        let head = &answer.head;
        if head.status == 304
            && let Some(stale) = self.stale.take()
        {
            if !self.job.validators(stale.fields()).is_confirmed_by(&self.job.validators(head.fields())) {
                return Err(answer.into());
            }
            let kept = Kept::of(self.job, &answer);
            let entry = Box::pin(revalidate::confirm(
                self.job,
                self.request,
                self.lookup,
                &stale,
                &answer,
                &mut self.lead,
            ))
            .await;
            origin::discard(self.job, answer);
            return Ok(Fetched::Kept(entry, kept));
        }
        if let (416, Plan::Widened(wanted)) = (head.status, self.plan) {
            self.plan = Plan::after_refusal(wanted, head);
            return Err(answer.into());
        }
        let freshness = match self.assess(&answer) {
            Ok(freshness) => freshness,
            Err(reason) => {
                Box::pin(self.note_uncacheable(&answer, reason)).await;
                return self.pass(answer, reason.map_or("not-shared", NotStorable::as_str));
            }
        };
        self.job.cache().note_cacheable(self.lookup.key, true);
        match Extent::of(head) {
            _ if head.status == 206 && self.plan == Plan::AsAsked => self.pass(answer, "range"),
            Some(extent) if head.status != 206 || extent.total_bytes.is_some() => {
                self.keep(answer, extent, freshness).await
            }
            Some(_) => self.pass(answer, "range"),
            None => self.replan(Plan::Whole, answer),
        }
    }

    fn replan(&mut self, plan: Plan, useless: Answer) -> Result<Fetched, Box<Answer>> {
        self.plan = plan;
        Err(useless.into())
    }

    /// The error is `None` where a rule or the way it was fetched forbids sharing it.
    fn assess(&self, answer: &Answer) -> Result<Freshness, Option<NotStorable>> {
        let status = answer.head.status;
        let stands_in = |failure| {
            let usable = |entry: &Arc<Entry>| {
                entry.freshness.usable_on_error(&Default::default(), failure, io::unix_ms())
            };
            self.lookup.entry.as_ref().is_some_and(usable)
        };
        if answer.link.is_fallback
            || !self.job.route.may_store(status)
            || freshness::Failure::of_status(status).is_some_and(stands_in)
        {
            return Err(None);
        }
        freshness::assess(
            &exchange(self.request, status, answer.head.fields(), answer),
            &self.job.freshness_options(),
        )
        .map_err(Some)
    }

    /// If the URL itself has stopped being cacheable, remembers that and drops what was stored.
    async fn note_uncacheable(&self, answer: &Answer, reason: Option<NotStorable>) {
        let speaks_of_url = matches!(answer.head.status, 200..=303 | 307 | 308 | 404 | 410);
        if speaks_of_url && reason.is_some_and(|reason| !reason.is_due_to_request()) {
            self.job.cache().note_cacheable(self.lookup.key, false);
            if let Some(old) = &self.lookup.entry {
                self.job.cache().retire(old).await;
            }
        }
    }

    /// A 206 for a widened range is cut back to the client's own.
    fn pass(&mut self, answer: Answer, detail: &'static str) -> Result<Fetched, Box<Answer>> {
        if answer.head.status != 206 || self.plan == Plan::AsAsked {
            return Ok(Fetched::Passed(Box::new(Passed { answer, detail, cut: None })));
        }
        let cut = Extent::of(&answer.head).and_then(|extent| {
            let parts = reply::parts(self.request, self.ranges, answer.head.fields(), extent.total_bytes?)?;
            matches!(&parts[..], [only] if extent.covers(only)).then(|| (extent, parts[0].clone()))
        });
        match cut {
            Some(cut) => Ok(Fetched::Passed(Box::new(Passed { answer, detail, cut: Some(cut) }))),
            None => self.replan(if self.plan == Plan::Whole { Plan::Whole } else { Plan::AsAsked }, answer),
        }
    }

    async fn keep(
        &mut self,
        mut answer: Answer,
        extent: Extent,
        freshness: Freshness,
    ) -> Result<Fetched, Box<Answer>> {
        let (job, cache) = (self.job, self.job.cache());
        let chunks =
            Chunks { total_bytes: extent.total_bytes, chunk_bytes: self.chunk_bytes, digests: Bytes::new() };
        let mut entry = self.entry(&answer, freshness, Layout::Chunked(chunks.clone()));
        let Some(run) = self.run_of(&entry, &chunks, extent, answer.head.status) else {
            return self.replan(Plan::Whole, answer);
        };
        let is_small = extent.total_bytes.is_some_and(|total| total <= cache.inline_bytes().into());
        if !is_small && job.proxy.shared.downloading.is_spent(&job.snapshot.limits) {
            return self.pass(answer, "transit-limit");
        }
        self.make_way(&mut entry, &answer).await;
        let (lead, mut kept) =
            (cache.lead(entry.key, entry.from.born, self.lead.take()), Kept::of(job, &answer));
        let is_all = is_small && Some(extent.end) == extent.total_bytes;
        if is_all && let Some(body) = answer.take_whole(cache.inline_bytes()) {
            let (timings, bytes) = (answer.timings, body.len());
            answer.finish(&job.proxy.upstream);
            job.fetched(bytes as u64, &timings);
            let entry = Arc::new(Entry { layout: Layout::Inline(body), ..entry });
            lead.announce(Filled::Ready(entry.clone(), None));
            let (job, stored) = (job.clone(), entry.clone());
            io::spawn_boxed(io::boxed(|| async move {
                if lead.is_latest() {
                    job.cache().insert(stored, job.admission(timings, lead.followers() + 1)).await;
                }
            }));
            self.job.received(bytes).await;
            return Ok(Fetched::Kept(entry, kept));
        }
        let (entry, transfer) = (Arc::new(entry), Transfer::new(run));
        kept.attachment = Some(transfer.attach());
        let source =
            Source::reading(job.clone(), entry.clone(), answer, extent, chunks.offset(transfer.run.end));
        Download::start(source, &transfer, Some(lead));
        Ok(Fetched::Kept(entry, kept))
    }

    fn entry(&self, answer: &Answer, freshness: Freshness, layout: Layout) -> Entry {
        let Job { route, target, .. } = &**self.job;
        let status = if answer.head.status == 206 { 200 } else { answer.head.status };
        let from = Provenance {
            url: Bytes::copy_from_slice(target.url().as_bytes()),
            service: Bytes::from_static(route.service.name().as_bytes()),
            born: self.lookup.born,
            latency_us: answer.timings.latency_us().saturating_add(micros_since(answer.arrived)),
            cost_percent: route.cost_percent,
        };
        let head = stored_head(
            self.job,
            status,
            &exchange(self.request, answer.head.status, answer.head.fields(), answer),
        );
        let (key, loopback_only) = (self.lookup.url_key, answer.link.reach == Reach::LoopbackOnly);
        Entry { key, from, status, freshness, loopback_only, version: fastrand::u64(..), head, layout }
    }

    /// The chunks that the answer is to bring. `None` if the client's bytes cannot be had by way of it.
    fn run_of(&self, entry: &Entry, chunks: &Chunks, extent: Extent, status: u16) -> Option<Range<u64>> {
        let (Plan::Widened(wanted), 206, Some(total_bytes)) = (self.plan, status, extent.total_bytes) else {
            let is_all = extent.start == 0 && extent.total_bytes.is_none_or(|total| total == extent.end);
            return is_all.then(|| 0..chunks.all().end.max(1));
        };
        let asked = wanted.within(total_bytes)?;
        let run = asked.start.div_ceil(chunks.chunk_bytes.into())..chunks.covering(&asked).end;
        let brought = chunks.offset(run.start)..chunks.offset(run.end);
        let selection = reply::select(self.request, self.ranges, entry);
        let suffices = || {
            extent.covers(&brought)
                && selection.spans().iter().all(|span| brought.start <= span.start && span.end <= brought.end)
        };
        let begins_well = !run.is_empty() && extent.covers(&(brought.start..brought.start + 1));
        (begins_well && (self.job.can_refetch(entry) || suffices())).then_some(run)
    }

    /// Drops the response that `entry` replaces if that could still be served, and gives a variant its key.
    async fn make_way(&self, entry: &mut Entry, answer: &Answer) {
        let cache = self.job.cache();
        if let Some(old) = self.lookup.entry.as_ref().filter(|old| old.freshness.is_fresh(io::unix_ms())) {
            Box::pin(cache.retire(old)).await;
        }
        if let Vary::Names(names) = Vary::of(answer.head.fields()) {
            let most = self.job.snapshot.limits.variants;
            entry.key =
                Box::pin(cache.place_variant(self.lookup, names, self.request.fields, &entry.from, most))
                    .await;
        }
    }
}

pub(super) fn exchange<'a>(
    request: &'a Request<'a>,
    status: u16,
    fields: Fields<'a>,
    answer: &Answer,
) -> Exchange<'a> {
    Exchange { request, status, fields, request_ms: answer.request_ms, response_ms: answer.response_ms }
}

/// The head that every client of a response is sent.
pub(super) fn stored_head(job: &Job, status: u16, exchange: &Exchange<'_>) -> Bytes {
    let mut head = Vec::with_capacity(exchange.fields.lines().len() + 64);
    write::status_line(&mut head, status);
    let fields_start = head.len();
    stored::write_shared(&mut head, exchange, &job.freshness_options());
    if job.route.ignore_etag {
        let fields = head.split_off(fields_start);
        write::end_to_end(&mut head, Fields::new(&fields), Names::of(&[Name::ETag]));
    }
    head.into()
}
