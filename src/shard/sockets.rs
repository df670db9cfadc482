//! The listening sockets. The control thread makes and keeps them; shards get duplicates.

use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, Socket, Type};

use crate::config::{self, Settings};
use crate::io;
use crate::proxy::ingress;

/// The kernel lowers it to net.core.somaxconn.
const BACKLOG: i32 = 65_535;

pub(crate) struct Sockets {
    /// For each listener, one socket for each shard.
    listeners: Vec<Vec<Socket>>,
    pub(crate) admin: TcpListener,
}

impl Sockets {
    /// Binds every address, and writes the ports that the kernel chose into `settings`.
    pub(crate) fn bind(settings: &mut Settings, shard_count: usize) -> Result<Self, config::Error> {
        let mut listeners = Vec::new();
        for listener in &mut settings.listeners {
            // SO_REUSEPORT would quietly share the port with another millpond. This bind would not.
            let probe = probe(listener.address);
            if probe.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
                let address = listener.address;
                return Err(config::Error::new(format!(
                    "cannot listen on {address}: it is in use; stop what listens there, or choose another port"
                )));
            }
            listener.address = probe.as_ref().ok().and_then(address_of).unwrap_or(listener.address);
            listeners.push((0..shard_count).map(|_| ingress::bind(listener)).collect::<Result<Vec<_>, _>>()?);
        }
        let admin = TcpListener::bind(settings.admin).map_err(|cause| {
            config::Error::new(format!(
                "cannot open the admin port {}: {cause}; choose another with --admin",
                settings.admin
            ))
        })?;
        settings.admin = admin.local_addr().unwrap_or(settings.admin);
        Ok(Self { listeners, admin })
    }

    /// From here on clients can connect.
    pub(crate) fn listen(&self) -> io::Result<()> {
        self.listeners.iter().flatten().try_for_each(|socket| {
            socket.set_tcp_nodelay(true)?;
            socket.listen(BACKLOG)
        })
    }

    pub(crate) fn of_shard(&self, number: usize) -> io::Result<Vec<Socket>> {
        self.listeners.iter().map(|sockets| sockets[number].try_clone()).collect()
    }

    /// Once the shards have stopped accepting too, new clients are refused.
    pub(crate) fn close_listeners(&mut self) {
        self.listeners.clear();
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
