//! `http` and `https` URLs.
//!
//! Path and query stay byte for byte as the client wrote them. An origin may tell `/a/../b` from `/b`,
//! so a cache that did not could be made to store the one under the other's name.

use std::net::Ipv6Addr;

use super::syntax;

const HOST_LIMIT_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    #[default]
    Http,
    Https,
}

impl Scheme {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    pub(crate) fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}

/// A host and perhaps a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Authority<'b> {
    /// As written, and never empty: letters, digits and `-._~`, or an IPv6 address with its brackets.
    pub(crate) host: &'b str,
    pub(crate) port: Option<u16>,
}

impl<'b> Authority<'b> {
    /// Refuses user names, percent signs, port 0 and whatever else two readers might take differently.
    pub(crate) fn parse(text: &'b str) -> Option<Self> {
        let host_bytes = if let Some(bracketed) = text.strip_prefix('[') {
            let (address, _) = bracketed.split_once(']')?;
            address.parse::<Ipv6Addr>().ok()?;
            address.len() + 2
        } else {
            let in_name =
                |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~');
            text.bytes().take_while(in_name).count()
        };
        let (host, rest) = text.split_at(host_bytes);
        let port = match rest.as_bytes() {
            [] | [b':'] => None,
            [b':', digits @ ..] => {
                Some(u16::try_from(syntax::decimal(digits)?).ok().filter(|&port| port != 0)?)
            }
            _ => return None,
        };
        (1..=HOST_LIMIT_BYTES).contains(&host.len()).then_some(Self { host, port })
    }

    /// Writes the host in lower case, and the port unless it is the scheme's own.
    pub(crate) fn write(&self, out: &mut Vec<u8>, scheme: Scheme) {
        out.extend(self.host.bytes().map(|byte| byte.to_ascii_lowercase()));
        if let Some(port) = self.port.filter(|&port| port != scheme.default_port()) {
            out.push(b':');
            super::write::decimal(out, port.into());
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Url<'b> {
    pub(crate) scheme: Scheme,
    pub(crate) authority: Authority<'b>,
    /// Path and query, without a fragment. It may be empty or begin with `?`.
    pub(crate) path: &'b str,
}

impl<'b> Url<'b> {
    /// Parses an absolute URL that is fit for a request line: one with no space or control character.
    pub(crate) fn parse(text: &'b str) -> Option<Self> {
        let (scheme, prefix) = [(Scheme::Http, "http://"), (Scheme::Https, "https://")]
            .into_iter()
            .find(|(_, prefix)| syntax::strip_prefix_ignoring_case(text.as_bytes(), prefix).is_some())?;
        let rest = &text[prefix.len()..memchr::memchr(b'#', text.as_bytes()).unwrap_or(text.len())];
        let (authority, path) =
            rest.split_at(memchr::memchr2(b'/', b'?', rest.as_bytes()).unwrap_or(rest.len()));
        // No early exit, so that the loop is vectorised.
        let unfit = path.bytes().fold(false, |unfit, byte| unfit | (byte <= b' ') | (byte == 0x7f));
        (!unfit).then_some(Self { scheme, authority: Authority::parse(authority)?, path })
    }

    pub(crate) fn port(&self) -> u16 {
        self.authority.port.unwrap_or(self.scheme.default_port())
    }

    /// Same scheme, host and port.
    pub(crate) fn same_origin(&self, other: &Url<'_>) -> bool {
        self.scheme == other.scheme
            && self.port() == other.port()
            && self.authority.host.eq_ignore_ascii_case(other.authority.host)
    }

    /// Writes the normal form, `http://host[:port]/path?query`.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.scheme.as_str().as_bytes());
        out.extend_from_slice(b"://");
        self.authority.write(out, self.scheme);
        if !self.path.starts_with('/') {
            out.push(b'/');
        }
        out.extend_from_slice(self.path.as_bytes());
    }
}

/// The normal form of the URL that a Location or Content-Location value names, seen from `base`.
pub(crate) fn resolve(base: &[u8], reference: &[u8]) -> Option<String> {
    let reference = str::from_utf8(reference).ok()?;
    let joined;
    let url = match Url::parse(reference) {
        // Taken as it stands, because a signed URL does not survive being encoded anew.
        Some(absolute) => absolute,
        None => {
            joined = ::url::Url::parse(str::from_utf8(base).ok()?).ok()?.join(reference).ok()?;
            Url::parse(joined.as_str())?
        }
    };
    let mut out = Vec::new();
    url.write(&mut out);
    String::from_utf8(out).ok()
}
