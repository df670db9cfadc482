//! What clients and tools expect beyond HTTP: the PAC file, LanCache's fields, and X-Forwarded fields.

use std::io::Write;

use super::target::split_query;
use super::{Arrival, Route, Rules, Target};
use crate::config::Mode;
use crate::http::{Authority, Form, Method, Name, Request, write};

/// Fields by which a client could tell an origin to answer for another host, scheme or path than the key's.
const MISLEADING_FIELDS: [&str; 9] = [
    "Forwarded",
    "X-Forwarded-Host",
    "X-Forwarded-Port",
    "X-Forwarded-Prefix",
    "X-Forwarded-Proto",
    "X-Forwarded-Scheme",
    "X-Host",
    "X-Original-URL",
    "X-Rewrite-URL",
];

/// A request that the cache answers itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Local {
    Heartbeat,
    ProxyAutoConfig,
}

pub(crate) struct LocalAnswer {
    pub(crate) status: u16,
    /// Whole lines, without the framing.
    pub(crate) fields: Vec<u8>,
    pub(crate) body: Vec<u8>,
}

impl Local {
    #[inline]
    pub(super) fn asked_for(request: &Request<'_>, mode: Mode, is_listed: impl Fn() -> bool) -> Option<Self> {
        if mode == Mode::Reverse || !matches!(request.method, Method::Get | Method::Head) {
            return None;
        }
        let is_for_us = mode == Mode::Forward && request.form == Form::Origin;
        match split_query(request.path).0 {
            "/lancache-heartbeat" if is_for_us || mode == Mode::Steered || is_listed() => {
                Some(Self::Heartbeat)
            }
            "/proxy.pac" | "/wpad.dat" if is_for_us => Some(Self::ProxyAutoConfig),
            _ => None,
        }
    }
}

impl Rules {
    pub(crate) fn answer(&self, local: Local, arrival: &Arrival, request: &Request<'_>) -> LocalAnswer {
        let mut fields = Vec::new();
        write::field(&mut fields, Name::CacheControl, "no-store");
        match local {
            Local::Heartbeat => {
                write::field(&mut fields, Name::LanCacheProcessedBy, &self.hostname);
                write::field(&mut fields, "Access-Control-Allow-Origin", "*");
                write::field(&mut fields, "Access-Control-Expose-Headers", "*");
                LocalAnswer { status: 204, fields, body: Vec::new() }
            }
            Local::ProxyAutoConfig => {
                write::field(&mut fields, Name::ContentType, "application/x-ns-proxy-autoconfig");
                LocalAnswer {
                    status: 200,
                    fields,
                    body: self.proxy_auto_config(arrival, request.authority).into(),
                }
            }
        }
    }

    /// Names the proxy as the client reached it. An [`Authority`] holds nothing that ends a string.
    fn proxy_auto_config(&self, arrival: &Arrival, reached: Option<Authority<'_>>) -> String {
        let listener = self.listener(arrival.listener);
        let (kind, usual_port) = if listener.tls { ("HTTPS", 443) } else { ("PROXY", 80) };
        let proxy = reached.map_or_else(
            || listener.address.to_string(),
            |reached| format!("{}:{}", reached.host, reached.port.unwrap_or(usual_port)),
        );
        // A tunnel gains nothing from the cache, unless there is a list to hold it against.
        let schemes = if self.blocked.entries() > 0 { "https?" } else { "http" };
        include_str!("proxy.pac").replace("SCHEMES", schemes).replace("THE_PROXY", &format!("{kind} {proxy}"))
    }

    pub(super) fn has_been_here(&self, request: &Request<'_>) -> bool {
        request.present.contains(Name::LanCacheProcessedBy)
            && request.fields.lists(Name::LanCacheProcessedBy, self.hostname.as_str())
    }

    /// Whether a field of the client's request is passed on to the origin.
    pub(crate) fn forwards_field(name: &[u8]) -> bool {
        !MISLEADING_FIELDS.iter().any(|misleading| name.eq_ignore_ascii_case(misleading.as_bytes()))
    }

    /// Appends the fields that go to the origin after the client's own.
    pub(crate) fn write_request_fields(&self, route: &Route, target: &Target, out: &mut Vec<u8>) {
        if route.lancache {
            write::field(out, Name::LanCacheProcessedBy, &self.hostname);
        }
        if route.to_site {
            // Writing to a vector cannot fail.
            let _ = write!(out, "X-Forwarded-For: {}\r\n", route.client);
            if target.origin.url != target.named.url {
                write::field(out, "X-Forwarded-Proto", target.named.scheme.as_str());
            }
        }
    }

    /// Appends the fields that go to the client with a response from the cache or the origin.
    #[inline]
    pub(crate) fn write_response_fields(&self, route: &Route, is_hit: bool, out: &mut Vec<u8>) {
        if route.lancache {
            write::field(out, "X-Upstream-Cache-Status", if is_hit { "HIT" } else { "MISS" });
            write::field(out, Name::LanCacheProcessedBy, &self.hostname);
        }
    }
}
