//! Bringing a stored response up to date without its body: by a 304, by HEAD, or in the background.

use std::rc::Rc;
use std::sync::Arc;

use super::fetch::{self, Fetched, exchange, stored_head};
use super::job::Job;
use super::origin::{self, Question};
use super::pass::Passed;
use crate::cache::{Entry, Filled, Lead, Lookup, Provenance, Role};
use crate::freshness::vary::Vary;
use crate::freshness::{self, NotStorable, stored};
use crate::http::range::Ranges;
use crate::http::{Fields, Method, Names, Request, write};
use crate::io::{self, Writer};
use crate::upstream::{Answer, Failure};

/// `stale` with the fields of an answer that confirmed it. It is stored and given to those who
/// follow `lead`, unless the new fields forbid that. With no lead to cover the time until it is
/// stored, this waits for that.
pub(super) async fn confirm(
    job: &Rc<Job>,
    request: &Request<'_>,
    lookup: &Lookup,
    stale: &Arc<Entry>,
    answer: &Answer,
    lead: &mut Option<Lead>,
) -> Arc<Entry> {
    if answer.link.is_fallback {
        return stale.clone();
    }
    let mut merged = Vec::new();
    stored::write_merged(&mut merged, stale.fields(), answer.head.fields());
    let exchange = exchange(request, stale.status, Fields::new(&merged), answer);
    let assessed = freshness::assess(&exchange, &job.freshness_options());
    let entry = Arc::new(Entry {
        head: stored_head(job, stale.status, &exchange),
        freshness: assessed.unwrap_or(stale.freshness),
        from: Provenance { born: lookup.born, ..stale.from.clone() },
        ..Entry::clone(stale)
    });
    let is_shared = assessed.is_ok() && Vary::of(entry.fields()) == Vary::of(stale.fields());
    if let Some(lead) = lead.take_if(|_| is_shared) {
        lead.announce(Filled::Ready(entry.clone(), None));
        let (job, lookup, updated) = (job.clone(), lookup.clone(), entry.clone());
        io::spawn(async move {
            job.cache().update(&lookup, updated).await;
            drop(lead);
        });
    } else if is_shared {
        job.cache().update(lookup, entry.clone()).await;
    } else if !assessed.is_err_and(NotStorable::is_due_to_request) {
        job.cache().retire(&entry).await;
    }
    entry
}

/// Passes a HEAD on. Its answer freshens the stored response or shows it to be out of date
/// (RFC 9111 section 4.3.5).
pub(super) async fn by_head(
    job: &Rc<Job>,
    request: &Request<'_>,
    lookup: &Lookup,
    client: Option<&mut Writer>,
) -> Result<Fetched, Failure> {
    let answer = origin::ask(job, Question { request, skip: Names::NONE, extra: b"" }, client).await?;
    if let Some(stale) =
        lookup.entry.as_ref().filter(|_| answer.head.status == 200 && !answer.link.is_fallback)
    {
        let same_length = answer.head.content_length.is_none_or(|length| Some(length) == stale.total_bytes());
        let confirmed = job.validators(stale.fields()).is_confirmed_by(&job.validators(answer.head.fields()));
        if stale.status == 200 && same_length && confirmed {
            let (kept, entry) = (
                fetch::Kept::of(job, &answer),
                confirm(job, request, lookup, stale, &answer, &mut None).await,
            );
            origin::discard(job, answer);
            return Ok(Fetched::Kept(entry, fetch::Kept { origin_status: 304, ..kept }));
        }
        job.cache().retire(stale).await;
    }
    Ok(Fetched::Passed(Box::new(Passed { answer, detail: "head", cut: None })))
}

/// Revalidates what `lookup` found, unless somebody is doing so already.
pub(super) fn in_background(job: &Rc<Job>, lookup: &Lookup) {
    let (url, service) = (job.target.url().as_bytes(), job.route.service.name());
    let is_found =
        |brought: &Entry| lookup.entry.as_ref().is_some_and(|stale| stale.from.born == brought.from.born);
    let lead = match job.cache().lead_or_follow(lookup, url, service) {
        Role::Lead(lead) => lead,
        Role::Follow(fill) if job.cache().brought_by(&fill).is_some_and(is_found) => {
            job.cache().lead(lookup.key, lookup.born, None)
        }
        Role::Follow(_) => return,
    };
    if job.cache().changed_since(lookup) {
        return;
    }
    let (job, lookup) = (job.clone(), lookup.clone());
    io::spawn(async move {
        let Ok(mut request) = job.request() else { return };
        let mut fields = Vec::new();
        write::end_to_end(&mut fields, request.fields, Names::CONDITIONALS);
        (request.method, request.method_name) = (Method::Get, "GET");
        (request.fields, request.present) =
            (Fields::new(&fields), request.present.without(Names::CONDITIONALS));
        // A failure leaves the stale response as it is, for the next request to try again.
        let _ = fetch::fetch(&job, &request, &Ranges::default(), &lookup, Some(lead), None).await;
    });
}
