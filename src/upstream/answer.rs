//! A response being read from an origin.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Failure, Link, Upstream};
use crate::http::{
    BadBody, BodyDecoder, Fields, Framing, HeadLimits, Method, OwnedFields, Response, Version,
};
use crate::io::{self, Appender, Reader};
use crate::policy::Timings;

/// The head of a response, held apart from its connection.
pub(crate) struct Head {
    pub(crate) status: u16,
    pub(crate) version: Version,
    pub(crate) framing: Framing,
    /// As announced, also where no body follows.
    pub(crate) content_length: Option<u64>,
    pub(crate) fields: OwnedFields,
    pub(crate) keep_alive: bool,
}

impl Head {
    pub(crate) fn fields(&self) -> Fields<'_> {
        self.fields.view()
    }

    /// Another response follows this one.
    pub(crate) fn is_interim(&self) -> bool {
        self.status < 200 && self.status != 101
    }
}

/// Reads one head, interim or final. After `Failure::Silent` it may be called again.
pub(crate) async fn read_head(
    reader: &mut Reader,
    method: Method,
    limits: HeadLimits,
    patience: Duration,
) -> Result<Head, Failure> {
    let deadline = io::now() + patience;
    loop {
        if let Some(response) = Response::parse(reader.input(), limits).map_err(Failure::Head)? {
            let framing = response.framing(method).map_err(Failure::Head)?;
            let head = Head {
                status: response.status,
                version: response.version,
                framing,
                content_length: match framing {
                    Framing::Length(length) => Some(length),
                    _ => response.content_length().ok().flatten(),
                },
                fields: response.fields.detach(),
                keep_alive: response.keep_alive(),
            };
            reader.consume(response.head.len());
            return Ok(head);
        }
        match reader.fill_by(deadline).await {
            Ok(1..) => {}
            Err(error) if error.kind() == io::ErrorKind::TimedOut => return Err(Failure::Silent(patience)),
            _ if reader.input().is_empty() => return Err(Failure::Closed),
            _ => return Err(Failure::Protocol("closed the connection in the middle of its head")),
        }
    }
}

pub(crate) struct Answer {
    pub(crate) head: Head,
    pub(crate) link: Link,
    pub(crate) body: BodyDecoder,
    /// Wall-clock times of the request and of the head.
    pub(crate) request_ms: u64,
    pub(crate) response_ms: u64,
    /// With no transfer time yet.
    pub(crate) timings: Timings,
    pub(crate) arrived: Instant,
}

impl Answer {
    /// The whole body, if it came with the head and is no longer than `max_bytes`.
    pub(crate) fn take_whole(&mut self, max_bytes: u32) -> Option<Bytes> {
        let len = match self.head.framing {
            Framing::None => 0,
            Framing::Length(len) if len <= max_bytes.into() => len as usize,
            _ => return None,
        };
        let body = self.link.conn.reader.take(len)?;
        self.body = BodyDecoder::new(Framing::None);
        Some(body)
    }

    /// Appends up to `max_bytes` of the body to `buffer`, and gives their number: 0 at its end.
    pub(crate) async fn read_into(
        &mut self,
        mut buffer: Appender,
        max_bytes: usize,
        patience: Duration,
    ) -> (Result<usize, Failure>, Appender) {
        if let BodyDecoder::Counted { remaining_bytes: remaining @ 1.. } = &mut self.body {
            let max_bytes = (*remaining).min(max_bytes as u64) as usize;
            let (result, buffer) = self.link.conn.reader.read_into(buffer, max_bytes, patience).await;
            let result = match result {
                Ok(0) => Err(Failure::Body(BadBody::Cut)),
                other => other.map_err(|error| Failure::of_body(&error, patience)),
            };
            return (result.inspect(|&count| *remaining -= count as u64), buffer);
        }
        (self.read(max_bytes, patience, |payload| buffer.push(payload)).await, buffer)
    }

    /// Shows `take` the next piece of the body, of up to `max_bytes`, and gives its length: 0 at the end.
    pub(crate) async fn read(
        &mut self,
        max_bytes: usize,
        patience: Duration,
        mut take: impl FnMut(&[u8]),
    ) -> Result<usize, Failure> {
        loop {
            match self.read_available(max_bytes, patience, &mut take).await? {
                Some(0) => {}
                count => return Ok(count.unwrap_or(0)),
            }
        }
    }

    /// Like `read`, but it waits only if there is no input at all, and so may find only framing.
    /// `None` is the end.
    pub(crate) async fn read_available(
        &mut self,
        max_bytes: usize,
        patience: Duration,
        take: impl FnOnce(&[u8]),
    ) -> Result<Option<usize>, Failure> {
        let reader = &mut self.link.conn.reader;
        if self.body.is_done() {
            return Ok(None);
        }
        if reader.input().is_empty()
            && reader.fill(patience).await.map_err(|error| Failure::of_body(&error, patience))? == 0
        {
            return self.body.close().map(|()| None).map_err(Failure::Body);
        }
        let input = reader.input();
        let step = self.body.decode(&input[..input.len().min(max_bytes)]).map_err(Failure::Body)?;
        take(&input[step.payload.clone()]);
        reader.consume(step.consumed);
        Ok(Some(step.payload.len()))
    }

    /// Pools the connection if the response was read to its end, and closes it otherwise.
    pub(crate) fn finish(self, upstream: &Upstream) {
        if self.body.is_done() && self.head.keep_alive && self.head.framing != Framing::UntilClose {
            upstream.give_back(self.link);
        }
    }
}
