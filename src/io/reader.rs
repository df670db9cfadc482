//! The receiving half of a connection.
//!
//! While messages are small, one repeating receive stays armed and costs no submission for each.
//! It has no backpressure of its own, so a connection that brings bulk changes to single receives.

use std::future::poll_fn;
use std::io::{self, BufRead};
use std::mem::take;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::conn::Session;
use super::driver::{Pending, to_result};
use super::operation::Op;
use super::{Appender, Socket, clock, pool};

/// A receive of this size or more marks the connection as bringing bulk.
const BULK_BYTES: usize = 8 * 1024;

/// From this size, what is taken keeps its receive buffer alive instead of being copied out of it.
const UNCOPIED_BYTES: usize = 12 * 1024;

/// The kernel copies a receive in one go, while the shard does nothing else.
const MOST_AT_ONCE_BYTES: usize = 256 * 1024;

pub(crate) struct Reader {
    socket: Socket,
    tls: Option<Session>,
    input: Vec<u8>,
    consumed: usize,
    receiving: Option<Pending>,
    bulk: bool,
    /// How the stream ended: 0, or a negated errno.
    end: Option<i32>,
}

impl Reader {
    pub(super) fn new(socket: Socket) -> Self {
        Self { socket, tls: None, input: Vec::new(), consumed: 0, receiving: None, bulk: false, end: None }
    }

    /// What has arrived and is not consumed. The caller bounds it by not calling `fill`.
    pub(crate) fn input(&self) -> &[u8] {
        &self.input[self.consumed..]
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.consumed += count;
        if self.consumed >= self.input.len() {
            self.consumed = 0;
            pool::give(take(&mut self.input));
        }
    }

    /// Consumes `count` bytes and gives them, if so many have arrived. Copy what is kept for long.
    pub(crate) fn take(&mut self, count: usize) -> Option<Bytes> {
        if count >= UNCOPIED_BYTES && count == self.input().len() {
            let mut all = pool::freeze(take(&mut self.input));
            bytes::Buf::advance(&mut all, take(&mut self.consumed));
            return Some(all);
        }
        let copy = Bytes::copy_from_slice(self.input().get(..count)?);
        self.consume(count);
        Some(copy)
    }

    /// Says whether large messages are expected from here on.
    pub(crate) fn expect_bulk(&mut self, bulk: bool) {
        self.bulk = bulk;
    }

    /// Starts to watch a connection that is going idle, for `is_quiet`.
    pub(crate) fn watch(&mut self) {
        self.start_receiving(true);
    }

    fn start_receiving(&mut self, is_early: bool) {
        if self.receiving.is_none() && self.end.is_none() {
            let receive = Op::Receive { socket: self.socket.clone(), repeats: !self.bulk, is_early };
            self.receiving = Some(Pending::submit(receive));
        }
    }

    /// Whether a watched connection is still open and has sent nothing.
    pub(crate) fn is_quiet(&self) -> bool {
        let silent = |op: &Pending| op.inspect(|slot| slot.received.is_empty() && slot.result.is_none());
        self.input().is_empty() && self.receiving.as_ref().is_some_and(silent)
    }

    /// Waits for more input and gives its length, 0 at the end of the stream. Neither a timeout nor
    /// dropping the future loses bytes.
    pub(crate) fn fill(&mut self, patience: Duration) -> impl Future<Output = io::Result<usize>> {
        self.fill_by(clock::after(patience))
    }

    pub(crate) async fn fill_by(&mut self, deadline: Instant) -> io::Result<usize> {
        let before = self.input().len();
        while self.input().len() == before && self.receive(deadline).await? {}
        Ok(self.input().len() - before)
    }

