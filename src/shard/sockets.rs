//! The listening sockets. The control thread makes and keeps them; shards get duplicates.

use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, Socket, Type};

use crate::config::{self, Settings};
use crate::io;
use crate::proxy::ingress;

/// The kernel lowers it to net.core.somaxconn.
const BACKLOG: i32 = 65_535;

pub(crate) struct Sockets {
    /// For each listener the same number of sockets: one for each shard, or more if the process before
    /// had more. Closing a socket would reset the connections that wait in its queue.
    listeners: Vec<Vec<Socket>>,
    pub(crate) admin: TcpListener,
}

/// The sockets of the process that this one replaces. Those that the settings no longer name are closed.
#[derive(Default)]
pub(crate) struct Inherited {
    pub(crate) listeners: Vec<Vec<Socket>>,
    pub(crate) admin: Option<Socket>,
}

impl Sockets {
    /// Binds every address that is not inherited, and writes the ports that the kernel chose into `settings`.
    pub(crate) fn bind(
        settings: &mut Settings,
        shard_count: usize,
        mut inherited: Inherited,
    ) -> Result<Self, config::Error> {
        let row_count = inherited.listeners.iter().map(Vec::len).fold(shard_count, usize::max);
        let mut listeners = Vec::new();
        for listener in &mut settings.listeners {
            let fits = |sockets: &Vec<Socket>| {
                sockets.first().is_some_and(|socket| serves(socket, listener.address))
            };
            let mut sockets = inherited
                .listeners
                .iter()
                .position(fits)
                .map_or(Vec::new(), |at| inherited.listeners.remove(at));
            let reservation = if sockets.is_empty() { reserve(listener.address)? } else { None };
            listener.address =
                sockets.first().or(reservation.as_ref()).and_then(address_of).unwrap_or(listener.address);
            while sockets.len() < row_count {
                sockets.push(ingress::bind(listener)?);
            }
            listeners.push(sockets);
        }
        let kept = inherited.admin.filter(|socket| serves(socket, settings.admin)).map(TcpListener::from);
        let admin = kept.map_or_else(|| TcpListener::bind(settings.admin), Ok).map_err(|cause| {
            config::Error::new(format!(
                "cannot open the admin port {}: {cause}; choose another with --admin",
                settings.admin
            ))
        })?;
        settings.admin = admin.local_addr().unwrap_or(settings.admin);
        Ok(Self { listeners, admin })
    }

    pub(crate) fn listeners(&self) -> &[Vec<Socket>] {
        &self.listeners
    }

    /// From here on clients can connect.
    pub(crate) fn listen(&self) -> io::Result<()> {
        self.listeners.iter().flatten().try_for_each(|socket| {
            socket.set_tcp_nodelay(true)?;
            socket.listen(BACKLOG)
        })
    }

    pub(crate) fn row_count(&self) -> usize {
        self.listeners.first().map_or(0, Vec::len)
    }

    /// One socket of each listener, for a shard to accept on.
    pub(crate) fn row(&self, number: usize) -> io::Result<Vec<Socket>> {
        self.listeners.iter().map(|sockets| sockets[number].try_clone()).collect()
    }

    /// Once the shards have stopped accepting too, new clients are refused.
    pub(crate) fn close_listeners(&mut self) {
        self.listeners.clear();
    }
}

/// Whether `socket` is bound as `wanted` asks, where port 0 asks for any.
fn serves(socket: &Socket, wanted: SocketAddr) -> bool {
    address_of(socket)
        .is_some_and(|bound| bound.ip() == wanted.ip() && [0, bound.port()].contains(&wanted.port()))
}

/// SO_REUSEPORT would quietly share a port with another millpond. This bind would not. Its other failures
/// are left to the real bind, which knows their remedies.
fn reserve(address: SocketAddr) -> Result<Option<Socket>, config::Error> {
    match probe(address) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => Err(config::Error::new(format!(
            "cannot listen on {address}: it is in use; stop what listens there, or choose another port"
        ))),
        probed => Ok(probed.ok()),
    }
}

fn probe(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn address_of(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket()
}
