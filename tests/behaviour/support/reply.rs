//! What an origin sends: any one response, well formed or not, and an object served by the book.

use std::io::{self, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use super::{Behaviour, Content, Gate, Seen};

/// The date `offset_s` seconds from now.
pub(crate) fn http_date(offset_s: i64) -> String {
    let (now, offset) = (SystemTime::now(), Duration::from_secs(offset_s.unsigned_abs()));
    httpdate::fmt_http_date(if offset_s < 0 { now - offset } else { now + offset })
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Length,
    Chunked,
    UntilClose,
    /// The content is the whole message.
    Raw,
}

#[derive(Clone)]
enum Interruption {
    Hold(Gate),
    Close,
    Reset,
}

/// What becomes of the connection after a reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Afterwards {
    KeepAlive,
    Close,
    Echo,
}

/// One response. Its framing fields are added for it, and no Date is.
#[derive(Clone)]
pub(crate) struct Reply {
    status: u16,
    fields: Vec<(String, String)>,
    content: Content,
    framing: Framing,
    preamble: Vec<u8>,
    trailers: String,
    head_gate: Option<Gate>,
    interruptions: Vec<(u64, Interruption)>,
    afterwards: Afterwards,
}

impl Reply {
    pub(crate) fn status(status: u16) -> Self {
        Self {
            status,
            fields: Vec::new(),
            content: "".into(),
            framing: Framing::Length,
            preamble: Vec::new(),
            trailers: String::new(),
            head_gate: None,
            interruptions: Vec::new(),
            afterwards: Afterwards::KeepAlive,
        }
    }

    /// A 200 that says nothing about caching.
    pub(crate) fn ok(content: impl Into<Content>) -> Self {
        Self::status(200).body(content)
    }

    /// A 200 that is fresh for an hour.
    pub(crate) fn fresh(content: impl Into<Content>) -> Self {
        Self::ok(content).cache_control("max-age=3600")
    }

    /// These very bytes, and then a close.
    pub(crate) fn raw(bytes: impl Into<Content>) -> Self {
        Self { framing: Framing::Raw, ..Self::ok(bytes).then_close() }
    }

    pub(crate) fn body(self, content: impl Into<Content>) -> Self {
        Self { content: content.into(), ..self }
    }

    /// Adds a line, also beside one of the same name.
    pub(crate) fn field(mut self, name: &str, value: impl ToString) -> Self {
        self.fields.push((name.into(), value.to_string()));
        self
    }

    pub(crate) fn without(mut self, name: &str) -> Self {
        self.fields.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self
    }

    pub(crate) fn cache_control(self, value: &str) -> Self {
        self.without("Cache-Control").field("Cache-Control", value)
    }

    pub(crate) fn chunked(self) -> Self {
        Self { framing: Framing::Chunked, ..self }
    }

    pub(crate) fn trailer(mut self, name: &str, value: &str) -> Self {
        self.trailers += &format!("{name}: {value}\r\n");
        self.chunked()
    }

    /// No length: the close ends the body.
    pub(crate) fn until_close(self) -> Self {
        Self { framing: Framing::UntilClose, ..self.then_close() }
    }

    /// Sends these bytes first, such as an interim response.
    pub(crate) fn after(mut self, bytes: &str) -> Self {
        self.preamble.extend(bytes.bytes());
        self
    }

    /// Sends nothing until the gate opens.
    pub(crate) fn held_by(self, gate: &Gate) -> Self {
        Self { head_gate: Some(gate.clone()), ..self }
    }

    /// Pauses after `offset` bytes of a body that is at least that long.
    pub(crate) fn holding_at(self, offset: u64, gate: &Gate) -> Self {
        self.interrupted(offset, Interruption::Hold(gate.clone()))
    }

    /// Closes the connection after `offset` bytes of the body.
    pub(crate) fn cut_at(self, offset: u64) -> Self {
        self.interrupted(offset, Interruption::Close)
    }

    /// Like [`Reply::cut_at`], with a TCP reset. Bytes still on their way may be lost.
    pub(crate) fn reset_at(self, offset: u64) -> Self {
        self.interrupted(offset, Interruption::Reset)
    }

    /// Closes the connection afterwards, without having said so.
    pub(crate) fn then_close(self) -> Self {
        Self { afterwards: Afterwards::Close, ..self }
    }

    /// Afterwards sends back whatever arrives, as the far end of a tunnel.
    pub(crate) fn then_echo(self) -> Self {
        Self { afterwards: Afterwards::Echo, ..self }
    }

    fn interrupted(mut self, offset: u64, interruption: Interruption) -> Self {
        self.interruptions.push((offset, interruption));
        self.interruptions.sort_by_key(|(offset, _)| *offset);
        self
    }

