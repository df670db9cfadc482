//! Finishes a response whose next chunk is gone and cannot be fetched by range, as happens to a slow
//! client of a large object that has no strong validator.
//!
//! The object is fetched whole again. If the new response has the same length and repeats every byte
//! that the client has had, then the client ends up with exactly that response, whatever version it is.

use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest};

use super::fetch::{CONDITIONS, RANGE_FIELDS};
use super::job::Job;
use super::origin::{self, Question};
use super::pass;
use super::plan::Extent;
use super::problem::Stop;
use super::responder::Responder;
use crate::cache::Entry;
use crate::http::Framing;
use crate::upstream::{Answer, Failure};

/// What a client has been sent of one span.
pub(super) struct Receipt {
    sent: Range<u64>,
    digest: Digest,
}

impl Receipt {
    /// `None` where chunks can be had in an easier way, or not at all.
    pub(super) fn for_span(job: &Job, entry: &Entry, span: &Range<u64>) -> Option<Box<Self>> {
        let is_needed = entry.status == 200 && entry.chunks().is_some() && !job.can_refetch(entry);
        is_needed.then(|| Box::new(Self { sent: span.start..span.start, digest: new_digest() }))
    }

    pub(super) fn note(&mut self, bytes: &[u8]) {
        self.sent.end += bytes.len() as u64;
        self.digest.update(bytes);
    }

    /// Sends the rest of the span, up to `end`, from a new response.
    pub(super) async fn rescue(
        &self,
        job: &Job,
        entry: &Entry,
        end: u64,
        framing: Framing,
        out: &mut Responder<'_>,
    ) -> Result<(), Stop> {
        let mut answer = self.catch_up(job, entry).await.map_err(|_| Stop::Abort)?;
        let rest = 0..if end == u64::MAX { end } else { end - self.sent.end };
        pass::copy(job, &mut answer, rest, framing, out).await?;
        answer.finish(&job.proxy.upstream);
        Ok(())
    }

    /// A new response, read as far as the client has come.
    async fn catch_up(&self, job: &Job, entry: &Entry) -> Result<Answer, Failure> {
        let question =
            Question { request: &job.request()?, skip: CONDITIONS.union(RANGE_FIELDS), extra: b"" };
        let mut answer = origin::ask(job, question, None).await?;
        let total_bytes = Extent::of(&answer.head).and_then(|extent| extent.total_bytes);
        let is_alike = answer.head.status == 200
            && entry.total_bytes().is_none_or(|total| Some(total) == total_bytes)
            && job.validators(entry.fields()).is_confirmed_by(&job.validators(answer.head.fields()));
        if !is_alike {
            return Err(Failure::Changed);
        }
        let (mut position, mut digest) = (0, new_digest());
        while position < self.sent.end {
            let was_sent = position >= self.sent.start;
            let until = if was_sent { self.sent.end } else { self.sent.start };
            let max_bytes = (until - position).min(u32::MAX.into()) as usize;
            let read = answer.read(max_bytes, job.snapshot.timeouts.origin_body, |bytes| {
                if was_sent {
                    digest.update(bytes);
                }
            });
            let count @ 1.. = read.await? else { return Err(Failure::Changed) };
            position += count as u64;
            job.received(count).await;
        }
        if digest.finalize() == self.digest.finalize() { Ok(answer) } else { Err(Failure::Changed) }
    }
}

fn new_digest() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Nvme)
}
