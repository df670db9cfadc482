//! One shard's idle origin connections.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use crate::io::{self, Conn};

const MOST_PER_ENDPOINT: usize = 256;
const MOST_IN_ALL: usize = 1024;

/// Connections with the same endpoint can stand in for each other.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Endpoint {
    pub(super) address: SocketAddr,
    /// The name that the certificate was checked for.
    pub(super) tls_name: Option<Box<str>>,
    pub(super) source: Option<IpAddr>,
}

#[derive(Default)]
pub(super) struct Pool {
    /// Most recently used last.
    idle: HashMap<Endpoint, Vec<(Conn, Instant)>>,
    count: usize,
}

impl Pool {
    /// A connection idle for at most `max_idle`. One that was closed meanwhile, or on which the
    /// origin sent something unasked, is dropped.
    pub(super) fn take(&mut self, endpoint: &Endpoint, max_idle: Duration) -> Option<Conn> {
        let idle = self.idle.get_mut(endpoint)?;
        loop {
            let (conn, _) = idle.pop_if(|(_, since)| io::now() - *since <= max_idle)?;
            self.count -= 1;
            if conn.reader.is_quiet() {
                return Some(conn);
            }
        }
    }

    pub(super) fn give(&mut self, endpoint: Endpoint, mut conn: Conn) {
        if self.count < MOST_IN_ALL
            && let idle = self.idle.entry(endpoint).or_default()
            && idle.len() < MOST_PER_ENDPOINT
        {
            conn.reader.watch();
            idle.push((conn, io::now()));
            self.count += 1;
        }
    }

    /// Closes the connections that have been idle for `max_idle`, or are dead.
    pub(super) fn sweep(&mut self, max_idle: Duration) {
        self.idle.retain(|_, idle| {
            idle.retain(|(conn, since)| io::now() - *since < max_idle && conn.reader.is_quiet());
            !idle.is_empty()
        });
        self.count = self.idle.values().map(Vec::len).sum();
    }
}
