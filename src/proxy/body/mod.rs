//! Reads the body of a cached response for one client: from RAM, from a download in progress, from
//! the disk, or by fetching the chunks that are missing.

mod gaps;

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::{SmallVec, smallvec};

use super::job::Job;
use super::reply::Served;
use crate::cache::{Arriving, Attachment, Chunks, Entry, Layout, Progress, Transfer};
use crate::io::Growing;
use crate::observe::catalog::proxy::Tier;
use crate::upstream::Failure;

/// Looks for one chunk before giving up. Only lost races and failed downloads need a second.
const MOST_LOOKS: usize = 8;

enum Chunk {
    Whole(Bytes, Tier),
    /// With its buffer, once that has been seen.
    Arriving(Arc<Arriving>, Option<Growing>),
}

pub(super) struct Body<'b> {
    job: &'b Rc<Job>,
    entry: &'b Arc<Entry>,
    /// The chunks that the client wants, in order and merged.
    wanted: SmallVec<[Range<u64>; 1]>,
    /// The client wants no byte from this one on.
    wanted_below: u64,
    current: Option<(u64, Chunk)>,
    /// The download that is being read, or was last.
    attachment: Option<Attachment>,
    /// Downloads for this client that it has yet to reach.
    ahead: Vec<Attachment>,
    /// Wanted chunks below this one have been considered for a download ahead.
    scanned: u64,
    origin_sends_ranges: bool,
    /// The chunks that were fetched for this client.
    own: SmallVec<[Range<u64>; 1]>,
    /// Some of the body comes from another request's download.
    pub(super) joined: bool,
    pub(super) tier: Tier,
}

impl<'b> Body<'b> {
    pub(super) fn new(job: &'b Rc<Job>, entry: &'b Arc<Entry>, tier: Tier, served: &mut Served) -> Self {
        let (attachment, own) = match served {
            Served::Fetched(_, kept) if kept.origin_status != 304 => {
                let own = kept.attachment.as_ref().map_or(0..u64::MAX, |transfer| transfer.run.clone());
                (kept.attachment.take(), smallvec![own])
            }
            Served::Joined { attachment, .. } => (attachment.take(), SmallVec::new()),
            _ => Default::default(),
        };
        let (wanted, current, ahead, scanned, origin_sends_ranges, joined) = Default::default();
        Self {
            job,
            entry,
            wanted,
            wanted_below: u64::MAX,
            current,
            attachment,
            ahead,
            scanned,
            origin_sends_ranges,
            own,
            joined,
            tier,
        }
    }

    /// Makes as sure as it can that `spans` can be sent, while the client has not been promised
    /// anything: the first missing chunk is asked for, which shows whether the object has changed,
    /// and the first wanted one is read.
    pub(super) async fn prepare(&mut self, spans: &[Range<u64>], may_fetch: bool) -> Result<(), Failure> {
        let entry = self.entry;
        let (Some(chunks), Some(first)) = (entry.chunks(), spans.first().filter(|span| !span.is_empty()))
        else {
            return Ok(());
        };
        self.wanted = merged(spans.iter().map(|span| chunks.covering(span)).collect());
        self.wanted_below = spans.iter().map(|span| span.end).fold(0, u64::max);
        let (streaks, is_new) = (&self.job.proxy.streaks, self.is_fetched());
        let is_part =
            spans.len() == 1 && chunks.total_bytes.is_some_and(|total| first.end - first.start < total);
        let mut streak =
            (is_part && may_fetch).then(|| streaks.take(self.job.route.client, entry.version, first));
        streak.iter_mut().for_each(|streak| self.resume(streak, &chunks.covering(first)));
        let unproven = match self.ahead.first() {
            _ if is_new => None,
            Some(transfer) => Some(transfer.run.start.max(chunks.covering(first).start)),
            None => self.first_missing(chunks),
        };
        if let Some(index) = unproven {
            if !may_fetch {
                return Err(Failure::Lost);
            }
            Box::pin(self.next(chunks.offset(index)..chunks.offset(index) + 1)).await?;
        }
        self.seek(chunks, chunks.covering(first).start).await?;
        if may_fetch {
            self.fetch_ahead(chunks, chunks.covering(first).start);
        }
        if let Some(mut streak) = streak {
            self.anticipate(chunks, &mut streak);
            streaks.keep(streak);
        }
        Ok(())
    }

    /// Whether the origin sends any of the body for this client.
    pub(super) fn is_fetched(&self) -> bool {
        !self.own.is_empty()
    }

    pub(super) fn was_fetched(&self, offset: u64) -> bool {
        self.is_own(self.entry.chunks().map_or(0, |chunks| offset / u64::from(chunks.chunk_bytes)))
    }

    /// Whether the current chunk is a copy that only this client keeps in memory.
    pub(super) fn holds_own_copy(&self) -> bool {
        matches!(self.current, Some((_, Chunk::Whole(_, Tier::Disk))))
    }

    /// Frees the current chunk. It is found again when it is needed.
    pub(super) fn let_go(&mut self) {
        self.current = None;
    }

    /// Stops holding up, and keeping alive, the download that it was reading.
    pub(super) fn detach(&mut self) {
        self.attachment = None;
    }

    pub(super) fn trailers(&self) -> &[u8] {
        self.attachment.as_ref().and_then(|transfer| transfer.trailers.get()).map_or(&[], |lines| lines)
    }

