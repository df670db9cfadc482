//! Accepts connections. Links and relayed requests share the port: the first byte tells them apart.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet, yield_now};

use super::fetch::within;
use super::{Poller, relay, session};

/// For a new connection to show that it has the secret.
pub(super) const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS: usize = 16_384;
/// Connections that have yet to show it. The oldest gives way, so idlers cannot keep a cache out.
const MAX_STRANGERS: usize = 512;
const TLS_HANDSHAKE: u8 = 22;

/// A connection holds this until it has shown the secret.
struct Stranger;

pub(super) async fn accept(poller: &Rc<Poller>, listener: TcpListener) {
    let mut connections = JoinSet::new();
    let mut strangers = VecDeque::<(Weak<Stranger>, AbortHandle)>::new();
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(cause) => {
                poller.complain(format_args!("cannot accept a connection: {cause}"));
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        while connections.try_join_next().is_some() {}
        strangers.retain(|(stranger, _)| stranger.strong_count() > 0);
        if strangers.len() >= MAX_STRANGERS {
            strangers.pop_front().inspect(|(_, oldest)| oldest.abort());
        } else if connections.len() >= MAX_CONNECTIONS {
            poller.complain(format_args!("{peer} was turned away: {MAX_CONNECTIONS} connections are open"));
            continue;
        }
        let (stranger, address) = (Rc::new(Stranger), peer.ip().to_canonical());
        let is_stranger = Rc::downgrade(&stranger);
        strangers.push_back((
            is_stranger,
            connections.spawn_local(serve(poller.clone(), stream, address, stranger)),
        ));
        yield_now().await;
    }
}

async fn serve(poller: Rc<Poller>, stream: TcpStream, address: IpAddr, stranger: Rc<Stranger>) {
    let (mut stranger, mut first) = (Some(stranger), [0]);
    let on_trusted = move || drop(stranger.take());
    if stream.set_nodelay(true).and(within(GREETING_TIMEOUT, stream.peek(&mut first)).await).is_err() {
        return;
    }
    if first == [TLS_HANDSHAKE] {
        session::serve(&poller, stream, address, on_trusted).await;
    } else if let Err(cause) = relay::serve(&poller, stream, address, on_trusted).await {
        tracing::debug!("a request of {address} ended early: {cause}");
    }
}
