//! TCP sockets and listeners on the thread's back end.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::ops::Deref;
use std::rc::{Rc, Weak};
use std::time::Duration;

use socket2::{Domain, Type};

use super::clock;
use super::driver::{Pending, to_result};
use super::operation::Op;

struct Shared {
    socket: socket2::Socket,
    watched: Cell<bool>,
    prefers_copies: Cell<bool>,
}

/// A non-blocking socket, closed when its last clone and its last operation are gone. Socket
/// options and addresses come from the `socket2::Socket` that it dereferences to.
#[derive(Clone)]
pub(crate) struct Socket(Rc<Shared>);

impl Socket {
    fn new(socket: socket2::Socket) -> Self {
        Self(Rc::new(Shared { socket, watched: Cell::new(false), prefers_copies: Cell::new(false) }))
    }

    /// An unconnected socket of the family of `address`.
    pub(crate) fn toward(address: SocketAddr) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_nodelay(true)?;
        Ok(Self::new(socket))
    }

    pub(crate) async fn connect(&self, address: SocketAddr, patience: Duration) -> io::Result<()> {
        let connect = Pending::submit(Op::Connect(self.clone(), Box::new(address.into())));
        connect.finish(Some(clock::after(patience))).await.0.map(drop)
    }

    /// True the first time only: the epoll back end registers a socket once.
    pub(super) fn first_watch(&self) -> bool {
        !self.0.watched.replace(true)
    }

    /// Notes that zero-copy sends fail on this socket or are copied anyway, as on loopback.
    pub(super) fn prefer_copies(&self) {
        self.0.prefers_copies.set(true);
    }

    pub(super) fn downgrade(&self) -> WeakSocket {
        WeakSocket(Rc::downgrade(&self.0))
    }

    pub(super) fn prefers_copies(&self) -> bool {
        self.0.prefers_copies.get()
    }
}

pub(super) struct WeakSocket(Weak<Shared>);

impl WeakSocket {
    pub(super) fn upgrade(&self) -> Option<Socket> {
        self.0.upgrade().map(Socket)
    }
}

impl Deref for Socket {
    type Target = socket2::Socket;

    fn deref(&self) -> &socket2::Socket {
        &self.0.socket
    }
}

pub(crate) struct Listener {
    socket: Socket,
    accepting: Option<Pending>,
}

impl Listener {
    /// `socket` must be listening.
    pub(crate) fn new(socket: socket2::Socket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket: Socket::new(socket), accepting: None })
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// The next connection. Dropping the future loses none.
    pub(crate) async fn accept(&mut self) -> io::Result<Socket> {
        loop {
            self.accepting.get_or_insert_with(|| Pending::submit(Op::Accept(self.socket.clone())));
            if let Some(socket) = self.next_delivered().await? {
                return Ok(socket);
            }
        }
    }

    /// Stops accepting, and gives the connections that the kernel has already handed over.
    pub(crate) async fn close(mut self) -> Vec<Socket> {
        let mut accepted = Vec::new();
        self.accepting.iter().for_each(Pending::cancel);
        while let Ok(Some(socket)) = self.next_delivered().await {
            accepted.push(socket);
        }
        accepted
    }

    /// `None` once the accept operation has ended.
    async fn next_delivered(&mut self) -> io::Result<Option<Socket>> {
        let Some(accepting) = &self.accepting else { return Ok(None) };
        let news = poll_fn(|cx| {
            accepting.poll(cx, |slot| slot.accepted.pop_front().map(Ok).or(slot.result.map(Err)))
        });
        match news.await {
            Ok(descriptor) => Ok(Some(Socket::new(descriptor.into()))),
            Err(code) => {
                self.accepting = None;
                to_result(code).map(|_| None)
            }
        }
    }
}
