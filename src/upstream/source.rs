//! Connections to an origin that bear the client's address.

use std::io;
use std::net::{IpAddr, SocketAddr};

/// Call before connecting. Toward an origin of the other address family the box's own address has to do.
pub(crate) fn bind(socket: &socket2::Socket, client: IpAddr, destination: SocketAddr) -> io::Result<()> {
    match (client, destination) {
        (IpAddr::V4(_), SocketAddr::V4(_)) => socket.set_ip_transparent_v4(true)?,
        (IpAddr::V6(_), SocketAddr::V6(_)) => socket.set_ip_transparent_v6(true)?,
        _ => return Ok(()),
    }
    socket.bind(&SocketAddr::new(client, 0).into())
}
