//! Sends a cached response: whole, in ranges, or as 304.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::body::Body;
use super::fetch::Kept;
use super::job::Job;
use super::problem::Stop;
use super::rescue::Receipt;
use super::responder::Responder;
use crate::cache::{Attachment, Entry};
use crate::freshness::{Precondition, evaluate_preconditions, range_applies, stored};
use crate::http::range::{self, ContentRange, Multipart, Parts, Ranges};
use crate::http::report::{CacheStatus, Forward};
use crate::http::{Fields, Framing, Method, Name, Names, Request, Version, chunked, write};
use crate::io;
use crate::observe::Tag;
use crate::observe::catalog::proxy::{Outcome, Tier};
use crate::upstream::Failure;

/// How long a client may sit on a chunk without taking a byte; and how long at all, when memory is short.
const HOLD: Duration = Duration::from_secs(1);
const HOLD_WHEN_SHORT: Duration = Duration::from_millis(50);

/// The most that a stalled client's buffer has to keep of a body in chunked framing.
const FRAMED_BYTES: usize = 128 * 1024;

/// How a request came by its response.
pub(super) enum Served {
    Hit(Tier),
    WhileRevalidating,
    /// Stale, because the origin failed: with this status, or without an answer.
    OnError(Option<u16>),
    Fetched(Forward, Kept),
    /// From another request's fill, for whose head it may have had to wait.
    Joined {
        forward: Forward,
        waited: bool,
        attachment: Option<Attachment>,
    },
}