    pub(super) fn send(
        &self,
        mut socket: &TcpStream,
        method: &str,
        sent_bytes: &AtomicU64,
    ) -> io::Result<Afterwards> {
        self.head_gate.iter().for_each(Gate::pass);
        socket.write_all(&[&self.preamble, self.head().as_bytes()].concat())?;
        if self.framing != Framing::Raw && (method == "HEAD" || !self.has_body()) {
            return Ok(self.afterwards);
        }
        let mut offset = 0;
        for (next, interruption) in self.interruptions.iter().filter(|(at, _)| *at <= self.content.len()) {
            self.send_part(socket, offset..*next, sent_bytes)?;
            offset = *next;
            match interruption {
                Interruption::Hold(gate) => gate.pass(),
                Interruption::Close => return Ok(Afterwards::Close),
                Interruption::Reset => {
                    socket2::SockRef::from(socket).set_linger(Some(Duration::ZERO))?;
                    return Ok(Afterwards::Close);
                }
            }
        }
        self.send_part(socket, offset..self.content.len(), sent_bytes)?;
        if self.framing == Framing::Chunked {
            socket.write_all(format!("0\r\n{}\r\n", self.trailers).as_bytes())?;
        }
        Ok(self.afterwards)
    }

    fn has_body(&self) -> bool {
        !matches!(self.status, 101 | 204 | 304)
    }

    fn head(&self) -> String {
        let framing = match self.framing {
            Framing::Raw => return String::new(),
            Framing::Length if self.has_body() => format!("Content-Length: {}\r\n", self.content.len()),
            Framing::Chunked if self.has_body() => "Transfer-Encoding: chunked\r\n".into(),
            _ => String::new(),
        };
        let fields: String = self.fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("HTTP/1.1 {} Scripted\r\n{fields}{framing}\r\n", self.status)
    }

    fn send_part(&self, mut socket: &TcpStream, part: Range<u64>, sent_bytes: &AtomicU64) -> io::Result<()> {
        for piece in self.content.slice(part).pieces() {
            // Counted first, so that the count is never behind what a client has seen.
            sent_bytes.fetch_add(piece.len() as u64, Ordering::SeqCst);
            if self.framing == Framing::Chunked {
                socket.write_all(&[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat())?;
            } else {
                socket.write_all(piece)?;
            }
        }
        Ok(())
    }
}

impl Behaviour for Reply {
    fn reply(&self, _: &Seen) -> Reply {
        self.clone()
    }
}

/// A file on a well-behaved server: fresh for an hour, with an ETag, answering conditions and single ranges.
#[derive(Clone)]
pub(crate) struct Object(Reply);

impl Object {
    pub(crate) fn sized(length: u64) -> Self {
        Self::version(1, length)
    }

    /// Each version has its own bytes and ETag.
    pub(crate) fn version(version: u64, length: u64) -> Self {
        let reply = Reply::fresh(Content::generated(version, length)).field("Accept-Ranges", "bytes");
        Self(reply.field("ETag", format!("\"v{version}\"")))
    }

    /// The same object with every response changed so: `object.with(|reply| reply.without("ETag"))`.
    pub(crate) fn with(&self, change: impl FnOnce(Reply) -> Reply) -> Self {
        Self(change(self.0.clone()))
    }

    pub(crate) fn holding_at(&self, offset: u64, gate: &Gate) -> Self {
        self.with(|reply| reply.holding_at(offset, gate))
    }

    pub(crate) fn content(&self) -> Content {
        self.0.content.clone()
    }

    /// The 200, whatever was asked.
    pub(crate) fn whole(&self) -> Reply {
        self.0.clone()
    }

    /// A 206, whatever was asked.
    pub(crate) fn part(&self, range: Range<u64>) -> Reply {
        let content_range = format!("bytes {}-{}/{}", range.start, range.end - 1, self.0.content.len());
        Reply { status: 206, ..self.whole() }
            .body(self.0.content.slice(range))
            .field("Content-Range", content_range)
    }

    fn has_validator(&self, value: &str) -> bool {
        self.0
            .fields
            .iter()
            .any(|(name, own)| matches!(name.as_str(), "ETag" | "Last-Modified") && own == value)
    }
}

impl Behaviour for Object {
    fn reply(&self, seen: &Seen) -> Reply {
        let length = self.0.content.len();
        if seen
            .field("If-None-Match")
            .or(seen.field("If-Modified-Since"))
            .is_some_and(|value| self.has_validator(value))
        {
            return Reply { status: 304, ..self.whole() };
        }
        match seen
            .range(length)
            .filter(|_| seen.field("If-Range").is_none_or(|value| self.has_validator(value)))
        {
            None => self.whole(),
            Some(range) if range.start < length => self.part(range.start..range.end.min(length)),
            Some(_) => Reply::status(416).field("Content-Range", format!("bytes */{length}")),
        }
    }
}
