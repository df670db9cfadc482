//! Why the rules refused a request. The text goes to the client, so it holds nothing the client wrote.

use crate::observe::catalog::network::{DENIED, Denial};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("this cache does not serve your address (access.clients)")]
    Client,
    #[error("your address may not purge (access.purge-clients)")]
    Purge,
    #[error("requests may not go to that port (access.ports)")]
    Port,
    #[error("tunnels may not go to that port (access.connect-ports)")]
    TunnelPort,
    #[error("the destination is this box, or a private or link-local address (access.destinations)")]
    Destination,
    #[error("the destination is on a block list")]
    Blocked,
    #[error("this port serves only the names that the service rules list")]
    Unlisted,
    #[error("no site of that name is served here")]
    NoSite,
    #[error("this port takes only connections that the firewall has intercepted")]
    NotIntercepted,
    #[error("CONNECT works only on a forward proxy's port")]
    Connect,
    #[error("this is a proxy's port: send an absolute URL, as curl --proxy does")]
    NotAbsolute,
    #[error("the request does not name an http origin")]
    Target,
    #[error("the request came back to this cache: its resolver must not give the cache's own address")]
    Loop,
    #[error("your address sends too many requests (traffic.client-requests)")]
    Rate,
}

impl Refusal {
    pub(crate) fn status(self) -> u16 {
        match self {
            Self::NotAbsolute | Self::Target => 400,
            Self::Connect => 405,
            Self::NoSite => 421,
            Self::Rate => 429,
            Self::Loop => 508,
            _ => 403,
        }
    }

    /// The error type for Proxy-Status (RFC 9209).
    pub(crate) fn proxy_status(self) -> &'static str {
        match self {
            Self::Destination => "destination_ip_prohibited",
            Self::NoSite => "destination_not_found",
            Self::NotAbsolute | Self::Target | Self::Connect | Self::Rate => "http_request_error",
            Self::Loop => "proxy_loop_detected",
            _ => "http_request_denied",
        }
    }

    /// Counts it in the metrics. Call this once, where the client is told.
    pub(crate) fn count(self) {
        let reason = match self {
            Self::Client | Self::NotIntercepted => Denial::Client,
            Self::Port | Self::TunnelPort => Denial::Port,
            Self::Destination => Denial::Destination,
            Self::Blocked => Denial::Blocked,
            Self::Unlisted | Self::NoSite => Denial::Unlisted,
            Self::Purge | Self::Connect => Denial::Method,
            Self::NotAbsolute | Self::Target => Denial::Target,
            Self::Loop => Denial::Loop,
            Self::Rate => Denial::Rate,
        };
        DENIED.add(reason, 1);
    }
}
