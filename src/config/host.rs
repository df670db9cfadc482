//! Host names, patterns of them and origins, in the one spelling that requests are compared in:
//! lower-case ASCII, international names as punycode, no final dot, IPv6 addresses in brackets.

use std::borrow::Cow;
use std::net::Ipv6Addr;

use super::text::SAVE_AS_UTF8;

const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

/// A host name or address.
pub(crate) fn host(text: &str) -> Result<Cow<'_, str>, String> {
    const REMEDY: &str = r#"write a host name such as "cdn.example.com""#;
    if text.contains(':') {
        let address = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let address: Ipv6Addr = address.parse().map_err(|_| REMEDY)?;
        return Ok(address
            .to_ipv4_mapped()
            .map_or_else(|| format!("[{address}]"), |v4| v4.to_string())
            .into());
    }
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(SAVE_AS_UTF8.into());
    }
    let text = text.strip_suffix('.').unwrap_or(text);
    let name: Cow<str> = if !text.is_ascii() {
        idna::domain_to_ascii(text).map_err(|_| REMEDY)?.into()
    } else if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
        text.to_ascii_lowercase().into()
    } else {
        text.into()
    };
    let is_label = |label: &str| {
        (1..=MAX_LABEL_BYTES).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_')
    };
    if name.len() <= MAX_NAME_BYTES && name.split('.').all(is_label) { Ok(name) } else { Err(REMEDY.into()) }
}

/// Which names a pattern covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// `example.com`
    Exact,
    /// `*.example.com`: every name under it, but not the domain itself.
    Below,
    /// `.example.com`: the domain and every name under it.
    Domain,
}

impl Scope {
    /// Splits a pattern into its scope and its name.
    pub(crate) fn split(pattern: &str) -> (Self, &str) {
        match (pattern.strip_prefix("*."), pattern.strip_prefix('.')) {
            (Some(name), _) => (Self::Below, name),
            (_, Some(name)) => (Self::Domain, name),
            _ => (Self::Exact, pattern),
        }
    }

    pub(crate) fn covers_itself(self) -> bool {
        self != Self::Below
    }

    pub(crate) fn covers_below(self) -> bool {
        self != Self::Exact
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HostPattern {
    pub(crate) name: String,
    pub(crate) scope: Scope,
}

impl HostPattern {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (scope, name) = Scope::split(text);
        let name = host(name).map_err(|remedy| {
            format!(r#"{remedy}, "*.example.com" for the names under a domain, or ".example.com" for both"#)
        })?;
        Ok(Self { name: name.into_owned(), scope })
    }
}

/// The server behind a reverse proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) tls: bool,
    pub(crate) host: String,
    pub(crate) port: u16,
    /// Put before every path. Empty, or with a `/` at its start and none at its end.
    pub(crate) base_path: String,
}

impl Origin {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        const REMEDY: &str = r#"write a URL such as "http://192.0.2.1:8080" or "https://origin.example.com""#;
        let url = url::Url::parse(text).map_err(|_| REMEDY)?;
        let tls = match url.scheme() {
            "http" => false,
            "https" => true,
            _ => return Err(REMEDY.into()),
        };
        if !url.username().is_empty() || url.query().is_some() || url.fragment().is_some() {
            return Err("leave out the user, the query and the fragment".into());
        }
        Ok(Self {
            tls,
            host: host(url.host_str().ok_or(REMEDY)?).map_err(|_| REMEDY)?.into_owned(),
            port: url.port_or_known_default().filter(|port| *port > 0).ok_or(REMEDY)?,
            base_path: url.path().trim_end_matches('/').into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_host_becomes_one() {
        for (written, meant) in [
            ("CDN.Example.COM.", "cdn.example.com"),
            ("Bücher.example", "xn--bcher-kva.example"),
            ("2001:DB8:0::1", "[2001:db8::1]"),
            ("[::ffff:192.0.2.1]", "192.0.2.1"),
        ] {
            assert_eq!(host(written).as_deref(), Ok(meant));
        }
    }

    #[test]
    fn what_is_no_host_is_refused() {
        for wrong in ["", ".", "a..b", "a b", "a.example/x", "a.example:80", "ad*.example", "caf\u{fffd}.fr"]
        {
            assert!(host(wrong).is_err(), "{wrong}");
        }
    }
}
