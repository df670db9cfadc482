//! The fields in which a proxy speaks of itself: Via, Cache-Status (RFC 9211) and Proxy-Status (RFC 9209).
//!
//! Each is a list, so a line written after the origin's own lines puts this hop last, where it belongs.

use super::{Fields, Name, Version, syntax, write};

/// What this proxy calls itself. It is valid both as a Via pseudonym and as a structured-field token.
#[derive(Clone, Debug)]
pub(crate) struct Identity(Box<str>);

/// Why a request went on to the origin (RFC 9211 section 2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
    Partial,
}

impl Forward {
    fn as_str(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
            Self::Partial => "partial",
        }
    }
}

/// How the cache handled one request. The default is a bare hit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CacheStatus {
    /// `None` is a hit.
    pub(crate) forward: Option<Forward>,
    /// What the origin answered.
    pub(crate) forward_status: Option<u16>,
    /// Freshness left, negative once stale.
    pub(crate) ttl_s: Option<i64>,
    pub(crate) stored: bool,
    pub(crate) collapsed: bool,
    /// A token, such as the reason why nothing was stored.
    pub(crate) detail: Option<&'static str>,
}

impl Identity {
    /// Bytes that a token cannot hold become `-`.
    pub(crate) fn new(name: &str) -> Self {
        let prefix =
            if name.starts_with(|first: char| first.is_ascii_alphabetic()) { "" } else { "millpond-" };
        let token = name.bytes().map(|byte| if syntax::is_token_byte(byte) { char::from(byte) } else { '-' });
        Self(prefix.chars().chain(token).collect())
    }

    /// `version` is that of the message as it was received.
    pub(crate) fn write_via(&self, out: &mut Vec<u8>, version: Version) {
        for part in ["Via: ", version.number(), " ", &self.0, " (millpond)\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
    }

    /// Whether a request has passed through this proxy before.
    pub(crate) fn is_in_via(&self, request: Fields<'_>) -> bool {
        // Not `Fields::list`: a stray quote from the client would hide every later hop.
        request.all(Name::Via).flat_map(|value| value.split(|&byte| byte == b',')).any(|hop| {
            let mut words = hop.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            words.nth(1).is_some_and(|name| name.eq_ignore_ascii_case(self.0.as_bytes()))
        })
    }

    pub(crate) fn write_cache_status(&self, out: &mut Vec<u8>, status: &CacheStatus) {
        out.extend_from_slice(b"Cache-Status: ");
        out.extend_from_slice(self.0.as_bytes());
        match status.forward {
            None => out.extend_from_slice(b"; hit"),
            Some(reason) => parameter(out, "; fwd=", reason.as_str()),
        }
        if let Some(forward_status) = status.forward_status {
            out.extend_from_slice(b"; fwd-status=");
            write::decimal(out, forward_status.into());
        }
        if let Some(ttl_s) = status.ttl_s {
            parameter(out, "; ttl=", itoa::Buffer::new().format(ttl_s));
        }
        if status.stored {
            out.extend_from_slice(b"; stored");
        }
        if status.collapsed {
            out.extend_from_slice(b"; collapsed");
        }
        if let Some(detail) = status.detail {
            parameter(out, "; detail=", detail);
        }
        out.extend_from_slice(b"\r\n");
    }

    /// `error` is a type from RFC 9209 section 2.3. `details` may be any text.
    pub(crate) fn write_proxy_status(&self, out: &mut Vec<u8>, error: &'static str, details: &str) {
        const DETAILS_LIMIT_BYTES: usize = 512;
        parameter(out, "Proxy-Status: ", &self.0);
        parameter(out, "; error=", error);
        out.extend_from_slice(b"; details=\"");
        for byte in details.bytes().take(DETAILS_LIMIT_BYTES) {
            match byte {
                b'"' | b'\\' => out.extend([b'\\', byte]),
                b' '..=b'~' => out.push(byte),
                _ => out.push(b'?'),
            }
        }
        out.extend_from_slice(b"\"\r\n");
    }
}

fn parameter(out: &mut Vec<u8>, lead: &str, value: &str) {
    out.extend_from_slice(lead.as_bytes());
    out.extend_from_slice(value.as_bytes());
}
