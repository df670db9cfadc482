//! A task that brings a run of chunks from the origin, shows them to readers as they arrive, and
//! stores them.
//!
//! The fastest reader sets its pace. Slower ones read from the store behind it, so they hold up
//! nobody and hold no memory. With no reader left it goes on for a bounded number of bytes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join;

use super::backlog::Backlog;
use super::job::{Job, micros_since};
use super::source::Source;
use crate::cache::{ChunkClaim, Chunks, Entry, Filled, Layout, Lead, Provenance, Transfer};
use crate::io::{self, Appender};
use crate::policy::Timings;
use crate::upstream::Failure;

/// How far it runs ahead while chunks are not stored and have to wait in memory.
const UNSTORED_AHEAD: u64 = 2;

pub(super) struct Download<'d, 'j> {
    job: &'j Job,
    backlog: &'d Backlog<'j>,
    entry: Arc<Entry>,
    chunks: Chunks,
    source: Source,
    transfer: Arc<Transfer>,
    /// Held by the first download of a response, which also stores its head.
    lead: Option<Lead>,
    head_is_stored: bool,
    /// The next chunk of the run, listed before the current one is finished.
    next: Option<ChunkClaim>,
    /// Gathered where the origin gave no validator.
    digests: Option<Vec<u8>>,
    abandoned_bytes: u64,
    /// Of all chunks so far.
    timings: Timings,
    /// Of the first chunk, which stand for the response.
    first_timings: Timings,
}

impl Download<'_, '_> {
    /// False if another download has the first chunk of the run.
    pub(super) fn start(source: Source, transfer: &Arc<Transfer>, lead: Option<Lead>) -> bool {
        let (job, entry) = (source.job.clone(), source.entry.clone());
        let (Some(chunks), Some(first)) =
            (entry.chunks().cloned(), job.cache().claim_chunk(&entry, transfer.run.start, transfer))
        else {
            return false;
        };
        transfer.set_ranged(source.is_ranged());
        transfer.advance_to(first.index + 1);
        lead.iter().for_each(|lead| lead.announce(Filled::Ready(entry.clone(), Some(transfer.clone()))));
        let needs_digests = lead.is_some() && !job.tells_versions_apart(&entry);
        let transfer = transfer.clone();
        io::spawn(async move {
            let backlog = Backlog::new(&job);
            let download = Download {
                job: &job,
                backlog: &backlog,
                entry: entry.clone(),
                chunks,
                source,
                transfer: transfer.clone(),
                head_is_stored: lead.is_none(),
                lead,
                next: Some(first),
                digests: needs_digests.then(Vec::new),
                abandoned_bytes: 0,
                timings: Timings::default(),
                first_timings: Timings::default(),
            };
            join(download.run(), backlog.store_all(&entry)).await;
            while let Some(oldest) = backlog.oldest_unstored() {
                transfer.until_reached(oldest + 1).await;
                backlog.release_below(oldest + 1);
            }
        });
        true
    }

    async fn run(mut self) {
        if let Err(failure) = self.bring_run().await {
            tracing::debug!("the download of {} failed: {failure}", self.job.target.url());
            if matches!(failure, Failure::Changed) {
                self.job.cache().retire_version(&self.entry).await;
            }
            self.transfer.failure.get_or_init(|| failure);
        }
        self.lead = None;
        self.transfer.end();
        self.next = None;
        self.job.fetched(self.source.received_bytes, &self.timings);
        self.source.close().await;
        self.backlog.close();
    }

    async fn bring_run(&mut self) -> Result<(), Failure> {
        let run = self.transfer.run.clone();
        // An origin that ignores ranges starts earlier. Those bytes cross the link anyway, so they are kept.
        let first =
            self.source.open(self.chunks.offset(run.start)).await?.div_ceil(self.chunks.chunk_bytes.into());
        self.transfer.set_ranged(self.source.is_ranged());
        for index in first..run.end {
            if !self.keep_pace(index).await {
                return Ok(());
            }
            let claim = if index < run.start { self.claim(index) } else { self.next.take() };
            let Some(claim) = claim else {
                if index >= run.start && self.source.takes_ranges && self.job.can_refetch(&self.entry) {
                    // Another download has been here. Readers ask anew for what is missing beyond.
                    return Ok(());
                }
                self.source.skip_to(self.chunks.offset(index)).await?;
                self.list_after(index);
                continue;
            };
            // Held here until it is done, so that a failure is known before the chunk is let go.
            let filled =
                self.fill(&claim).await.inspect_err(|failure| _ = self.transfer.failure.set(failure.clone()));
            let (chunk, timings) = filled?;
            let is_last = chunk.len() < self.chunks.len_of(index);
            if is_last {
                self.transfer.trailers.get_or_init(|| self.source.trailers());
                self.transfer.total_bytes.get_or_init(|| self.chunks.offset(index) + chunk.len() as u64);
            } else {
                self.list_after(index);
            }
            if is_last || index + 1 == run.end {
                self.source.close().await;
            }
            self.store(claim, chunk, timings).await;
            if is_last {
                break;
            }
        }
        self.store_head(None).await;
        Ok(())
    }

