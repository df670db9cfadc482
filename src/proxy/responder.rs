//! Writes one response to a client, and keeps count of it.

use std::time::Instant;

use bytes::Bytes;

use super::ingress::Marker;
use super::problem::{Problem, Stop};
use super::tally::Tally;
use super::{Proxy, Snapshot};
use crate::http::report::CacheStatus;
use crate::http::{Framing, Method, Name, Request, Version, chunked, date, write};
use crate::io::{self, Writer};
use crate::observe::catalog::proxy::{Outcome, PHASE_SECONDS, Phase};
use crate::rules::Route;

pub(super) struct Responder<'c> {
    pub(super) proxy: &'c Proxy,
    pub(super) snapshot: &'c Snapshot,
    pub(super) writer: &'c mut Writer,
    marker: &'c mut Marker,
    pub(super) version: Version,
    /// The request was HEAD.
    pub(super) head_only: bool,
    /// Another request may follow. Decide before `end_head`.
    pub(super) keep_alive: bool,
    /// Only the end of the connection marks the end of the body.
    pub(super) until_close: bool,
    pub(super) tally: Tally,
    head_start: usize,
    sending_since: Option<Instant>,
}

impl<'c> Responder<'c> {
    /// `request` is `None` if it could not be parsed.
    pub(super) fn new(
        proxy: &'c Proxy,
        snapshot: &'c Snapshot,
        (writer, marker): (&'c mut Writer, &'c mut Marker),
        request: Option<&Request<'_>>,
        started: Instant,
    ) -> Self {
        Self {
            proxy,
            snapshot,
            writer,
            marker,
            version: request.map_or(Version::Http11, |request| request.version),
            head_only: request.is_some_and(|request| request.method == Method::Head),
            keep_alive: request.is_some_and(|request| request.keep_alive && !request.has_body()),
            until_close: false,
            tally: Tally::new(started),
            head_start: 0,
            sending_since: None,
        }
    }

    /// The buffer for the status line and fields. Set `tally.outcome` first.
    pub(super) fn begin_head(&mut self, status: u16) -> &mut Vec<u8> {
        if let Some(dscp) = self.snapshot.rules.traffic().hit_dscp() {
            self.marker.set(self.writer.socket(), if self.is_hit() { dscp } else { 0 });
        }
        self.tally.status = status;
        self.head_start = self.writer.buffered_bytes();
        self.writer.buffer()
    }

    /// Adds what every response has, and the blank line.
    pub(super) fn end_head(&mut self, received: Version, served: Option<(&Route, &CacheStatus)>) {
        self.keep_alive &= !self.until_close && !self.proxy.draining.get();
        let (is_hit, identity) = (self.is_hit(), &self.proxy.shared.identity);
        let out = self.writer.buffer();
        identity.write_via(out, received);
        if let Some((route, status)) = served {
            identity.write_cache_status(out, status);
            self.snapshot.rules.write_response_fields(route, is_hit, out);
        }
        out.extend_from_slice(match (self.keep_alive, self.version) {
            _ if self.tally.outcome == Outcome::Tunnel => b"\r\n",
            (true, Version::Http11) => b"\r\n",
            (true, Version::Http10) => b"Connection: keep-alive\r\n\r\n",
            (false, _) => b"Connection: close\r\n\r\n",
        });
        self.tally.head_bytes = (out.len() - self.head_start) as u64;
        self.sending_since = Some(io::now());
    }

    /// Announces a body of `length`, or of unknown length, and gives the framing that it must have.
    pub(super) fn frame(&mut self, length: Option<u64>) -> Framing {
        let framing = match length {
            _ if matches!(self.tally.status, 204 | 304) => Framing::None,
            Some(length) => Framing::Length(length),
            None if self.head_only => Framing::None,
            None if self.version == Version::Http11 => Framing::Chunked,
            None => Framing::UntilClose,
        };
        self.until_close = framing == Framing::UntilClose;
        write::framing(self.writer.buffer(), framing);
        framing
    }

    /// Where interim responses go. An HTTP/1.0 client must get none.
    pub(super) fn interim(&mut self) -> Option<&mut Writer> {
        (self.version == Version::Http11).then_some(self.writer)
    }

    /// Keeps the fields that the access log may show.
    pub(super) fn note_fields(&mut self, lines: &Bytes) {
        if self.proxy.log.is_some() {
            self.tally.response_fields = lines.clone();
        }
    }

    /// A whole response of the cache's own making.
    pub(super) fn answer(&mut self, status: u16, fields: &[u8], body: &[u8]) {
        let out = self.begin_head(status);
        write::status_line(out, status);
        date::write_field(out, io::unix_ms());
        out.extend_from_slice(fields);
        self.frame(Some(body.len() as u64));
        self.end_head(Version::Http11, None);
        if !self.head_only {
            self.writer.push(body);
            self.tally.body_bytes = body.len() as u64;
        }
    }

    pub(super) fn refuse(&mut self, problem: &Problem) {
        (self.tally.outcome, self.tally.tag) = (problem.outcome, problem.tag);
        self.keep_alive &= problem.status != 400;
        let mut fields =
            b"Content-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\n".to_vec();
        write::field(&mut fields, Name::CacheControl, "no-store");
        self.proxy.shared.identity.write_proxy_status(&mut fields, problem.error, &problem.text);
        let text = format!("{} {}: {}\n", problem.status, write::reason_phrase(problem.status), problem.text);
        self.answer(problem.status, &fields, text.as_bytes());
    }

    /// Sends what is buffered, and then `body`.
    pub(super) async fn send(&mut self, body: Bytes) -> Result<(), Stop> {
        self.writer.send(body, self.snapshot.timeouts.client_send).await.map_err(|_| Stop::Abort)
    }

    pub(super) fn flush(&mut self) -> impl Future<Output = Result<(), Stop>> {
        self.send(Bytes::new())
    }

    /// Waits until the client's rate limit allows `bytes`.
    pub(super) async fn pace(&self, route: &Route, bytes: usize) {
        let wait = self.snapshot.rules.traffic().pace_client(route.client, bytes, io::now());
        if !wait.is_zero() {
            io::sleep(wait).await;
        }
    }

    /// The most to send between two calls of `pace`.
    pub(super) fn slice_bytes(&self) -> usize {
        self.snapshot.rules.traffic().client_slice_bytes().unwrap_or(usize::MAX)
    }

    /// Closes the books on a response that has been sent, or has failed.
    pub(super) fn settle(&mut self, sent: bool) {
        if let Some(since) = self.sending_since {
            PHASE_SECONDS.observe(Phase::Send, io::now() - since);
        }
        self.tally.aborted |= !sent;
        self.keep_alive &= sent;
    }

    fn is_hit(&self) -> bool {
        matches!(self.tally.outcome, Outcome::Hit | Outcome::Verify | Outcome::Stale)
    }
}

/// Buffers a piece of a body in that framing.
pub(super) fn push_framed(writer: &mut Writer, payload: &[u8], framing: Framing) {
    let is_chunk = framing == Framing::Chunked && !payload.is_empty();
    if is_chunk {
        chunked::write_size(writer.buffer(), payload.len());
    }
    writer.push(payload);
    if is_chunk {
        writer.push(chunked::CHUNK_END);
    }
}
