//! The access log.
//!
//! - A shard formats each line into a ring of its own, with no allocation, lock or system call. One
//!   thread empties the rings into the file.
//! - A ring holds whole lines only. A line that does not fit is dropped and counted, so a stalled disk
//!   never slows a request.

mod format;
mod text;
mod writer;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::Service;
use super::catalog::process::LOG_DROPPED_LINES;
use super::catalog::proxy::Outcome;
use format::Formatter;
pub(crate) use writer::LogWriter;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LogSettings {
    pub(crate) target: LogTarget,
    pub(crate) format: LogFormat,
    /// Cuts client addresses to their /24 or /48, and leaves out X-Forwarded-For.
    pub(crate) anonymise: bool,
    /// Keeps the query of URLs, which often holds tokens.
    pub(crate) queries: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum LogTarget {
    Off,
    #[default]
    Stdout,
    File(PathBuf),
}

impl std::str::FromStr for LogTarget {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<LogTarget, Self::Err> {
        match text {
            "" => Err("write the path of a file, \"-\" for standard output, or \"off\""),
            "-" => Ok(LogTarget::Stdout),
            off if off.eq_ignore_ascii_case("off") => Ok(LogTarget::Off),
            path => Ok(LogTarget::File(path.into())),
        }
    }
}

impl TryFrom<String> for LogTarget {
    type Error = &'static str;

    fn try_from(text: String) -> Result<LogTarget, Self::Error> {
        text.parse()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    /// Squid's native format
    #[default]
    Squid,
    /// One JSON object a line
    Json,
    /// The combined format of Apache and nginx
    Combined,
    /// The format that LanCache dashboards read
    Lancache,
}

/// One finished request. Text is as the client or origin sent it; the log escapes it.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub(crate) finished_unix_ms: u64,
    pub(crate) elapsed: Duration,
    pub(crate) client: IpAddr,
    /// Empty, like `url`, for a request that could not be parsed.
    pub(crate) method: &'a [u8],
    /// The absolute URL, or `host:port` for a tunnel.
    pub(crate) url: &'a [u8],
    /// 1 for HTTP/1.1, 0 for HTTP/1.0.
    pub(crate) minor_version: u8,
    /// `Name: value\r\n` lines, searched only for the fields that the format shows.
    pub(crate) request_fields: &'a [u8],
    /// Likewise, for Content-Type.
    pub(crate) response_fields: &'a [u8],
    /// 0 if no response was begun.
    pub(crate) status: u16,
    pub(crate) outcome: Outcome,
    pub(crate) tag: Tag,
    /// The response did not reach its end.
    pub(crate) aborted: bool,
    pub(crate) head_bytes: u64,
    pub(crate) body_bytes: u64,
    pub(crate) service: Service,
    pub(crate) peer: Peer,
}

/// What happened, in Squid's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tag {
    Hit,
    MemoryHit,
    /// A hit that was answered with 304.
    NotModifiedHit,
    /// Served stale while it is validated in the background.
    StaleHit,
    Miss,
    RefreshUnmodified,
    RefreshModified,
    /// Served stale because validation failed.
    RefreshFailed,
    Denied,
    Tunnel,
    /// Neither cache nor origin had a part: a bad request or a local answer.
    None,
}

/// Who was asked for the response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peer {
    None,
    Origin(IpAddr),
    Parent(IpAddr),
    Sibling(IpAddr),
}

/// One shard's way into the log, from [`LogWriter::attach`].
pub(crate) struct AccessLog {
    ring: rtrb::Producer<u8>,
    formatter: Formatter,
}

impl AccessLog {
    pub(crate) fn log(&mut self, entry: &Entry<'_>) {
        if self.ring.push_entire_slice(self.formatter.line(entry)).is_err() {
            LOG_DROPPED_LINES.add(1);
        }
    }
}
