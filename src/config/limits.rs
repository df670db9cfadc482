//! The bounds on every size and every wait: `[limits]` and `[timeouts]`.

use std::time::Duration;

use super::{Error, Table, parse};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    pub(crate) head_bytes: usize,
    pub(crate) fields: usize,
    pub(crate) ranges: usize,
    pub(crate) variants: usize,
    pub(crate) connections: usize,
    pub(crate) connections_per_client: usize,
    /// Loopback clients are held to `connections_per_client` only if the operator set it.
    pub(crate) limits_loopback: bool,
    pub(crate) read_ahead_bytes: u64,
    pub(crate) abandoned_fill_bytes: u64,
    pub(crate) transit_bytes: u64,
}

impl Limits {
    pub(super) fn read(table: &Table) -> Result<Self, Error> {
        let head_bytes = table.value("head-bytes", parse::size_within(KIB..=64 * KIB))?;
        let per_client = table.value("connections-per-client", parse::number(1..=10_000_000))?;
        let transit_bytes = table.value("transit-memory", parse::size_within(4 * MIB..=u64::MAX))?;
        Ok(Self {
            head_bytes: head_bytes.unwrap_or(64 * KIB) as usize,
            fields: table.value("fields", parse::number(8..=256))?.unwrap_or(256),
            ranges: table.value("ranges", parse::number(1..=4096))?.unwrap_or(256),
            variants: table.value("variants", parse::number(1..=1024))?.unwrap_or(32),
            connections: table.value("connections", parse::number(1..=10_000_000))?.unwrap_or(200_000),
            connections_per_client: per_client.unwrap_or(2048),
            limits_loopback: per_client.is_some(),
            read_ahead_bytes: table
                .value("read-ahead", parse::size_within(0..=1024 * MIB))?
                .unwrap_or(16 * MIB),
            abandoned_fill_bytes: table.value("abandoned-fill", parse::size)?.unwrap_or(256 * MIB),
            transit_bytes: transit_bytes.unwrap_or(256 * MIB),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timeouts {
    /// From the first byte of a request to the end of its head.
    pub(crate) client_head: Duration,
    /// Between requests on a kept-alive connection.
    pub(crate) client_idle: Duration,
    /// Without progress in a request body.
    pub(crate) client_body: Duration,
    /// Without progress in sending to the client.
    pub(crate) client_send: Duration,
    pub(crate) dns: Duration,
    pub(crate) connect: Duration,
    /// From the end of the request to the end of the response head.
    pub(crate) origin_response: Duration,
    /// Without progress in a response body.
    pub(crate) origin_body: Duration,
    /// For a pooled connection.
    pub(crate) origin_idle: Duration,
    /// Without a byte in either direction.
    pub(crate) tunnel_idle: Duration,
    /// For responses under way at a stop.
    pub(crate) drain: Duration,
}

impl Timeouts {
    pub(super) fn read(table: &Table) -> Result<Self, Error> {
        let seconds = |key, default| -> Result<Duration, Error> {
            Ok(table.value(key, parse::positive_duration)?.unwrap_or(Duration::from_secs(default)))
        };
        Ok(Self {
            client_head: seconds("client-head", 20)?,
            client_idle: seconds("client-idle", 120)?,
            client_body: seconds("client-body", 60)?,
            client_send: seconds("client-send", 60)?,
            dns: seconds("dns", 5)?,
            connect: seconds("connect", 10)?,
            origin_response: seconds("origin-response", 60)?,
            origin_body: seconds("origin-body", 60)?,
            origin_idle: seconds("origin-idle", 60)?,
            tunnel_idle: seconds("tunnel-idle", 900)?,
            drain: seconds("drain", 10)?,
        })
    }
}
