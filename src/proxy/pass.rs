//! Requests and responses that go through without being stored.

use std::ops::Range;

use super::job::{Job, micros_since};
use super::origin::{self, Question};
use super::plan::Extent;
use super::problem::{Problem, Stop};
use super::responder::{Responder, push_framed};
use super::upload;
use crate::http::range::ContentRange;
use crate::http::report::{CacheStatus, Forward};
use crate::http::{BadBody, Framing, Method, Name, Names, Request, Url, chunked, date, url, write};
use crate::io::{self, Conn, Reader};
use crate::observe::Tag;
use crate::observe::catalog::proxy::Outcome;
use crate::rules::Target;
use crate::upstream::{Answer, Failure};

/// The most that is read from the origin before it is sent on.
const RELAY_BYTES: usize = 56 * 1024;

/// A response that is not kept.
pub(super) struct Passed {
    pub(super) answer: Answer,
    /// Why not, for Cache-Status.
    pub(super) detail: &'static str,
    /// What a 206 carries, and the part of that which the client asked for.
    pub(super) cut: Option<(Extent, Range<u64>)>,
}

/// Passes a request on, with its body. If the origin switches protocols, this gives its connection.
pub(super) async fn answer(
    job: &Job,
    request: &Request<'_>,
    input: &mut Reader,
    out: &mut Responder<'_>,
) -> Result<Option<Conn>, Stop> {
    let (mut skip, mut extra) = (Names::NONE, Vec::new());
    if matches!(request.method, Method::Options | Method::Trace)
        && let Some(hops) = max_forwards(request)
    {
        let Some(hops) = hops.checked_sub(1) else { return answer_as_last_hop(request, out).map(|()| None) };
        skip = skip.with(Name::MaxForwards);
        write::number_field(&mut extra, Name::MaxForwards, hops);
    }
    if let Some(protocols) = request.upgrade() {
        write::field(&mut extra, Name::Upgrade, protocols);
        write::field(&mut extra, Name::Connection, "upgrade");
    } else if request.fields.lists(Name::Te, "trailers") {
        extra.extend_from_slice(b"TE: trailers\r\nConnection: te\r\n");
    }
    let question = Question { request, skip, extra: &extra };
    if request.has_body() {
        return upload::answer(job, question, input, out).await;
    }
    let answer = origin::ask(job, question, out.interim()).await?;
    respond(job, request, answer, out).await
}

fn max_forwards(request: &Request<'_>) -> Option<u64> {
    str::from_utf8(request.fields.single(Name::MaxForwards)?).ok()?.parse().ok()
}

/// An echo of a TRACE would show a page the credentials that its browser added, so there is none.
fn answer_as_last_hop(request: &Request<'_>, out: &mut Responder<'_>) -> Result<(), Stop> {
    if request.method == Method::Trace {
        return Err(Problem::of_client(501, "this cache does not echo TRACE").into());
    }
    out.answer(200, b"", b"");
    Ok(())
}

/// Acts on the answer to a request that bypassed the cache.
pub(super) async fn respond(
    job: &Job,
    request: &Request<'_>,
    answer: Answer,
    out: &mut Responder<'_>,
) -> Result<Option<Conn>, Stop> {
    if answer.head.status == 101 {
        return Ok(Some(switch_protocols(answer, out)));
    }
    if !request.method.is_safe() && answer.head.status < 400 && !answer.link.is_fallback {
        invalidate(job, &answer).await;
    }
    let is_read = matches!(request.method, Method::Get | Method::Head);
    let (forward, detail) = if is_read { (Forward::Bypass, "rule") } else { (Forward::Method, "method") };
    relay(job, Passed { answer, detail, cut: None }, forward, out).await.map(|()| None)
}

fn switch_protocols(answer: Answer, out: &mut Responder<'_>) -> Conn {
    (out.tally.outcome, out.tally.tag, out.tally.peer) =
        (Outcome::Tunnel, Tag::Tunnel, origin::peer(&answer.link));
    let (head, fields) = (out.begin_head(101), answer.head.fields());
    write::status_line(head, 101);
    write::end_to_end(head, fields, Names::NONE);
    fields.all(Name::Upgrade).for_each(|protocols| write::field(head, Name::Upgrade, protocols));
    write::field(head, Name::Connection, "upgrade");
    out.end_head(answer.head.version, None);
    answer.link.conn
}

