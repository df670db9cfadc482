//! The bytes of one version of an object, from an origin that may fail, cut its answers short, or
//! send other ranges than it was asked for.
//!
//! Every answer after the first must prove that it is of the same version: by a strong validator
//! here, or by the digests that `Download` checks.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::fetch::{CONDITIONS, RANGE_FIELDS, exchange};
use super::job::Job;
use super::origin::{self, Question};
use super::plan::Extent;
use crate::cache::Entry;
use crate::freshness::{self, NotStorable};
use crate::http::range::Wanted;
use crate::http::{BadBody, Name, write};
use crate::io::{self, Appender};
use crate::policy::Timings;
use crate::rules::Reach;
use crate::upstream::{Answer, Failure};

/// Requests in a row that may bring nothing new.
const MOST_FRUITLESS: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How long the end of a chunked body may lag behind its last byte, for the connection to be kept.
const LAST_CHUNK_PATIENCE: Duration = Duration::from_millis(50);

struct Stream {
    answer: Answer,
    /// The offset in the object of its next byte.
    position: u64,
    end: u64,
}

pub(super) struct Source {
    pub(super) job: Rc<Job>,
    pub(super) entry: Arc<Entry>,
    stream: Option<Stream>,
    /// Where the wanted bytes end.
    end: u64,
    fruitless: u32,
    /// The origin has sent a range, or says that it would.
    pub(super) takes_ranges: bool,
    /// Asking for a range got other bytes, so it is asked for everything.
    garbles_ranges: bool,
    /// The waits for answers since `take_timings`.
    timings: Timings,
    pub(super) received_bytes: u64,
}

impl Source {
    /// A source that has yet to ask.
    pub(super) fn new(job: Rc<Job>, entry: Arc<Entry>, end: u64) -> Self {
        let (stream, fruitless, garbles_ranges, timings, received_bytes) = Default::default();
        Self {
            job,
            entry,
            stream,
            end,
            fruitless,
            takes_ranges: true,
            garbles_ranges,
            timings,
            received_bytes,
        }
    }

    /// A source that begins with the answer from which `entry` was made.
    pub(super) fn reading(job: Rc<Job>, entry: Arc<Entry>, answer: Answer, extent: Extent, end: u64) -> Self {
        let mut source = Self::new(job, entry, end);
        source.adopt(answer, extent);
        source
    }

    /// Gets an answer that includes `offset`, and gives the offset at which it stands.
    pub(super) async fn open(&mut self, offset: u64) -> Result<u64, Failure> {
        loop {
            if let Some(stream) =
                self.stream.as_ref().filter(|stream| (stream.position..stream.end).contains(&offset))
            {
                return Ok(stream.position);
            }
            self.close().await;
            if !self.job.can_refetch(&self.entry) {
                return Err(Failure::Lost);
            }
            self.fruitless += 1;
            if let Err(failure) = Box::pin(self.ask(offset)).await {
                self.retry_after(failure).await?;
            }
        }
    }

    /// Appends the bytes at `offset` to `buffer`, as many as have come, and gives their number. That
    /// is 0 only at the end of a body of no announced length.
    pub(super) async fn read(
        &mut self,
        offset: u64,
        mut buffer: Appender,
    ) -> Result<(usize, Appender), Failure> {
        loop {
            self.skip_to(offset).await?;
            let Some(stream) = &mut self.stream else { return Err(Failure::Lost) };
            let result;
            let max_bytes = (stream.end - offset).min(buffer.room() as u64) as usize;
            (result, buffer) =
                stream.answer.read_into(buffer, max_bytes, self.job.snapshot.timeouts.origin_body).await;
            match result {
                Ok(0) if self.entry.total_bytes().is_none() => return Ok((0, buffer)),
                Ok(0) => self.broke(Failure::Body(BadBody::Cut)).await?,
                Ok(count) => {
                    self.fruitless = 0;
                    self.advance(count).await;
                    return Ok((count, buffer));
                }
                Err(failure) => self.broke(failure).await?,
            }
        }
    }

