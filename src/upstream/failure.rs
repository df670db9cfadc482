//! Why an origin gave no usable answer.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use humantime::format_duration;

use super::dns;
use crate::http::{BadBody, BadResponse};
use crate::rules::Refusal;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    Refused(Refusal),
    #[error("cannot resolve the origin's name: {0}")]
    Dns(dns::Error),
    #[error("cannot connect to {0}: {1}")]
    Connect(SocketAddr, io::ErrorKind),
    #[error("out of file descriptors for origin connections; raise the limit on open files")]
    Descriptors,
    #[error("TLS with the origin failed: {0}")]
    Tls(String),
    #[error("the origin closed the connection without an answer")]
    Closed,
    #[error("the origin did not answer within {}", format_duration(*.0))]
    Silent(Duration),
    #[error("the origin's answer is malformed: {0}")]
    Head(BadResponse),
    #[error("the origin's body is broken: {0}")]
    Body(BadBody),
    #[error("the origin's body stalled for {}", format_duration(*.0))]
    Stalled(Duration),
    #[error("the origin {0}")]
    Protocol(&'static str),
    #[error("the object changed at the origin")]
    Changed,
    #[error("a part of the object is no longer cached, and the origin gave no way to fetch it again")]
    Lost,
}

impl Failure {
    /// The status for the client, and the error type for Proxy-Status (RFC 9209 section 2.3).
    pub(crate) fn report(&self) -> (u16, &'static str) {
        match self {
            Self::Refused(refusal) => (refusal.status(), refusal.proxy_status()),
            Self::Dns(dns::Error::TimedOut) => (504, "dns_timeout"),
            Self::Dns(_) => (502, "dns_error"),
            Self::Connect(_, io::ErrorKind::TimedOut) => (504, "connection_timeout"),
            Self::Connect(_, io::ErrorKind::ConnectionRefused) => (502, "connection_refused"),
            Self::Connect(..) => (502, "destination_ip_unroutable"),
            Self::Descriptors => (503, "connection_limit_reached"),
            Self::Tls(cause) if cause.contains("certificate") => (502, "tls_certificate_error"),
            Self::Tls(_) => (502, "tls_protocol_error"),
            Self::Closed => (502, "connection_terminated"),
            Self::Silent(_) => (504, "http_response_timeout"),
            Self::Stalled(_) => (504, "connection_read_timeout"),
            Self::Head(bad) => (502, bad.proxy_error()),
            Self::Body(_) | Self::Changed | Self::Lost => (502, "http_response_incomplete"),
            Self::Protocol(_) => (502, "http_protocol_error"),
        }
    }

    pub(super) fn of_connect(address: SocketAddr, error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE) => Self::Descriptors,
            _ => Self::Connect(address, error.kind()),
        }
    }

    /// A read of a body failed. A reset is never the end of one.
    pub(crate) fn of_body(error: &io::Error, patience: Duration) -> Self {
        if error.kind() == io::ErrorKind::TimedOut {
            Self::Stalled(patience)
        } else {
            Self::Body(BadBody::Cut)
        }
    }
}
