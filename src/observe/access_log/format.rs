//! The four formats of a log line.

use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use memchr::{memchr, memchr2, memmem};

use super::text::Context::{self, Json, Quoted, Word};
use super::text::Line;
use super::{Entry, LogFormat, LogSettings, Peer, Tag};
use crate::observe::catalog::proxy::Outcome;

/// Longer text is cut, which bounds a line and lets it be built in a buffer that never grows.
const URL_LIMIT_BYTES: usize = 8192;
const FIELD_LIMIT_BYTES: usize = 1024;
/// A URL and six fields with every byte escaped, and room for the rest.
const LINE_LIMIT_BYTES: usize = 6 * (URL_LIMIT_BYTES + 7 * FIELD_LIMIT_BYTES);

pub(super) struct Formatter {
    format: LogFormat,
    anonymise: bool,
    queries: bool,
    line: Line,
    /// The last second that was spelled out, and its text.
    date: (u64, String),
}

impl Formatter {
    pub(super) fn new(settings: &LogSettings) -> Formatter {
        Formatter {
            format: settings.format,
            anonymise: settings.anonymise,
            queries: settings.queries,
            line: Line(Vec::with_capacity(LINE_LIMIT_BYTES)),
            date: (u64::MAX, String::with_capacity(64)),
        }
    }

    pub(super) fn line(&mut self, entry: &Entry<'_>) -> &[u8] {
        self.line.0.clear();
        match self.format {
            LogFormat::Squid => self.squid(entry),
            LogFormat::Json => self.json(entry),
            LogFormat::Combined => self.combined(entry),
            LogFormat::Lancache => self.lancache(entry),
        }
        &self.line.plain("\n").0
    }

    /// `time elapsed client tag/status bytes method URL user hierarchy/peer type`
    fn squid(&mut self, entry: &Entry<'_>) {
        self.line.unix_time(entry.finished_unix_ms).plain(" ");
        self.line.padded(entry.elapsed.as_millis() as u64, 6, b' ').plain(" ");
        self.client(entry).plain(" ").plain(entry.tag.name());
        self.line.plain(if entry.aborted { "_ABORTED/" } else { "/" }).padded(entry.status.into(), 3, b'0');
        self.line.plain(" ").number(entry.head_bytes + entry.body_bytes).plain(" ");
        // These two are what Squid writes for a request it could not parse; analysers know them.
        self.line.escaped(or(cut(entry.method, FIELD_LIMIT_BYTES), b"NONE"), Word).plain(" ");
        self.url(or(entry.url, b"error:invalid-request"), Word).plain(" - ");
        match entry.peer.hierarchy() {
            Some((hierarchy, address)) => self.line.plain(hierarchy).plain("/").address(address),
            None => self.line.plain("HIER_NONE/-"),
        };
        self.line.plain(" ").or_dash(media_type(entry), Word);
    }

    fn json(&mut self, entry: &Entry<'_>) {
        self.line.plain("{\"time\":").unix_time(entry.finished_unix_ms);
        self.line.plain(",\"elapsed_us\":").number(entry.elapsed.as_micros() as u64).plain(",\"client\":\"");
        self.client(entry).plain("\",\"method\":\"").escaped(cut(entry.method, FIELD_LIMIT_BYTES), Json);
        self.line.plain("\",\"url\":\"");
        self.url(entry.url, Json).plain("\",\"status\":").number(entry.status.into());
        self.line.plain(",\"result\":\"").plain(entry.outcome.name());
        self.line.plain("\",\"tag\":\"").plain(entry.tag.name());
        self.line.plain("\",\"aborted\":").plain(if entry.aborted { "true" } else { "false" });
        self.line.plain(",\"bytes\":").number(entry.head_bytes + entry.body_bytes);
        self.line.plain(",\"body_bytes\":").number(entry.body_bytes);
        self.line.plain(",\"service\":\"").escaped(entry.service.name().as_bytes(), Json);
        match entry.peer.hierarchy() {
            Some((_, address)) => self.line.plain("\",\"peer\":\"").address(address).plain("\""),
            None => self.line.plain("\",\"peer\":null"),
        };
        self.json_member("content_type", media_type(entry), Self::text);
        self.json_member("range", field(entry.request_fields, "range"), Self::text);
        self.json_member("referer", field(entry.request_fields, "referer"), Self::url);
        self.json_member("agent", field(entry.request_fields, "user-agent"), Self::text);
        self.line.plain("}");
    }

