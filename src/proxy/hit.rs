//! The fast path: a plain GET for a fresh response that is whole in RAM. It takes no lock, waits
//! for nothing and allocates nothing.

use bytes::Bytes;

use super::cluster::Visit;
use super::responder::Responder;
use crate::cache::{Entry, Layout};
use crate::http::report::CacheStatus;
use crate::http::{Name, Request, Version, write};
use crate::index::Key;
use crate::io;
use crate::observe::Tag;
use crate::observe::catalog::proxy::{Outcome, PHASE_SECONDS, Phase};
use crate::rules::{Route, Target};

/// A body up to this size is copied behind its head, which is cheaper than sending two pieces.
const COPIED_BYTES: usize = 3072;

/// Buffers the response, and gives what of its body is still to be sent. `None`: take the steps.
pub(super) fn answer(
    out: &mut Responder<'_>,
    request: &Request<'_>,
    route: &Route,
    target: &Target,
    key: Key,
) -> Option<Bytes> {
    let is_simple = route.cache && !route.refresh && route.local.is_none() && out.slice_bytes() == usize::MAX;
    if !(request.is_plain_get() && is_simple) {
        return None;
    }
    let (proxy, now_ms) = (out.proxy, io::unix_ms());
    let cache = &proxy.cache;
    cache.peek(key, request.fields, |entry| {
        let visit = Visit { proxy, route, target, request, entry };
        let is_current = entry.freshness.is_fresh(now_ms) || visit.is_vouched_for();
        if !is_current || entry.loopback_only && !route.from_loopback {
            return None;
        }
        let only_chunk;
        let body = match &entry.layout {
            Layout::Inline(body) => body,
            Layout::Chunked(chunks) if chunks.all().end == 1 => {
                only_chunk = cache.chunk_in_ram(entry, 0, true)?;
                &only_chunk
            }
            Layout::Chunked(_) => return None,
        };
        if proxy.shared.cluster.is_watching() {
            visit.hit(body);
        }
        entry.prefetch_start();
        PHASE_SECONDS.observe(Phase::Lookup, io::precise_now() - out.tally.started);
        write_head(out, entry, route, body.len() as u64, now_ms);
        if body.len() > COPIED_BYTES {
            return Some(body.clone());
        }
        out.writer.push(body);
        Some(Bytes::new())
    })
}

fn write_head(out: &mut Responder<'_>, entry: &Entry, route: &Route, body_bytes: u64, now_ms: u64) {
    let tally = &mut out.tally;
    (tally.outcome, tally.tag) = (Outcome::Hit, Tag::MemoryHit);
    (tally.body_bytes, tally.saved_bytes, tally.saved_us) =
        (body_bytes, body_bytes, entry.fetch_us(body_bytes));
    out.note_fields(&entry.head);
    let head = out.begin_head(entry.status);
    head.extend_from_slice(&entry.head);
    write::number_field(head, Name::Age, entry.freshness.age_s(now_ms).into());
    out.frame(Some(body_bytes));
    let status = CacheStatus { ttl_s: Some(entry.freshness.ttl_s(now_ms)), ..CacheStatus::default() };
    out.end_head(Version::Http11, Some((route, &status)));
}