/// Drops what a successful unsafe request may have changed (RFC 9111 section 4.4).
async fn invalidate(job: &Job, answer: &Answer) {
    let (cache, base) = (job.cache(), job.target.url());
    let mut keys = vec![cache.key(job.target.key())];
    for name in [Name::Location, Name::ContentLocation] {
        let mut related = Target::default();
        if let Some(url) =
            answer.head.fields().get(name).and_then(|value| url::resolve(base.as_bytes(), value))
            && Url::parse(&url).zip(Url::parse(base)).is_some_and(|(url, base)| url.same_origin(&base))
            && job.snapshot.rules.route_related(&job.route, &url, &mut related).is_ok()
        {
            keys.push(cache.key(related.key()));
        }
    }
    for key in keys {
        // A disk that fails here is taken out by the store, and the key is gone from memory regardless.
        let _ = cache.purge(key).await;
    }
}

/// Streams a response to the client, no faster than the client takes it.
pub(super) async fn relay(
    job: &Job,
    passed: Passed,
    forward: Forward,
    out: &mut Responder<'_>,
) -> Result<(), Stop> {
    let Passed { mut answer, detail, cut } = passed;
    (out.tally.outcome, out.tally.tag, out.tally.peer) =
        (Outcome::Pass, Tag::Miss, origin::peer(&answer.link));
    out.note_fields(&answer.head.fields.lines);
    let (status, fields) = (answer.head.status, answer.head.fields());
    let head = out.begin_head(status);
    write::status_line(head, status);
    write::end_to_end(
        head,
        fields,
        if cut.is_some() { Names::of(&[Name::ContentRange]) } else { Names::NONE },
    );
    if !fields.has(Name::Date) {
        date::write_field(head, answer.response_ms);
    }
    let (wanted, length) = match (cut, answer.head.framing) {
        (Some((extent, range)), _) => {
            ContentRange::Part { range: range.clone(), total_bytes: extent.total_bytes }.write_field(head);
            (range.start - extent.start..range.end - extent.start, Some(range.end - range.start))
        }
        (None, Framing::Length(length)) => (0..u64::MAX, Some(length)),
        (None, Framing::None) => {
            (0..u64::MAX, if out.head_only { answer.head.content_length } else { Some(0) })
        }
        (None, _) => (0..u64::MAX, None),
    };
    let framing = out.frame(length);
    let status = CacheStatus {
        forward: Some(forward),
        forward_status: Some(status),
        detail: Some(detail),
        ..Default::default()
    };
    out.end_head(answer.head.version, Some((&job.route, &status)));
    let copied = copy(job, &mut answer, wanted, framing, out).await;
    answer.timings.transfer_us = micros_since(answer.arrived);
    job.fetched(out.tally.body_bytes, &answer.timings);
    if copied.is_ok() {
        if framing == Framing::Chunked {
            chunked::write_end(out.writer.buffer(), answer.body.trailers());
        }
        answer.finish(&job.proxy.upstream);
    }
    copied
}

/// Copies the bytes of the body that lie in `wanted`.
pub(super) async fn copy(
    job: &Job,
    answer: &mut Answer,
    wanted: Range<u64>,
    framing: Framing,
    out: &mut Responder<'_>,
) -> Result<(), Stop> {
    let (mut position, patience) = (0, job.snapshot.timeouts.origin_body);
    while position < wanted.end {
        let must_wait = answer.link.conn.reader.input().is_empty() && !answer.body.is_done();
        if must_wait || out.writer.buffered_bytes() >= RELAY_BYTES {
            out.flush().await?;
        }
        let (is_wanted, limit) =
            if position < wanted.start { (false, wanted.start) } else { (true, wanted.end) };
        let max_bytes = (limit - position).min(RELAY_BYTES.min(out.slice_bytes()) as u64) as usize;
        let read = answer.read_available(max_bytes, patience, |payload| {
            if is_wanted {
                push_framed(out.writer, payload, framing);
                out.tally.body_bytes += payload.len() as u64;
            }
        });
        let count = match read.await {
            Ok(Some(count)) => count,
            Ok(None) if wanted.end == u64::MAX => break,
            Ok(None) => return cut_short(Failure::Body(BadBody::Cut), out).await,
            Err(failure) => return cut_short(failure, out).await,
        };
        position += count as u64;
        job.received(count).await;
        out.pace(&job.route, count).await;
    }

    Ok(())
}

/// The client gets what has come, and no end.
async fn cut_short(failure: Failure, out: &mut Responder<'_>) -> Result<(), Stop> {
    tracing::debug!("a response was cut: {failure}");
    io::timeout(std::time::Duration::from_secs(1), out.flush()).await;
    Err(Stop::Abort)
}