    /// The next bytes of `span`, if that takes no waiting.
    pub(super) fn at_hand(&self, span: &Range<u64>) -> Option<Bytes> {
        let (start, bytes) = match (&self.entry.layout, &self.current) {
            (Layout::Inline(body), _) => (0, body.clone()),
            (Layout::Chunked(chunks), Some((index, Chunk::Whole(bytes, _)))) => {
                (chunks.offset(*index), bytes.clone())
            }
            (Layout::Chunked(chunks), Some((index, Chunk::Arriving(_, Some(growing))))) => {
                (chunks.offset(*index), growing.slice(0..growing.len()))
            }
            _ => return None,
        };
        let end = span.end.min(start + bytes.len() as u64);
        (start..end)
            .contains(&span.start)
            .then(|| bytes.slice((span.start - start) as usize..(end - start) as usize))
    }

    /// The next bytes of `span`. They are empty only at the end of a body of no announced length.
    pub(super) async fn next(&mut self, span: Range<u64>) -> Result<Bytes, Failure> {
        let entry = self.entry;
        let Some(chunks) = entry.chunks() else { return Ok(self.at_hand(&span).unwrap_or_default()) };
        let index = span.start / u64::from(chunks.chunk_bytes);
        for _ in 0..2 * MOST_LOOKS {
            if let Some(bytes) = self.at_hand(&span) {
                self.fetch_ahead(chunks, index);
                return Ok(bytes);
            }
            if self.announced_end().is_some_and(|end| span.start >= end) {
                return Ok(Bytes::new());
            }
            match &mut self.current {
                Some((at, Chunk::Arriving(arriving, seen))) if *at == index => {
                    let within = (span.start - chunks.offset(index)) as usize;
                    match arriving.transfer.progress.until(|| arriving.past(within)).await {
                        Progress::Bytes(growing) => *seen = Some(growing),
                        Progress::Released if seen.as_ref().is_some_and(|seen| seen.len() > within) => {}
                        Progress::Released => self.current = None,
                    }
                }
                _ => self.seek(chunks, index).await?,
            }
        }
        Err(Failure::Lost)
    }

    fn announced_end(&self) -> Option<u64> {
        self.attachment.as_ref()?.total_bytes.get().copied()
    }

    /// Makes chunk `index` the current one.
    async fn seek(&mut self, chunks: &Chunks, index: u64) -> Result<(), Failure> {
        if self.current.as_ref().is_some_and(|(at, _)| *at == index) {
            return Ok(());
        }
        self.current = None;
        if let Some(at) = self.ahead.iter().position(|transfer| transfer.run.contains(&index)) {
            self.attachment = Some(self.ahead.remove(at));
        }
        for _ in 0..MOST_LOOKS {
            let distance = self.attachment.as_ref().and_then(|transfer| transfer.distance_to(index));
            if let Some(chunk) = self.find(chunks, index).await {
                // A jump to a stored chunk far ahead is no reason for the download to hurry there.
                let is_near = |transfer: &&Attachment| {
                    index <= transfer.run.end && transfer.distance_to(index) <= Some(1)
                };
                self.attachment.iter().filter(is_near).for_each(|transfer| transfer.reach(index));
                self.current = Some((index, chunk));
                return Ok(());
            }
            if self.announced_end().is_some_and(|end| chunks.offset(index) >= end) {
                return Ok(());
            }
            let can_fetch = self.job.can_refetch(self.entry);
            match (&self.attachment, distance) {
                (Some(transfer), Some(distance)) if distance <= 1 || self.is_own(index) || !can_fetch => {
                    transfer.reach(index);
                    transfer.progress.until(|| transfer.distance_to(index).is_none().then_some(())).await;
                }
                _ => self.fetch(chunks, index)?,
            }
        }
        Err(Failure::Lost)
    }

    async fn find(&mut self, chunks: &Chunks, index: u64) -> Option<Chunk> {
        let cache = self.job.cache();
        if let Some(arriving) = cache.arriving(self.entry, index) {
            self.attach(&arriving.transfer);
            self.joined |= !self.is_own(index) && self.must_await(chunks, index, &arriving);
            return Some(Chunk::Arriving(arriving, None));
        }
        if let Some(whole) = self.attachment.as_ref().and_then(|transfer| transfer.whole.get()) {
            return Some(Chunk::Whole(whole.clone(), Tier::Ram));
        }
        // Reading back what was just fetched is no second request in the policy's eyes.
        let counts = !self.is_own(index);
        let (bytes, tier) = match cache.chunk_in_ram(self.entry, index, counts) {
            Some(bytes) => (bytes, Tier::Ram),
            None => (cache.chunk_on_disk(self.entry, index, counts).await?, Tier::Disk),
        };
        if tier == Tier::Disk {
            self.tier = tier;
        }
        (chunks.total_bytes.is_none() || bytes.len() == chunks.len_of(index))
            .then_some(Chunk::Whole(bytes, tier))
    }

    /// Whether some byte that the client wants of an arriving chunk is still to come.
    fn must_await(&self, chunks: &Chunks, index: u64, arriving: &Arriving) -> bool {
        let end = chunks.offset(index + 1).min(self.wanted_below);
        !arriving.has(end.saturating_sub(chunks.offset(index)) as usize)
    }

    fn attach(&mut self, transfer: &Arc<Transfer>) {
        if !self.attachment.as_ref().is_some_and(|attachment| attachment.is_to(transfer)) {
            self.attachment = Some(transfer.attach());
        }
    }
}

fn merged(mut ranges: SmallVec<[Range<u64>; 1]>) -> SmallVec<[Range<u64>; 1]> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|later, earlier| {
        let touches = later.start <= earlier.end;
        if touches {
            earlier.end = earlier.end.max(later.end);
        }
        touches
    });
    ranges
}