pub(super) enum Selection {
    /// The span ends at `u64::MAX` while the length is unknown, and is empty for HEAD.
    Whole(Range<u64>),
    Parts(Parts),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

impl Selection {
    /// The bytes to be read.
    pub(super) fn spans(&self) -> &[Range<u64>] {
        match self {
            Self::Whole(span) => std::slice::from_ref(span),
            Self::Parts(parts) => parts,
            _ => &[],
        }
    }
}

pub(super) fn select(request: &Request<'_>, ranges: &Ranges, entry: &Entry) -> Selection {
    if request.present.intersects(Names::CONDITIONALS) {
        match evaluate_preconditions(request, entry.status, entry.fields()) {
            Precondition::NotModified => return Selection::NotModified,
            Precondition::Failed => return Selection::PreconditionFailed,
            Precondition::Holds => {}
        }
    }
    let total_bytes = entry.total_bytes();
    match total_bytes
        .filter(|_| entry.status == 200)
        .and_then(|total| parts(request, ranges, entry.fields(), total))
    {
        Some(parts) if parts.is_empty() => Selection::Unsatisfiable,
        Some(parts) => Selection::Parts(parts),
        None if request.method == Method::Head => Selection::Whole(0..0),
        None => Selection::Whole(0..total_bytes.unwrap_or(u64::MAX)),
    }
}

/// The ranges to send, of which none may be satisfiable. `None` is the whole object.
pub(super) fn parts(
    request: &Request<'_>,
    ranges: &Ranges,
    fields: Fields<'_>,
    total_bytes: u64,
) -> Option<Parts> {
    if ranges.wanted().is_empty() || !range_applies(request, fields) {
        return None;
    }
    match ranges.select(total_bytes) {
        range::Selection::Whole => None,
        range::Selection::Parts(parts) => Some(parts),
        range::Selection::Unsatisfiable => Some(Parts::new()),
    }
}

pub(super) async fn send(
    job: &Job,
    entry: &Entry,
    selection: &Selection,
    body: &mut Body<'_>,
    served: &Served,
    out: &mut Responder<'_>,
) -> Result<(), Stop> {
    let status = classify(entry, served, body, selection, out);
    let total_bytes = entry.total_bytes();
    let multipart = (selection.spans().len() > 1).then(|| {
        Multipart::new(fastrand::u128(..), entry.fields().get(Name::ContentType), total_bytes.unwrap_or(0))
    });
    let framing = write_head(entry, selection, multipart.as_ref(), out);
    let (age_s, head) = (entry.freshness.age_s(io::unix_ms()), out.writer.buffer());
    if let Served::Fetched(_, kept) = served {
        head.extend_from_slice(&kept.personal);
    }
    if age_s > 0 || !matches!(served, Served::Fetched(..)) {
        write::number_field(head, Name::Age, age_s.into());
    }
    out.end_head(Version::Http11, Some((&job.route, &status)));
    out.note_fields(&entry.head);
    let sent = async {
        for span in selection.spans() {
            multipart.iter().for_each(|multipart| multipart.write_part_head(out.writer.buffer(), span));
            let receipt = Receipt::for_span(job, entry, span).filter(|_| multipart.is_none());
            send_span(job, entry, body, span.clone(), framing, receipt, out).await?;
        }
        Ok::<_, Stop>(())
    };
    let sent = sent.await;
    out.tally.saved_us = entry.fetch_us(out.tally.saved_bytes);
    if out.tally.tag == Tag::MemoryHit && body.tier == Tier::Disk {
        out.tally.tag = Tag::Hit;
    }
    if body.is_fetched() && out.tally.outcome != Outcome::Miss {
        (out.tally.outcome, out.tally.tag) = (Outcome::Miss, Tag::Miss);
    }
    sent?;
    multipart.iter().for_each(|multipart| multipart.write_end(out.writer.buffer()));
    if framing == Framing::Chunked {
        chunked::write_end(out.writer.buffer(), Fields::new(body.trailers()));
    }
    Ok(())
}

/// Says in the words of the metrics, the log and Cache-Status how the request was served.
fn classify(
    entry: &Entry,
    served: &Served,
    body: &Body<'_>,
    selection: &Selection,
    out: &mut Responder<'_>,
) -> CacheStatus {
    let hit = CacheStatus { ttl_s: Some(entry.freshness.ttl_s(io::unix_ms())), ..CacheStatus::default() };
    let forwarded = |forward, forward_status| CacheStatus { forward: Some(forward), forward_status, ..hit };
    let collapsed = |forward| {
        (Outcome::Collapsed, Tag::Miss, CacheStatus { collapsed: true, ..forwarded(forward, None) })
    };
    let status;
    (out.tally.outcome, out.tally.tag, status) = match *served {
        Served::Fetched(forward, Kept { origin_status, peer, .. }) => {
            out.tally.peer = peer;
            let status = forwarded(forward, Some(origin_status));
            match forward {
                _ if origin_status == 304 => (Outcome::Verify, Tag::RefreshUnmodified, status),
                Forward::Stale | Forward::Request => {
                    (Outcome::Miss, Tag::RefreshModified, CacheStatus { stored: true, ..status })
                }
                _ => (Outcome::Miss, Tag::Miss, CacheStatus { stored: true, ..status }),
            }
        }
        _ if body.is_fetched() => (Outcome::Miss, Tag::Miss, forwarded(Forward::Partial, None)),
        Served::WhileRevalidating => (Outcome::Stale, Tag::StaleHit, hit),
        Served::OnError(origin_status) => {
            (Outcome::Stale, Tag::RefreshFailed, forwarded(Forward::Stale, origin_status))
        }
        Served::Joined { forward, waited, .. } if waited || body.joined => collapsed(forward),
        _ if body.joined => collapsed(Forward::Partial),
        _ if matches!(selection, Selection::NotModified) => (Outcome::Hit, Tag::NotModifiedHit, hit),
        _ => (Outcome::Hit, if body.tier == Tier::Ram { Tag::MemoryHit } else { Tag::Hit }, hit),
    };
    status
}

/// The status line, the stored fields that belong in this reply, and its framing.
fn write_head(
    entry: &Entry,
    selection: &Selection,
    multipart: Option<&Multipart<'_>>,
    out: &mut Responder<'_>,
) -> Framing {
    let (status, total_bytes) = match selection {
        Selection::Whole(_) => {
            out.begin_head(entry.status).extend_from_slice(&entry.head);
            return out.frame(entry.total_bytes());
        }
        Selection::Parts(_) => (206, entry.total_bytes()),
        Selection::NotModified => (304, None),
        Selection::PreconditionFailed => (412, None),
        Selection::Unsatisfiable => (416, entry.total_bytes()),
    };
    let head = out.begin_head(status);
    write::status_line(head, status);
    match (selection.spans(), multipart) {
        (parts, Some(multipart)) => {
            write::end_to_end(head, entry.fields(), Names::of(&[Name::ContentRange, Name::ContentType]));
            multipart.write_fields(head, parts);
            Framing::None
        }
        ([range], None) => {
            write::end_to_end(head, entry.fields(), Names::of(&[Name::ContentRange]));
            ContentRange::Part { range: range.clone(), total_bytes }.write_field(head);
            out.frame(Some(range.end - range.start))
        }
        _ => {
            if status == 304 {
                stored::write_not_modified(head, entry.fields());
            } else {
                crate::http::date::write_field(head, io::unix_ms());
            }
            total_bytes.inspect(|&total_bytes| ContentRange::Unsatisfied { total_bytes }.write_field(head));
            out.frame(Some(0))
        }
    }
}

async fn send_span(
    job: &Job,
    entry: &Entry,
    body: &mut Body<'_>,
    mut span: Range<u64>,
    framing: Framing,
    mut receipt: Option<Box<Receipt>>,
    out: &mut Responder<'_>,
) -> Result<(), Stop> {
    while !span.is_empty() {
        let piece = match body.at_hand(&span) {
            Some(piece) => Ok(piece),
            None => {
                out.flush().await?;
                body.next(span.clone()).await
            }
        };
        let mut piece = match (piece, &receipt) {
            (Ok(piece), _) if !piece.is_empty() => piece,
            (Ok(_), _) if span.end == u64::MAX => break,
            (Err(Failure::Lost), Some(receipt)) => {
                body.detach();
                (out.tally.outcome, out.tally.tag) = (Outcome::Miss, Tag::Miss);
                return Box::pin(receipt.rescue(job, entry, span.end, framing, out)).await;
            }
            _ => return Err(Stop::Abort),
        };
        let is_framed = framing == Framing::Chunked;
        piece.truncate(out.slice_bytes().min(if is_framed { FRAMED_BYTES } else { usize::MAX }));
        out.pace(&job.route, piece.len()).await;
        io::bulk::keep_or_take_turn(piece.len()).await;
        let sent = |bytes: &[u8]| receipt.iter_mut().for_each(|receipt| receipt.note(bytes));
        let count = send_or_let_go(job, body, piece, is_framed, sent, out).await?;
        out.tally.body_bytes += count;
        out.tally.saved_bytes += if body.was_fetched(span.start) { 0 } else { count };
        span.start += count;
    }
    Ok(())
}

/// Sends what the client takes of `piece` in a short time, and shows that to `note_sent`. A client
/// that has stalled, or is slow while memory is short, then waits without its chunk, and reads it again
/// when it has room.
async fn send_or_let_go(
    job: &Job,
    body: &mut Body<'_>,
    piece: Bytes,
    is_framed: bool,
    note_sent: impl FnOnce(&[u8]),
    out: &mut Responder<'_>,
) -> Result<u64, Stop> {
    let (memory, mut unsent) = (&job.proxy.shared.sending, piece.clone());
    let is_short = body.holds_own_copy() && memory.is_spent(&job.snapshot.limits);
    let held = body.holds_own_copy().then(|| memory.hold(piece.len()));
    if is_framed {
        chunked::write_size(out.writer.buffer(), piece.len());
    }
    let patience = if is_short { HOLD_WHEN_SHORT } else { HOLD };
    out.writer.send_for(&mut unsent, patience).await.map_err(|_| Stop::Abort)?;
    let lets_go = unsent.len() == piece.len() || !unsent.is_empty() && (is_short || is_framed);
    if is_framed {
        // Its size has been announced, so the rest has to follow.
        out.writer.push(&std::mem::take(&mut unsent));
        out.writer.push(chunked::CHUNK_END);
    }
    let count = piece.len() - unsent.len();
    note_sent(&piece[..count]);
    if lets_go {
        drop((piece, unsent, held));
        body.let_go();
        out.flush().await?;
        out.writer.writable(job.snapshot.timeouts.client_send).await.map_err(|_| Stop::Abort)?;
    }
    Ok(count as u64)
}
