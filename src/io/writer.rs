//! The sending half of a connection: a buffer for heads and small bodies, and large bodies sent
//! from where they lie.

use std::io::{self, Write};
use std::mem::take;
use std::net::Shutdown;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};

use super::conn::Session;
use super::driver::Pending;
use super::lend::LENT_BYTES;
use super::operation::Op;
use super::{Socket, clock, lend, pool, yield_now};

/// From this size, pinning pages costs less than copying them.
const IN_PLACE_BYTES: usize = 128 * 1024;
/// Plain text encrypted at a time, which bounds what a slow TLS client holds.
const TLS_BATCH_BYTES: usize = 48 * 1024;

pub(crate) struct Writer {
    socket: Socket,
    pub(super) tls: Option<Session>,
    /// Plain text that has not been given to the socket or the TLS session.
    buffer: Vec<u8>,
    /// Bytes for the wire, of which the first `sent` are gone.
    wire: Vec<u8>,
    sent: usize,
}

impl Writer {
    pub(super) fn new(socket: Socket) -> Self {
        Self { socket, tls: None, buffer: Vec::new(), wire: Vec::new(), sent: 0 }
    }

    /// A second writer on the same connection, for a task that sends while another reads.
    pub(crate) fn twin(&self) -> Self {
        Self { tls: self.tls.clone(), ..Self::new(self.socket.clone()) }
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Append here; it goes out ahead of the next body, or with `flush`.
    pub(crate) fn buffer(&mut self) -> &mut Vec<u8> {
        if self.buffer.capacity() == 0 {
            self.buffer = pool::take(1);
        }
        &mut self.buffer
    }

    pub(crate) fn push(&mut self, data: &[u8]) {
        pool::append(&mut self.buffer, data);
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.buffer.len()
    }

    pub(crate) fn flush(&mut self, stall: Duration) -> impl Future<Output = io::Result<()>> {
        self.send(Bytes::new(), stall)
    }

    /// Sends the buffer and then `body`. It fails if the peer takes nothing for `stall`. After an
    /// error, or if the future is dropped, the connection is of no further use.
    pub(crate) async fn send(&mut self, mut body: Bytes, stall: Duration) -> io::Result<()> {
        loop {
            self.stage(&mut body)?;
            if self.wire.is_empty() && body.is_empty() {
                return Ok(());
            }
            self.step(&mut body, clock::after(stall)).await?;
        }
    }

    /// Like `send`, but stops after `patience`, leaving in `body` what is still to be sent.
    pub(crate) async fn send_for(&mut self, body: &mut Bytes, patience: Duration) -> io::Result<()> {
        let deadline = clock::after(patience);
        while clock::now() < deadline {
            self.stage(body)?;
            if self.wire.is_empty() && body.is_empty() {
                break;
            }
            match self.step(body, deadline).await {
                Err(error) if error.kind() == io::ErrorKind::TimedOut && error.raw_os_error().is_none() => {
                    break;
                }
                other => other?,
            }
        }
        Ok(())
    }

    /// Waits, holding no body, until the peer has made room.
    pub(crate) async fn writable(&mut self, stall: Duration) -> io::Result<()> {
        Pending::submit(Op::Writable(self.socket.clone())).finish(Some(clock::after(stall))).await.0.map(drop)
    }

    /// Sends what is buffered, and then the end of the stream.
    pub(crate) async fn finish(&mut self, stall: Duration) -> io::Result<()> {
        self.flush(stall).await?;
        if let Some(session) = &self.tls {
            session.borrow_mut().send_close_notify();
            self.flush(stall).await?;
        }
        self.socket.shutdown(Shutdown::Write)
    }

    /// Moves buffered text to `wire`. Under TLS it is encrypted, and so is the start of `body`.
    fn stage(&mut self, body: &mut Bytes) -> io::Result<()> {
        match &self.tls {
            None if self.buffer.is_empty() => {}
            None if self.wire.is_empty() => self.wire = take(&mut self.buffer),
            None => self.wire.append(&mut self.buffer),
            Some(session) if self.wire.is_empty() => {
                let mut session = session.borrow_mut();
                let batch = body.split_to(body.len().min(TLS_BATCH_BYTES));
                // The session's buffer has no limit, so it takes all.
                let taken = session
                    .writer()
                    .write_vectored(&[io::IoSlice::new(&self.buffer), io::IoSlice::new(&batch)])?;
                if session.wants_write() {
                    self.wire = pool::take(taken + 256);
                }
                while session.wants_write() {
                    session.write_tls(&mut self.wire)?;
                }
                pool::give(take(&mut self.buffer));
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// Sends something, or waits for room, or finds zero-copy unusable.
    async fn step(&mut self, body: &mut Bytes, deadline: Instant) -> io::Result<()> {
        let (socket, plain, offered_bytes) = (self.socket.clone(), self.tls.is_none(), body.len());
        if plain
            && body.len() >= LENT_BYTES
            && lend::is_lendable(body)
            && let Some(lent) = self.lend(body)
        {
            return match lent {
                Ok(true) if offered_bytes < IN_PLACE_BYTES => Ok(()),
                Ok(true) => {
                    // Nothing else would make a client that reads fast let others have a turn.
                    yield_now().await;
                    Ok(())
                }
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
                _ => Pending::submit(Op::Writable(socket)).finish(Some(deadline)).await.0.map(drop),
            };
        }
        let in_place = plain && body.len() >= IN_PLACE_BYTES && !socket.prefers_copies();
        let op = if in_place && self.wire.is_empty() {
            Op::SendInPlace { socket, body: body.clone() }
        } else {
            let body = if plain && !in_place { body.clone() } else { Bytes::new() };
            Op::Send { socket, head: take(&mut self.wire), skip: self.sent, body }
        };
        let (result, op) = Pending::submit(op).finish(Some(deadline)).await;
        if let Op::Send { head, .. } = op {
            self.wire = head;
        } else if let Err(error) = &result
            && matches!(
                error.raw_os_error(),
                Some(libc::ENOMEM | libc::ENOBUFS | libc::EOPNOTSUPP | libc::EINVAL)
            )
        {
            // Pinned pages count against RLIMIT_MEMLOCK, which thereby bounds what slow clients hold.
            self.socket.prefer_copies();
            return Ok(());
        }
        self.advance(result?, body);
        Ok(())
    }

    /// Sends at once what the socket takes, and tells whether that was all it was offered. These are
    /// plain system calls, because the ring would hand a splice to another thread.
    fn lend(&mut self, body: &mut Bytes) -> Option<io::Result<bool>> {
        if !self.wire.is_empty() {
            match self.socket.send_with_flags(&self.wire[self.sent..], libc::MSG_MORE | libc::MSG_NOSIGNAL) {
                Ok(count) => self.advance(count, body),
                Err(error) => return Some(Err(error)),
            }
        }
        if !self.wire.is_empty() {
            return Some(Ok(false));
        }
        Some(lend::send(&self.socket, body)?.map(|count| {
            body.advance(count);
            body.is_empty()
        }))
    }

    fn advance(&mut self, count: usize, body: &mut Bytes) {
        self.sent += count;
        if let Some(of_body) = self.sent.checked_sub(self.wire.len()) {
            body.advance(of_body);
            self.sent = 0;
            pool::give(take(&mut self.wire));
        }
    }
}