    fn claim(&self, index: u64) -> Option<ChunkClaim> {
        let cache = self.job.cache();
        cache
            .lacks_chunk(&self.entry, index)
            .then(|| cache.claim_chunk(&self.entry, index, &self.transfer))
            .flatten()
    }

    fn list_after(&mut self, index: u64) {
        if (self.transfer.run.start..self.transfer.run.end - 1).contains(&index) {
            self.next = self.claim(index + 1);
            self.transfer.advance_to(index + 2);
        }
    }

    /// Waits until chunk `index` is within the read-ahead. False if it is not worth going on.
    async fn keep_pace(&mut self, index: u64) -> bool {
        let (limits, chunk_bytes) = (&self.job.snapshot.limits, u64::from(self.chunks.chunk_bytes));
        self.backlog.until_room().await;
        let is_stored = self.backlog.unstored_count() == 0;
        let ahead = if is_stored { limits.read_ahead_bytes / chunk_bytes } else { UNSTORED_AHEAD };
        self.transfer.until_reached(index.saturating_sub(ahead.max(1))).await;
        if let Some(oldest) = self.backlog.oldest_unstored()
            && self.backlog.unstored_count() >= UNSTORED_AHEAD
        {
            self.transfer.until_reached(oldest + 1).await;
        }
        let is_read = self.transfer.readers() > 0;
        self.backlog.release_below(if is_read { self.transfer.furthest() } else { u64::MAX });
        self.abandoned_bytes = if is_read { 0 } else { self.abandoned_bytes + chunk_bytes };
        is_read
            || is_stored
                && self.abandoned_bytes <= limits.abandoned_fill_bytes
                && !self.job.proxy.draining.get()
    }

    /// Receives one chunk. It is short only at the end of a body of no announced length.
    async fn fill(&mut self, claim: &ChunkClaim) -> Result<(Bytes, Timings), Failure> {
        let (job, start, len) = (self.job, self.chunks.offset(claim.index), self.chunks.len_of(claim.index));
        let _held = job.proxy.shared.downloading.hold(len);
        let (mut buffer, began) = (Appender::new(len), io::now());
        // A chunk that only its digest can vouch for is shown when it has been checked.
        let checked = !self.chunks.digests.is_empty();
        if !checked {
            claim.show(buffer.reader());
        }
        while buffer.room() > 0 {
            let count;
            (count, buffer) = self.source.read(start + buffer.len() as u64, buffer).await?;
            if count == 0 {
                break;
            }
            self.transfer.progress.notify();
        }
        let chunk = buffer.reader().slice(0..buffer.len());
        if checked && !self.chunks.has_digest_of(claim.index, &chunk) {
            return Err(Failure::Changed);
        } else if checked {
            claim.show(buffer.reader());
        }
        let timings = Timings { transfer_us: micros_since(began), ..self.source.take_timings() };
        self.timings.request_us = self.timings.request_us.saturating_add(timings.request_us);
        self.timings.access_us = self.timings.access_us.saturating_add(timings.access_us);
        self.timings.transfer_us = self.timings.transfer_us.saturating_add(timings.transfer_us);
        // A short chunk must not keep its whole buffer alive in RAM.
        Ok((if chunk.len() < len { Bytes::copy_from_slice(&chunk) } else { chunk }, timings))
    }

    async fn store(&mut self, claim: ChunkClaim, chunk: Bytes, timings: Timings) {
        let (job, index) = (self.job, claim.index);
        if index == self.transfer.run.start {
            self.first_timings = timings;
        }
        let is_whole = self.total_bytes() == Some(chunk.len() as u64) && index == 0;
        if is_whole && !self.head_is_stored && chunk.len() <= job.cache().inline_bytes() as usize {
            self.transfer.whole.get_or_init(|| chunk.clone());
            claim.complete();
            return self.store_head(Some(chunk)).await;
        }
        claim.complete();
        if chunk.is_empty() {
            return;
        }
        self.digests.iter_mut().for_each(|digests| Chunks::add_digest(digests, index, &chunk));
        self.backlog.push(claim, chunk, job.admission(timings, self.transfer.readers()));
        // With a validator, the chunks so far are of use even if the rest never comes.
        if job.can_refetch(&self.entry) {
            self.store_head(None).await;
        }
    }

    fn total_bytes(&self) -> Option<u64> {
        self.chunks.total_bytes.or(self.transfer.total_bytes.get().copied())
    }

    async fn store_head(&mut self, inline_body: Option<Bytes>) {
        if std::mem::replace(&mut self.head_is_stored, true)
            || !self.lead.as_ref().is_some_and(Lead::is_latest)
        {
            return;
        }
        let mut chunks = Chunks { total_bytes: self.total_bytes(), ..self.chunks.clone() };
        chunks.set_digests(self.digests.take().unwrap_or_default());
        let layout = inline_body.map_or(Layout::Chunked(chunks), Layout::Inline);
        let from = Provenance { latency_us: self.first_timings.latency_us(), ..self.entry.from.clone() };
        let entry = Arc::new(Entry { layout, from, ..Entry::clone(&self.entry) });
        self.job.cache().insert(entry, self.job.admission(self.first_timings, self.transfer.readers())).await;
    }
}
