//! What happens to a connection before its first request: who is it from, where was it going, TLS.

mod certificates;
mod marker;
pub(crate) mod proxy_protocol;

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

pub(crate) use self::certificates::Certificates;
pub(crate) use self::marker::Marker;
use self::proxy_protocol::Header;
use crate::config::{self, Listener, Mode};
use crate::io::{self, Conn};
use crate::observe::catalog::network::{DENIED, Denial, Handshake, TLS_HANDSHAKES};
use crate::rules::{Arrival, Rules};

/// One shard's socket for a listener, bound but not yet listening.
pub(crate) fn bind(listener: &Listener) -> Result<Socket, config::Error> {
    let address = listener.address;
    let open = || -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(listener.only_v6)?;
        }
        match (listener.mode, address) {
            (Mode::Tproxy, SocketAddr::V4(_)) => socket.set_ip_transparent_v4(true)?,
            (Mode::Tproxy, SocketAddr::V6(_)) => socket.set_ip_transparent_v6(true)?,
            _ => {}
        }
        socket.bind(&address.into())?;
        Ok(socket)
    };
    open().map_err(|cause| {
        let remedy = match cause.kind() {
            ErrorKind::AddrInUse => "stop what listens there, or choose another port",
            ErrorKind::AddrNotAvailable => "choose an address that this box has",
            _ if cause.raw_os_error() == Some(libc::EPERM) => "TPROXY needs the capability CAP_NET_RAW",
            ErrorKind::PermissionDenied => "a port below 1024 needs the capability CAP_NET_BIND_SERVICE",
            _ => "choose another address",
        };
        config::Error::new(format!("cannot listen on {address}: {cause}; {remedy}"))
    })
}

/// Prepares an accepted connection. `None`: close it. A plain listener needs no wait and no system call.
pub(crate) async fn admit(
    conn: &mut Conn,
    listener_index: usize,
    peer: IpAddr,
    rules: &Rules,
    certificates: &Certificates,
    patience: Duration,
) -> Option<Arrival> {
    let listener = rules.listener(listener_index);
    let mut arrival = Arrival::direct(listener_index, peer);
    if listener.mode.intercepts() {
        arrival.original_destination = original_destination(conn.socket(), listener, arrival.client);
    }
    if !listener.proxy_protocol_from.is_empty() {
        if !rules.trusts_proxy(listener_index, arrival.client) {
            DENIED.add(Denial::ProxyProtocol, 1);
            return None;
        }
        if let Some((source, destination)) = Box::pin(read_proxy_header(conn, patience)).await?.addresses {
            arrival.client = source.ip();
            arrival.from_loopback &= source.ip().is_loopback();
            arrival.original_destination = listener.mode.intercepts().then_some(destination);
        }
    }
    if listener.tls {
        let done = Box::pin(conn.start_tls(certificates.session()?, patience)).await;
        TLS_HANDSHAKES.add(if done.is_ok() { Handshake::Ok } else { Handshake::Failed }, 1);
        done.ok()?;
    }
    Some(arrival)
}

/// `None` for a client that connected to the listener itself.
fn original_destination(socket: &Socket, listener: &Listener, client: IpAddr) -> Option<SocketAddr> {
    let canonical = |address: io::Result<socket2::SockAddr>| {
        address.ok()?.as_socket().map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()))
    };
    let local = canonical(socket.local_addr())?;
    if listener.mode == Mode::Tproxy {
        let bound = listener.address;
        let is_direct =
            local.port() == bound.port() && (local.ip() == bound.ip() || bound.ip().is_unspecified());
        return (!is_direct).then_some(local);
    }
    let original = if client.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() };
    canonical(original).filter(|original| *original != local)
}

async fn read_proxy_header(conn: &mut Conn, patience: Duration) -> Option<Header> {
    let deadline = io::now() + patience;
    loop {
        match proxy_protocol::parse(conn.reader.input()) {
            Ok(Some(header)) => {
                conn.reader.consume(header.length_bytes);
                return Some(header);
            }
            Ok(None) => conn.reader.fill_by(deadline).await.ok().filter(|count| *count > 0)?,
            Err(proxy_protocol::Malformed) => {
                DENIED.add(Denial::ProxyProtocol, 1);
                return None;
            }
        };
    }
}