    fn json_member(&mut self, name: &str, value: &[u8], write: Write) {
        self.line.plain(",\"").plain(name);
        if value.is_empty() {
            self.line.plain("\":null");
        } else {
            self.line.plain("\":\"");
            write(self, value, Json).plain("\"");
        }
    }

    /// `client - user [time] "request" status bytes "referer" "agent"`
    fn combined(&mut self, entry: &Entry<'_>) {
        self.client(entry).plain(" - - ");
        self.common_part(entry, entry.url);
    }

    /// `[service] client / xff - user [time] "request" status bytes "referer" "agent" "HIT" "host" "range"`
    fn lancache(&mut self, entry: &Entry<'_>) {
        let (host, path) = host_and_path(entry.url);
        // LanCache names traffic of no known service by its host.
        let named = entry.service != crate::observe::Service::OTHER;
        let service = if named { entry.service.name().as_bytes() } else { host };
        self.line.plain("[").or_dash(without_brackets(service), Word).plain("] ");
        let forwarded_for = if self.anonymise { b"" } else { field(entry.request_fields, "x-forwarded-for") };
        self.client(entry).plain(" / ");
        // This field has no quotes, so only what can be a list of addresses is let into it.
        let is_address_byte = |byte: &u8| byte.is_ascii_hexdigit() || b".:, ".contains(byte);
        let addresses = if forwarded_for.iter().all(is_address_byte) { forwarded_for } else { b"" };
        self.line.0.extend(or(addresses, b"-").iter().filter(|&&byte| byte != b' '));
        self.line.plain(" - - ");
        self.common_part(entry, path);
        let status = match entry.outcome {
            Outcome::Hit | Outcome::Verify | Outcome::Stale => "HIT",
            Outcome::Miss | Outcome::Pass => "MISS",
            _ => "-",
        };
        self.line.plain(" \"").plain(status).plain("\" \"").or_dash(host, Quoted).plain("\" \"");
        self.line.or_dash(field(entry.request_fields, "range"), Quoted).plain("\"");
    }

    /// `[time] "request" status bytes "referer" "agent"`
    fn common_part(&mut self, entry: &Entry<'_>, target: &[u8]) {
        self.date(entry.finished_unix_ms / 1000).plain(" \"");
        self.line.or_dash(cut(entry.method, FIELD_LIMIT_BYTES), Word).plain(" ");
        self.url(or(target, b"-"), Word).plain(" HTTP/1.").number(entry.minor_version.into()).plain("\" ");
        // nginx's status for a client that left before the response began.
        let status = if entry.status == 0 { 499 } else { entry.status };
        self.line.number(status.into()).plain(" ").number(entry.body_bytes).plain(" \"");
        self.url(or(field(entry.request_fields, "referer"), b"-"), Quoted).plain("\" \"");
        self.line.or_dash(field(entry.request_fields, "user-agent"), Quoted).plain("\"");
    }

    /// `[10/Oct/2026:13:55:36 +0000]`
    fn date(&mut self, unix_seconds: u64) -> &mut Line {
        use std::fmt::Write;

        /// The last second of the year 9999, where HTTP dates end.
        const LAST_SECOND: u64 = 253_402_300_799;
        let (spelled, text) = &mut self.date;
        if *spelled != unix_seconds {
            *spelled = unix_seconds;
            text.clear();
            let time = UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LAST_SECOND));
            write!(text, "{}", httpdate::HttpDate::from(time)).expect("a String takes every write");
        }
        // The text is of the form "Sat, 10 Oct 2026 13:55:36 GMT".
        self.line.plain("[").plain(&text[5..7]).plain("/").plain(&text[8..11]).plain("/");
        self.line.plain(&text[12..16]).plain(":").plain(&text[17..25]).plain(" +0000]")
    }

    fn client(&mut self, entry: &Entry<'_>) -> &mut Line {
        self.line.address(match entry.client.to_canonical() {
            IpAddr::V4(address) if self.anonymise => IpAddr::V4((address.to_bits() & (!0 << 8)).into()),
            IpAddr::V6(address) if self.anonymise => IpAddr::V6((address.to_bits() & (!0 << 80)).into()),
            address => address,
        })
    }

    fn text(&mut self, text: &[u8], context: Context) -> &mut Line {
        self.line.escaped(text, context)
    }

    /// Writes a URL without its user and password. Like Squid, it keeps the `?` of a query it leaves out.
    fn url(&mut self, url: &[u8], context: Context) -> &mut Line {
        let query_at = if self.queries { None } else { memchr(b'?', url) };
        let url = query_at.map_or(url, |at| &url[..=at]);
        let (scheme, rest) = if memchr(b'@', url).is_some() { split_scheme(url) } else { (&b""[..], url) };
        let rest = if scheme.is_empty() { rest } else { without_user(rest) };
        self.line
            .escaped(cut(scheme, FIELD_LIMIT_BYTES), context)
            .escaped(cut(rest, URL_LIMIT_BYTES), context)
    }
}