    /// Appends up to `max_bytes` to `buffer`, straight from the socket where it can.
    pub(crate) async fn read_into(
        &mut self,
        mut buffer: Appender,
        max_bytes: usize,
        patience: Duration,
    ) -> (io::Result<usize>, Appender) {
        let max_bytes = max_bytes.min(buffer.room()).min(MOST_AT_ONCE_BYTES);
        if self.input().is_empty() {
            if self.tls.is_none() && self.receiving.is_none() && self.end.is_none() {
                let op = Op::ReceiveInto { socket: self.socket.clone(), buffer, max_bytes };
                let (result, op) = Pending::submit(op).finish(Some(clock::after(patience))).await;
                let Op::ReceiveInto { mut buffer, .. } = op else {
                    unreachable!("an operation keeps its kind")
                };
                // SAFETY: the kernel wrote that many bytes.
                unsafe { buffer.advance(*result.as_ref().unwrap_or(&0)) };
                return (result, buffer);
            }
            if let Err(error) = self.fill(patience).await {
                return (Err(error), buffer);
            }
        }
        let count = max_bytes.min(self.input().len());
        buffer.push(&self.input()[..count]);
        self.consume(count);
        (Ok(count), buffer)
    }

    /// One round with the socket, which under TLS may yield no plain text. False at the end.
    pub(super) async fn receive(&mut self, deadline: Instant) -> io::Result<bool> {
        if let Some(code) = self.end {
            return self.ended(code).map(|()| false);
        }
        self.start_receiving(false);
        let Some(receiving) = &self.receiving else { return Ok(false) };
        let (data, result) = poll_fn(|cx| {
            let news = receiving.poll(cx, |slot| {
                (!slot.received.is_empty() || slot.result.is_some())
                    .then(|| (take(&mut slot.received), slot.result))
            });
            match news {
                Poll::Pending if clock::passed(deadline, cx) => Poll::Ready(Err(io::ErrorKind::TimedOut)),
                news => news.map(Ok),
            }
        })
        .await?;
        if data.len() >= BULK_BYTES && !std::mem::replace(&mut self.bulk, true) {
            receiving.cancel();
        }
        if let Some(code) = result {
            self.receiving = None;
            // Running out of provided buffers and our own cancel only call for another receive.
            self.end = (code <= 0 && code != -libc::ENOBUFS && code != -libc::ECANCELED).then_some(code);
        }
        self.accept(data).map(|()| true)
    }

    /// A TLS stream that ends without its closing alert may have been cut, and is an error.
    fn ended(&self, code: i32) -> io::Result<()> {
        match &self.tls {
            Some(session) if code == 0 => {
                let state = session.borrow_mut().process_new_packets().map_err(io::Error::other)?;
                if state.peer_has_closed() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
            }
            _ => to_result(code).map(drop),
        }
    }

    fn accept(&mut self, data: Vec<u8>) -> io::Result<()> {
        self.input.drain(..take(&mut self.consumed));
        match &self.tls {
            None if self.input.is_empty() => {
                self.input = data;
                return Ok(());
            }
            None => pool::append(&mut self.input, &data),
            Some(session) => {
                if decrypt(&mut session.borrow_mut(), &data, &mut self.input)? {
                    self.end = Some(0);
                }
            }
        }
        pool::give(data);
        Ok(())
    }

    pub(super) fn start_tls(&mut self, session: Session) -> io::Result<()> {
        let early = self.input().to_vec();
        self.consume(early.len());
        self.tls = Some(session);
        self.accept(early)
    }
}

/// True once the peer has sent its closing alert.
fn decrypt(session: &mut rustls::Connection, mut cipher: &[u8], plain: &mut Vec<u8>) -> io::Result<bool> {
    while !cipher.is_empty() {
        session.read_tls(&mut cipher)?;
        let state = session
            .process_new_packets()
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        let mut reader = session.reader();
        while let Ok(text @ [_, ..]) = reader.fill_buf() {
            let count = text.len();
            pool::append(plain, text);
            reader.consume(count);
        }
        if state.peer_has_closed() {
            return Ok(true);
        }
    }
    Ok(false)
}
