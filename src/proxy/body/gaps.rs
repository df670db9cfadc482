//! Finds the chunks that a client wants and the cache lacks, and starts their downloads in good time.
//!
//! Several gaps are fetched at once, within the read-ahead, so that a far origin costs one round trip
//! and not one for each. That waits until the origin has been seen to send a range, because one that
//! does not would send the whole object for each.

use std::ops::Range;
use std::sync::Arc;

use super::Body;
use crate::cache::{Attachment, Chunks, Entry, Provenance, Transfer};
use crate::proxy::download::Download;
use crate::proxy::source::Source;
use crate::proxy::streaks::Streak;
use crate::upstream::Failure;

/// The most chunks that are looked for at once, and so the longest run of one ranged fetch.
const MOST_SCANNED: u64 = 4096;
/// The most downloads that one response has under way ahead of its client.
const MOST_AHEAD: usize = 8;
/// The most runs that are remembered as fetched for this client.
const MOST_OWN_RUNS: usize = 64;

impl Body<'_> {
    /// The first wanted chunk that is neither stored nor to come from a download in progress.
    pub(super) fn first_missing(&mut self, chunks: &Chunks) -> Option<u64> {
        let (cache, waits) = (self.job.cache(), !self.job.can_refetch(self.entry));
        let mut coming = 0..0;
        for index in self.wanted.clone().into_iter().flatten().take(MOST_SCANNED as usize) {
            if coming.contains(&index) {
                continue;
            }
            if let Some(arriving) = cache.arriving(self.entry, index) {
                self.attachment.get_or_insert_with(|| arriving.transfer.attach());
                if self.must_await(chunks, index, &arriving) {
                    self.joined = true;
                    coming = index..arriving.transfer.run.end;
                }
            } else if !cache.holds_chunk(self.entry, index) {
                let comes = |transfer: &Attachment| {
                    transfer.whole.get().is_some()
                        || transfer.distance_to(index).is_some_and(|distance| waits || distance <= 1)
                };
                let is_past_end = self.announced_end().is_some_and(|end| chunks.offset(index) >= end);
                return (!is_past_end && !self.attachment.as_ref().is_some_and(comes)).then_some(index);
            }
        }
        None
    }

    /// Starts a download of the missing chunks from `index` on, unless one that this reader relied on
    /// has failed.
    pub(super) fn fetch(&mut self, chunks: &Chunks, index: u64) -> Result<(), Failure> {
        if let Some(failure) = self.attachment.as_ref().and_then(|transfer| transfer.failure.get()) {
            return Err(failure.clone());
        }
        if !self.job.can_refetch(self.entry) {
            return Err(Failure::Lost);
        }
        if let Some(attachment) = self.start_download(chunks, index..self.wanted_end(index)) {
            self.note_own(attachment.run.clone());
            self.attachment = Some(attachment);
        }
        Ok(())
    }

    /// Starts downloads for the gaps among the wanted chunks that follow `index`.
    pub(super) fn fetch_ahead(&mut self, chunks: &Chunks, index: u64) {
        self.origin_sends_ranges |= self.attachment.as_ref().is_some_and(|transfer| transfer.is_ranged());
        if !self.origin_sends_ranges || !self.job.can_refetch(self.entry) {
            return;
        }
        let count = self.job.snapshot.limits.read_ahead_bytes / u64::from(chunks.chunk_bytes);
        let upcoming =
            self.wanted.clone().into_iter().flat_map(|wanted| wanted.start.max(index + 1)..wanted.end);
        for next in upcoming.take(count as usize) {
            if self.ahead.len() >= MOST_AHEAD || self.is_short_of_memory() {
                return;
            }
            if next < self.scanned {
                continue;
            }
            self.scanned = next + 1;
            let comes = self
                .attachment
                .iter()
                .chain(&self.ahead)
                .any(|transfer| transfer.distance_to(next).is_some());
            if !comes
                && self.job.cache().lacks_chunk(self.entry, next)
                && let Some(attachment) = self.start_download(chunks, next..self.wanted_end(next))
            {
                self.note_own(attachment.run.clone());
                self.ahead.push(attachment);
            }
        }
    }

    /// Takes up the downloads that earlier requests of the streak started for the chunks wanted now.
    pub(super) fn resume(&mut self, streak: &mut Streak, wanted: &Range<u64>) {
        streak.ahead.retain(|transfer| transfer.run.end > wanted.start && transfer.failure.get().is_none());
        for transfer in streak.ahead.iter().filter(|transfer| transfer.run.start < wanted.end) {
            self.origin_sends_ranges |= transfer.is_ranged();
            self.note_own(transfer.run.clone());
            self.ahead.push(transfer.attach());
        }
    }

    /// Fetches what the streak is expected to ask for next, once half of that is not yet on its way.
    pub(super) fn anticipate(&mut self, chunks: &Chunks, streak: &mut Streak) {
        let expected = chunks.covering(&streak.expected(self.job.snapshot.limits.read_ahead_bytes));
        let (asked_end, end) = (self.wanted_end(self.wanted[0].start), expected.end.min(chunks.all().end));
        let start = streak.ahead.last().map_or(0, |transfer| transfer.run.end).max(asked_end);
        let is_due = start < end && start <= expected.start.midpoint(expected.end);
        if is_due
            && self.origin_sends_ranges
            && streak.ahead.len() < MOST_AHEAD
            && self.job.can_refetch(self.entry)
            && !self.is_short_of_memory()
            && let Some(first) = (start..end).find(|&index| self.job.cache().lacks_chunk(self.entry, index))
            && let Some(attachment) = self.start_download(chunks, first..end)
        {
            streak.ahead.push(attachment.transfer());
        }
    }

    pub(super) fn is_own(&self, index: u64) -> bool {
        self.own.iter().any(|run| run.contains(&index))
    }

    fn note_own(&mut self, run: Range<u64>) {
        if self.own.len() == MOST_OWN_RUNS {
            self.own.remove(0);
        }
        self.own.push(run);
    }

    fn is_short_of_memory(&self) -> bool {
        self.job.proxy.shared.downloading.is_spent(&self.job.snapshot.limits)
    }

    /// Where the stretch of wanted chunks that includes `index` ends.
    fn wanted_end(&self, index: u64) -> u64 {
        self.wanted.iter().find(|wanted| wanted.contains(&index)).map_or(index + 1, |wanted| wanted.end)
    }

    /// Fetches the gap at the start of `within`. `None` if another download has just claimed it.
    fn start_download(&self, chunks: &Chunks, within: Range<u64>) -> Option<Attachment> {
        let (cache, limit) = (self.job.cache(), within.end.min(within.start + MOST_SCANNED));
        let end =
            (within.start + 1..limit).find(|&next| !cache.lacks_chunk(self.entry, next)).unwrap_or(limit);
        let from = Provenance { born: cache.stamp(), ..self.entry.from.clone() };
        let entry = Arc::new(Entry { from, ..Entry::clone(self.entry) });
        let transfer = Transfer::new(within.start..end);
        let attachment = transfer.attach();
        Download::start(Source::new(self.job.clone(), entry, chunks.offset(end)), &transfer, None)
            .then_some(attachment)
    }
}
