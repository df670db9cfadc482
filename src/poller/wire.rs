//! Messages over a stream, in both directions at once, so that two busy ends cannot block each other.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::protocol::{BadMessage, Message};
use crate::observe::catalog::cluster::{Direction, LINK_BYTES};

/// Reading stops while this much has not been taken. It is more than any frame.
const INPUT_BYTES: usize = 64 * 1024;

pub(super) struct Wire<S> {
    stream: S,
    input: BytesMut,
    output: BytesMut,
    needs_flush: bool,
}

/// Why a connection between cache and poller ended.
#[derive(Debug, thiserror::Error)]
pub(super) enum Broken {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Message(#[from] BadMessage),
    #[error("the other side closed the connection")]
    Closed,
    #[error("nothing came from the other side in time")]
    Silent,
    #[error("the other side does not take what is sent to it")]
    Congested,
    #[error("{}", .0.escape_debug())]
    Refused(String),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Wire<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, input: BytesMut::new(), output: BytesMut::new(), needs_flush: false }
    }

    /// Queues encoded messages, and empties `batch`.
    pub(super) fn send(&mut self, batch: &mut Vec<u8>) {
        LINK_BYTES.add(Direction::Sent, batch.len() as u64);
        self.output.extend_from_slice(&std::mem::take(batch));
    }

    pub(super) fn backlog_bytes(&self) -> usize {
        self.output.len()
    }

    /// The next message that has arrived whole.
    pub(super) fn take<M: Message>(&mut self) -> Result<Option<M>, BadMessage> {
        let mut rest = &self.input[..];
        let message = M::decode(&mut rest)?;
        self.input.advance(self.input.len() - rest.len());
        Ok(message)
    }

    /// Sends and receives, until more has arrived or all that was queued has left. It may be cancelled.
    pub(super) async fn exchange(&mut self) -> Result<(), Broken> {
        poll_fn(|context| {
            let drained = self.needs_flush || !self.output.is_empty();
            let drained = self.poll_output(context)?.is_ready() && drained;
            if self.poll_input(context)?.is_ready() || drained { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    /// Sends what is queued and ends the stream.
    pub(super) async fn close(mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_output(context)).await?;
        self.stream.shutdown().await
    }

    fn poll_output(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            let written_bytes = ready!(Pin::new(&mut self.stream).poll_write(context, &self.output))?;
            if written_bytes == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.output.advance(written_bytes);
            self.needs_flush = true;
        }
        if self.needs_flush {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            (self.needs_flush, self.output) = (false, BytesMut::new());
        }
        Poll::Ready(Ok(()))
    }

    fn poll_input(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        if self.input.len() >= INPUT_BYTES {
            return Poll::Pending;
        }
        self.input.reserve(INPUT_BYTES);
        Poll::Ready(match ready!(pin!(self.stream.read_buf(&mut self.input)).poll(context)) {
            Ok(0) => Err(Broken::Closed),
            Ok(read_bytes) => {
                LINK_BYTES.add(Direction::Received, read_bytes as u64);
                Ok(())
            }
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Broken::Closed),
            Err(error) => Err(error.into()),
        })
    }
}
