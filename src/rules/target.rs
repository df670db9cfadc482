//! Where a request goes and what it is called, as ranges of one reusable buffer.
//!
//! For a plain request the buffer holds the URL alone, and every other part is a piece of it.

use std::fmt::Write;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;

use crate::http::{Scheme, Url};

#[derive(Clone, Debug, Default)]
pub(crate) struct Target {
    pub(super) text: String,
    pub(super) key: Range<usize>,
    /// The group of mirrors that the key belongs to, if any.
    pub(super) group: Range<usize>,
    /// The URL that clients know.
    pub(super) named: Place,
    /// The URL that is fetched. It differs from `named` only behind a reverse proxy.
    pub(super) origin: Place,
    pub(super) host_field: Range<usize>,
    /// `OPTIONS *`
    pub(super) is_asterisk: bool,
    pub(super) drops_query: bool,
    /// The unusual port that sets a shared key apart.
    pub(super) port_in_key: Option<u16>,
}

/// One URL in the buffer.
#[derive(Clone, Debug, Default)]
pub(super) struct Place {
    pub(super) scheme: Scheme,
    pub(super) port: u16,
    pub(super) url: Range<usize>,
    pub(super) host: Range<usize>,
    pub(super) path_start: usize,
}

impl Place {
    pub(super) fn authority(&self) -> Range<usize> {
        self.host.start..self.path_start
    }

    pub(super) fn path(&self) -> Range<usize> {
        self.path_start..self.url.end
    }
}

impl Target {
    /// The normal form of the URL: `http://host[:port]/path?query`. Empty for a local answer.
    pub(crate) fn url(&self) -> &str {
        &self.text[self.named.url.clone()]
    }

    /// What the store's key is made from.
    pub(crate) fn key(&self) -> &[u8] {
        &self.text.as_bytes()[self.key.clone()]
    }

    /// The URL at the origin, as a parent or the polling server needs it.
    pub(crate) fn origin_url(&self) -> &str {
        &self.text[self.origin.url.clone()]
    }

    pub(crate) fn scheme(&self) -> Scheme {
        self.origin.scheme
    }

    /// The name to resolve. An IPv6 address has its brackets.
    pub(crate) fn host(&self) -> &str {
        &self.text[self.origin.host.clone()]
    }

    pub(crate) fn port(&self) -> u16 {
        self.origin.port
    }

    /// The value of the `Host` field to send.
    pub(crate) fn host_field(&self) -> &str {
        &self.text[self.host_field.clone()]
    }

    /// The path and query to send.
    pub(crate) fn path(&self) -> &str {
        if self.is_asterisk { "*" } else { &self.text[self.origin.path()] }
    }

    pub(super) fn named_host(&self) -> &str {
        &self.text[self.named.host.clone()]
    }

    pub(super) fn named_path(&self) -> &str {
        &self.text[self.named.path()]
    }

    pub(super) fn group(&self) -> &str {
        &self.text[self.group.clone()]
    }

    /// The origin's address, if the URL gives one in place of a name.
    pub(super) fn literal_address(&self) -> Option<IpAddr> {
        let may_be_one = self.host().ends_with(|last: char| last.is_ascii_digit() || last == ']');
        may_be_one.then(|| self.host().trim_matches(['[', ']']).parse().ok())?
    }

    pub(super) fn clear(&mut self) {
        self.text.clear();
        *self = Self { text: std::mem::take(&mut self.text), ..Self::default() };
    }

    /// Appends `url`, with `base_path` before its path, and makes it all the target's parts. What the
    /// buffer held before becomes the start of the key.
    pub(super) fn set(&mut self, url: &Url<'_>, base_path: &str) {
        self.named = self.append(url, base_path);
        self.origin = self.named.clone();
        self.host_field = self.named.authority();
        self.key = 0..self.text.len();
    }

    pub(super) fn append(&mut self, url: &Url<'_>, base_path: &str) -> Place {
        let (text, port) = (&mut self.text, url.port());
        let start = text.len();
        text.push_str(url.scheme.as_str());
        text.push_str("://");
        let host = append_host(text, url.authority.host);
        if port != url.scheme.default_port() {
            text.push(':');
            text.push_str(itoa::Buffer::new().format(port));
        }
        let path_start = text.len();
        text.push_str(base_path);
        if !url.path.starts_with('/') {
            text.push('/');
        }
        text.push_str(url.path);
        Place { scheme: url.scheme, port, url: start..text.len(), host, path_start }
    }

    /// Runs `look` on the normal form of `host`, using the buffer as scratch space.
    pub(super) fn with_normal_host<T>(&mut self, host: &str, look: impl FnOnce(&str) -> T) -> T {
        let range = append_host(&mut self.text, host);
        let seen = look(&self.text[range.clone()]);
        self.text.truncate(range.start);
        seen
    }
}

/// Spells a host as [`crate::config::host`] does.
fn append_host(text: &mut String, host: &str) -> Range<usize> {
    let start = text.len();
    if let Some(address) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')?.parse().ok()) {
        // Writing to a string cannot fail.
        let _ = match Ipv6Addr::to_canonical(&address) {
            IpAddr::V4(address) => write!(text, "{address}"),
            IpAddr::V6(address) => write!(text, "[{address}]"),
        };
    } else {
        text.push_str(host.trim_end_matches('.'));
        text[start..].make_ascii_lowercase();
    }
    start..text.len()
}

/// The path, and the query without its `?`.
pub(super) fn split_query(path_and_query: &str) -> (&str, Option<&str>) {
    path_and_query.split_once('?').map_or((path_and_query, None), |(path, query)| (path, Some(query)))
}
