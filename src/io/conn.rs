//! A buffered connection, plain or TLS, in two halves that can be used at the same time.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use super::{Reader, Socket, Writer, clock};

pub(super) type Session = Rc<RefCell<rustls::Connection>>;

pub(crate) struct Conn {
    pub(crate) reader: Reader,
    pub(crate) writer: Writer,
}

impl Conn {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { reader: Reader::new(socket.clone()), writer: Writer::new(socket) }
    }

    pub(crate) fn socket(&self) -> &Socket {
        self.writer.socket()
    }

    /// Runs a TLS handshake, after which both halves carry plain text. Input that was read and not
    /// consumed counts as the start of the handshake.
    pub(crate) async fn start_tls(
        &mut self,
        session: impl Into<rustls::Connection>,
        patience: Duration,
    ) -> io::Result<()> {
        let mut session = session.into();
        session.set_buffer_limit(None);
        let session = Rc::new(RefCell::new(session));
        let deadline = clock::after(patience);
        self.writer.tls = Some(session.clone());
        let mut step = self.reader.start_tls(session.clone());
        loop {
            // After a failure this sends the alert that tells the peer why.
            self.writer.flush(patience).await?;
            step?;
            if !session.borrow().is_handshaking() {
                return Ok(());
            }
            step = match self.reader.receive(deadline).await {
                Ok(false) => Err(io::ErrorKind::UnexpectedEof.into()),
                other => other.map(drop),
            };
        }
    }

    /// Ends the connection without losing what was sent: closing a socket with unread input resets
    /// it, so this half-closes and discards input until the peer closes too, for at most `patience`.
    pub(crate) async fn linger(mut self, patience: Duration) {
        let deadline = clock::after(patience);
        if self.writer.finish(patience).await.is_ok() {
            while clock::now() < deadline && matches!(self.reader.fill_by(deadline).await, Ok(1..)) {
                self.reader.consume(self.reader.input().len());
            }
        }
    }

    /// Ends the connection with a reset, so that the peer cannot take what it got for the whole.
    pub(crate) fn reset(self) {
        // If the option is refused the connection is gone already.
        let _ = self.socket().set_linger(Some(Duration::ZERO));
    }
}
