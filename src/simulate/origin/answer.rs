//! What the origin says to one request.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use smallvec::{SmallVec, smallvec};

use super::{Content, Origin};
use crate::config::parse;
use crate::freshness::{Precondition, evaluate_preconditions, range_applies};
use crate::http::range::{ContentRange, Multipart, Ranges, Selection};
use crate::http::{BadRequest, Fields, Method, Request, Version, date, write};
use crate::io;

const LAST_MODIFIED: &str = "Wed, 01 Jan 2020 00:00:00 GMT";
const CONTENT_TYPE: &str = "application/octet-stream";
const MAX_RANGES: usize = 256;
const USAGE: &str = "ask for /SIZE/ANYTHING, such as /1024/a or /5GiB/b, or for /status";

enum Part {
    Text(Bytes),
    Object(Content, Range<u64>),
}

type Parts = SmallVec<[Part; 1]>;

/// What follows a head that is already written.
pub(super) struct Answer {
    parts: Parts,
    pub(super) delay: Duration,
    pub(super) keep_alive: bool,
}

impl Answer {
    pub(super) fn refusal(bad: BadRequest, head: &mut Vec<u8>) -> Self {
        let parts = text(head, bad.status(), "text/plain", bad.to_string());
        end_head(head, Some("close"));
        Self { parts, delay: Duration::ZERO, keep_alive: false }
    }

    pub(super) fn body(&self) -> impl Iterator<Item = Bytes> {
        self.parts.iter().flat_map(|part| {
            let (text, object) = match part {
                Part::Text(text) => (Some(text.clone()), None),
                Part::Object(content, range) => (None, Some(content.pieces(range.clone()))),
            };
            text.into_iter().chain(object.into_iter().flatten())
        })
    }
}

impl Origin {
    /// Appends the head to `head`.
    pub(super) fn answer(&self, request: &Request<'_>, head: &mut Vec<u8>) -> Answer {
        let path = request.path.split_once('?').map_or(request.path, |(path, _query)| path);
        let size_bytes = size_in(path).filter(|_| matches!(request.method, Method::Get | Method::Head));
        let mut parts = match (size_bytes, request.method) {
            (Some(size_bytes), _) => self.object(request, Content::of(path), size_bytes, head),
            (None, Method::Get | Method::Head) if path == "/status" => {
                text(head, 200, "application/json", self.status())
            }
            (None, Method::Get | Method::Head) => text(head, 404, "text/plain", USAGE.into()),
            (None, _) => {
                let parts = text(head, 405, "text/plain", "only GET and HEAD are served".into());
                write::field(head, "Allow", "GET, HEAD");
                parts
            }
        };
        if request.method == Method::Head {
            parts.clear();
        }
        // A request's body is never read, so nothing can follow it.
        let keep_alive = request.keep_alive && !request.has_body();
        let connection = if keep_alive {
            (request.version == Version::Http10).then_some("keep-alive")
        } else {
            Some("close")
        };
        end_head(head, connection);

        let mut delay = Duration::ZERO;
        if size_bytes.is_some() {
            let bytes_of =
                |part: &Part| if let Part::Object(_, range) = part { range.end - range.start } else { 0 };
            let body_bytes = parts.iter().map(bytes_of).sum();
            self.requests.fetch_add(1, Relaxed);
            self.body_bytes.fetch_add(body_bytes, Relaxed);
            delay = (self.observer)(path, body_bytes);
        }
        Answer { parts, delay, keep_alive }
    }

    fn status(&self) -> String {
        serde_json::json!({
            "requests": self.requests.load(Relaxed),
            "body_bytes": self.body_bytes.load(Relaxed),
            "connections": self.connections.load(Relaxed),
        })
        .to_string()
    }

    fn object(&self, request: &Request<'_>, content: Content, size_bytes: u64, head: &mut Vec<u8>) -> Parts {
        let (max_age, tag) = (self.max_age.as_secs(), content.entity_tag());
        let lines = format!(
            "Cache-Control: max-age={max_age}\r\nETag: {tag}\r\nLast-Modified: {LAST_MODIFIED}\r\nAccept-Ranges: bytes\r\n"
        );
        let fields = Fields::new(lines.as_bytes());
        let mut begin = |status| {
            write::status_line(head, status);
            head.extend_from_slice(lines.as_bytes());
        };
        let ranges = Ranges::of(request, MAX_RANGES).ok().filter(|_| range_applies(request, fields));
        match (evaluate_preconditions(request, 200, fields), ranges.unwrap_or_default().select(size_bytes)) {
            (Precondition::NotModified, _) => {
                begin(304);
                Parts::new()
            }
            (Precondition::Failed, _) => {
                text(head, 412, "text/plain", "the precondition does not hold".into())
            }
            (Precondition::Holds, Selection::Unsatisfiable) => {
                let parts = text(head, 416, "text/plain", "the range is past the end".into());
                ContentRange::Unsatisfied { total_bytes: size_bytes }.write_field(head);
                parts
            }
            (Precondition::Holds, Selection::Whole) => {
                begin(200);
                one_part(head, content, 0..size_bytes)
            }
            (Precondition::Holds, Selection::Parts(ranges)) => {
                begin(206);
                let [range] = &ranges[..] else { return many_parts(head, content, &ranges, size_bytes) };
                ContentRange::Part { range: range.clone(), total_bytes: Some(size_bytes) }.write_field(head);
                one_part(head, content, range.clone())
            }
        }
    }
}

fn size_in(path: &str) -> Option<u64> {
    let size = path.split('/').nth(1)?;
    size.parse().ok().or_else(|| parse::size(size).ok()).filter(|&bytes| bytes <= i64::MAX as u64)
}

fn one_part(head: &mut Vec<u8>, content: Content, range: Range<u64>) -> Parts {
    write::field(head, "Content-Type", CONTENT_TYPE);
    write::number_field(head, "Content-Length", range.end - range.start);
    smallvec![Part::Object(content, range)]
}

fn many_parts(head: &mut Vec<u8>, content: Content, ranges: &[Range<u64>], size_bytes: u64) -> Parts {
    let multipart = Multipart::new(fastrand::u128(..), Some(CONTENT_TYPE.as_bytes()), size_bytes);
    multipart.write_fields(head, ranges);
    let mut parts = Parts::new();
    let mut framing = Vec::new();
    for range in ranges {
        multipart.write_part_head(&mut framing, range);
        parts.extend([Part::Text(std::mem::take(&mut framing).into()), Part::Object(content, range.clone())]);
    }
    multipart.write_end(&mut framing);
    parts.push(Part::Text(framing.into()));
    parts
}

fn text(head: &mut Vec<u8>, status: u16, content_type: &str, line: String) -> Parts {
    let body = line + "\n";
    write::status_line(head, status);
    write::field(head, "Cache-Control", "no-store");
    write::field(head, "Content-Type", content_type);
    write::number_field(head, "Content-Length", body.len() as u64);
    smallvec![Part::Text(body.into())]
}

fn end_head(head: &mut Vec<u8>, connection: Option<&str>) {
    date::write_field(head, io::unix_ms());
    if let Some(option) = connection {
        write::field(head, "Connection", option);
    }
    head.extend_from_slice(b"\r\n");
}