type Write = for<'a> fn(&'a mut Formatter, &[u8], Context) -> &'a mut Line;

impl Tag {
    fn name(self) -> &'static str {
        match self {
            Tag::Hit => "TCP_HIT",
            Tag::MemoryHit => "TCP_MEM_HIT",
            Tag::NotModifiedHit => "TCP_IMS_HIT",
            Tag::StaleHit => "TCP_STALE_HIT",
            Tag::Miss => "TCP_MISS",
            Tag::RefreshUnmodified => "TCP_REFRESH_UNMODIFIED",
            Tag::RefreshModified => "TCP_REFRESH_MODIFIED",
            Tag::RefreshFailed => "TCP_REFRESH_FAIL_OLD",
            Tag::Denied => "TCP_DENIED",
            Tag::Tunnel => "TCP_TUNNEL",
            Tag::None => "NONE",
        }
    }
}

impl Peer {
    fn hierarchy(self) -> Option<(&'static str, IpAddr)> {
        match self {
            Peer::None => None,
            Peer::Origin(address) => Some(("HIER_DIRECT", address)),
            Peer::Parent(address) => Some(("CARP", address)),
            Peer::Sibling(address) => Some(("SIBLING_HIT", address)),
        }
    }
}

fn or<'a>(text: &'a [u8], fallback: &'a [u8]) -> &'a [u8] {
    if text.is_empty() { fallback } else { text }
}

fn cut(text: &[u8], limit_bytes: usize) -> &[u8] {
    &text[..text.len().min(limit_bytes)]
}

/// The value of the first field called `name`, or nothing.
fn field<'a>(mut lines: &'a [u8], name: &str) -> &'a [u8] {
    while !lines.is_empty() {
        let (line, rest) = lines.split_at(memchr(b'\n', lines).map_or(lines.len(), |at| at + 1));
        if line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name.as_bytes()) {
            return cut(line[name.len() + 1..].trim_ascii(), FIELD_LIMIT_BYTES);
        }
        lines = rest;
    }
    b""
}

fn media_type<'a>(entry: &Entry<'a>) -> &'a [u8] {
    let value = field(entry.response_fields, "content-type");
    value[..memchr(b';', value).unwrap_or(value.len())].trim_ascii_end()
}

/// Splits after `://`. With no scheme, the first part is empty.
fn split_scheme(url: &[u8]) -> (&[u8], &[u8]) {
    url.split_at(memmem::find(cut(url, 16), b"://").map_or(0, |at| at + 3))
}

fn authority_bytes(after_scheme: &[u8]) -> usize {
    memchr2(b'/', b'?', after_scheme).unwrap_or(after_scheme.len())
}

fn without_user(after_scheme: &[u8]) -> &[u8] {
    let user_bytes =
        memchr::memrchr(b'@', &after_scheme[..authority_bytes(after_scheme)]).map_or(0, |at| at + 1);
    &after_scheme[user_bytes..]
}

/// The host without its port, and the path. A tunnel's `host:port` is its own path.
fn host_and_path(url: &[u8]) -> (&[u8], &[u8]) {
    let rest = without_user(split_scheme(url).1);
    let (authority, path) = rest.split_at(authority_bytes(rest));
    let port_at = memchr::memrchr(b':', authority).filter(|_| !authority.ends_with(b"]"));
    (cut(&authority[..port_at.unwrap_or(authority.len())], FIELD_LIMIT_BYTES), or(path, authority))
}

/// Keeps an IPv6 literal from closing the brackets around it.
fn without_brackets(host: &[u8]) -> &[u8] {
    host.split(|byte| b"[]".contains(byte)).find(|part| !part.is_empty()).unwrap_or_default()
}

#[cfg(test)]
mod tests;
