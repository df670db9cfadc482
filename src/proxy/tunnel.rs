//! Bytes relayed both ways without a look at them: for CONNECT, Upgrade and steered TLS.
//!
//! Each direction reads only when it has sent what it read before, so a slow side holds the other back.
//! A tunnel that is quiet holds no buffer.

use std::cell::Cell;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use futures_util::future::try_join;

use crate::io::{self, Appender, Conn, ErrorKind, Reader, Writer};
use crate::observe::catalog::network::{Direction, TUNNEL_BYTES, TUNNELS};
use crate::rules::{Rules, Traffic};

/// After a read of this size more is likely to follow, and is read into a buffer that is sent without a copy.
const BULK_READ_BYTES: usize = 8 * 1024;
const BULK_BUFFER_BYTES: usize = 256 * 1024;
/// How long that buffer is held for a sender that has paused.
const BULK_PATIENCE: Duration = Duration::from_millis(250);
const MAX_HELLO_BYTES: usize = 64 * 1024;

pub(crate) struct Relayed {
    pub(crate) to_client_bytes: u64,
    /// It ended by an error or for being idle, not by both sides closing.
    pub(crate) aborted: bool,
}

/// Relays until both sides have closed. What either side has buffered or not yet consumed goes first.
pub(crate) async fn relay(
    client: &mut Conn,
    mut origin: Conn,
    rules: &Rules,
    client_address: IpAddr,
    idle: Duration,
) -> Relayed {
    let tunnel = Tunnel {
        traffic: rules.traffic(),
        client: client_address,
        idle,
        last_active: Cell::new(io::now()),
        to_client_bytes: Cell::new(0),
    };
    TUNNELS.add(1);
    let ended = try_join(
        tunnel.pump(&mut client.reader, &mut origin.writer, Direction::ToOrigin),
        tunnel.pump(&mut origin.reader, &mut client.writer, Direction::ToClient),
    )
    .await;
    TUNNELS.add(-1);
    if ended.is_err() {
        // A reset is passed on as one, so that neither side takes a cut stream for a whole one.
        // Dissolving the connection sends it at once, before any orderly close.
        for socket in [client.socket(), origin.socket()] {
            let _ = rustix::net::connect_unspec(&**socket);
        }
    }
    Relayed { to_client_bytes: tunnel.to_client_bytes.get(), aborted: ended.is_err() }
}

struct Tunnel<'r> {
    traffic: &'r Traffic,
    client: IpAddr,
    idle: Duration,
    last_active: Cell<Instant>,
    to_client_bytes: Cell<u64>,
}

impl Tunnel<'_> {
    async fn pump(&self, from: &mut Reader, to: &mut Writer, direction: Direction) -> io::Result<()> {
        to.flush(self.idle).await?;
        while self.await_input(from).await? {
            let count = from.input().len().min(self.slice_bytes());
            to.push(&from.input()[..count]);
            from.consume(count);
            self.account(count, direction).await;
            to.flush(self.idle).await?;
            if count >= BULK_READ_BYTES && !self.pump_bulk(from, to, direction).await? {
                break;
            }
        }
        match to.finish(self.idle).await {
            // That side has gone already, and the other direction will find out how.
            Err(error) if error.kind() == ErrorKind::NotConnected => Ok(()),
            finished => finished,
        }
    }

    /// False at the end of the stream.
    async fn await_input(&self, from: &mut Reader) -> io::Result<bool> {
        while from.input().is_empty() {
            let deadline = self.last_active.get() + self.idle;
            match from.fill_by(deadline).await {
                Ok(count) => return Ok(count > 0),
                Err(error) if is_our_timeout(&error) && self.last_active.get() + self.idle > deadline => {}
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    /// Relays until the sender pauses. False at the end of the stream.
    async fn pump_bulk(&self, from: &mut Reader, to: &mut Writer, direction: Direction) -> io::Result<bool> {
        let mut buffer = Appender::new(BULK_BUFFER_BYTES);
        loop {
            let (start, read);
            start = buffer.len();
            (read, buffer) = from.read_into(buffer, self.slice_bytes(), BULK_PATIENCE).await;
            let count = match read {
                Ok(0) => return Ok(false),
                Err(error) if is_our_timeout(&error) => return Ok(true),
                read => read?,
            };
            self.account(count, direction).await;
            to.send(buffer.reader().slice(start..start + count), self.idle).await?;
            if buffer.room() < BULK_BUFFER_BYTES / 4 {
                buffer = Appender::new(BULK_BUFFER_BYTES);
            }
        }
    }

    fn slice_bytes(&self) -> usize {
        self.traffic.client_slice_bytes().unwrap_or(usize::MAX)
    }

    /// Counts bytes that are about to be sent, and waits as long as the rate limits ask.
    async fn account(&self, count: usize, direction: Direction) {
        let (now, mut wait) = (io::now(), Duration::ZERO);
        TUNNEL_BYTES.add(direction, count as u64);
        if direction == Direction::ToClient {
            self.to_client_bytes.update(|bytes| bytes + count as u64);
            wait =
                self.traffic.pace_client(self.client, count, now).max(self.traffic.pace_upstream(count, now));
        }
        self.last_active.set(self.last_active.get().max(now + wait));
        if !wait.is_zero() {
            io::sleep(wait).await;
        }
    }
}

/// The kernel's own timeout ends the connection, and ours does not.
fn is_our_timeout(error: &io::Error) -> bool {
    error.kind() == ErrorKind::TimedOut && error.raw_os_error().is_none()
}

/// The server name in the client's TLS hello, which stays in the input to be relayed.
pub(crate) async fn server_name(client: &mut Conn, patience: Duration) -> Option<String> {
    let deadline = io::now() + patience;
    let (mut acceptor, mut seen_bytes) = (rustls::server::Acceptor::default(), 0);
    while seen_bytes < MAX_HELLO_BYTES {
        if client.reader.input().len() == seen_bytes && client.reader.fill_by(deadline).await.ok()? == 0 {
            break;
        }
        seen_bytes +=
            acceptor.read_tls(&mut &client.reader.input()[seen_bytes..]).ok().filter(|count| *count > 0)?;
        if let Some(accepted) = acceptor.accept().ok()? {
            return accepted.client_hello().server_name().map(Into::into);
        }
    }
    None
}