    /// The answer being read is a 206.
    pub(super) fn is_ranged(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.answer.head.status == 206)
    }

    pub(super) fn take_timings(&mut self) -> Timings {
        std::mem::take(&mut self.timings)
    }

    pub(super) fn trailers(&self) -> Vec<u8> {
        self.stream.as_ref().map_or(Vec::new(), |stream| stream.answer.body.trailers().lines().to_vec())
    }

    /// Gives the connection back if its answer has been read to the end.
    pub(super) async fn close(&mut self) {
        let Some(mut stream) = self.stream.take() else { return };
        if stream.position == stream.end && !stream.answer.body.is_done() {
            // Whatever this finds, `finish` keeps only a connection whose body has ended.
            let _ = stream.answer.read(1, LAST_CHUNK_PATIENCE, |_| ()).await;
        }
        stream.answer.finish(&self.job.proxy.upstream);
    }

    /// Reads past the bytes before `offset`.
    pub(super) async fn skip_to(&mut self, offset: u64) -> Result<(), Failure> {
        while let gap @ 1.. = offset - self.open(offset).await? {
            let Some(stream) = &mut self.stream else { break };
            let max_bytes = gap.min(u32::MAX.into()) as usize;
            match stream.answer.read(max_bytes, self.job.snapshot.timeouts.origin_body, |_| ()).await {
                Ok(0) => self.broke(Failure::Body(BadBody::Cut)).await?,
                Ok(count) => self.advance(count).await,
                Err(failure) => self.broke(failure).await?,
            }
        }
        Ok(())
    }

    async fn advance(&mut self, count: usize) {
        self.stream.iter_mut().for_each(|stream| stream.position += count as u64);
        self.received_bytes += count as u64;
        self.job.received(count).await;
    }

    /// An answer broke off. Without ranges a new one would start over, which is the client's choice.
    async fn broke(&mut self, failure: Failure) -> Result<(), Failure> {
        self.stream = None;
        if self.takes_ranges && self.job.can_refetch(&self.entry) {
            self.retry_after(failure).await
        } else {
            Err(failure)
        }
    }

    async fn retry_after(&mut self, failure: Failure) -> Result<(), Failure> {
        let is_final =
            matches!(failure, Failure::Changed | Failure::Lost | Failure::Refused(_) | Failure::Silent(_));
        if is_final || self.fruitless >= MOST_FRUITLESS {
            return Err(failure);
        }
        io::sleep(RETRY_PAUSE * self.fruitless).await;
        Ok(())
    }

    async fn ask(&mut self, offset: u64) -> Result<(), Failure> {
        let (job, entry) = (self.job.clone(), self.entry.clone());
        let (request, validators, mut extra) = (job.request()?, job.validators(entry.fields()), Vec::new());
        if !self.garbles_ranges && (offset, Some(self.end)) != (0, entry.total_bytes()) {
            Wanted::From { start: offset, end: Some(self.end) }.write_field(&mut extra);
            validators.strong().inspect(|validator| write::field(&mut extra, Name::IfRange, validator));
        }
        let answer = origin::ask(
            &job,
            Question { request: &request, skip: CONDITIONS.union(RANGE_FIELDS), extra: &extra },
            None,
        )
        .await?;
        let (head, link) = (&answer.head, &answer.link);
        let extent = match (head.status, Extent::of(head)) {
            _ if link.is_fallback || link.reach == Reach::LoopbackOnly && !entry.loopback_only => {
                return Err(Failure::Lost);
            }
            (200 | 206, Some(extent)) if extent.covers(&(offset..offset + 1)) => extent,
            (200, _) => return Err(Failure::Changed),
            (206 | 416, _) => {
                self.garbles_ranges = true;
                return Err(Failure::Protocol("answers with other bytes than were asked for"));
            }
            (408 | 429 | 500.., _) => {
                origin::discard(&job, answer);
                return Err(Failure::Protocol("failed to send a part of the object"));
            }
            _ => return Err(Failure::Lost),
        };
        let exchange = exchange(&request, head.status, head.fields(), &answer);
        if freshness::assess(&exchange, &job.freshness_options()).is_err_and(NotStorable::is_personal) {
            return Err(Failure::Lost);
        }
        let later = job.validators(head.fields());
        let proven = match validators.strong() {
            Some(_) => validators.same_version(&later),
            None => !job.route.ignore_etag || validators.is_confirmed_by(&later),
        };
        if !proven || extent.total_bytes.is_some_and(|total| Some(total) != entry.total_bytes()) {
            return Err(Failure::Changed);
        }
        self.adopt(answer, extent);
        Ok(())
    }

    fn adopt(&mut self, answer: Answer, extent: Extent) {
        self.takes_ranges =
            answer.head.status == 206 || answer.head.fields().lists(Name::AcceptRanges, "bytes");
        self.timings = answer.timings;
        self.stream = Some(Stream { answer, position: extent.start, end: extent.end });
    }
}
