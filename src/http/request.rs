//! The head of a request, checked as strictly as RFC 9112 allows.
//!
//! A parsed request has one reading only: one host, one framing, one kind of line end. Parsing a head
//! of usual size allocates nothing.

use std::mem::MaybeUninit;

use super::fields::offset_in;
use super::{Authority, Fields, Framing, HeadLimits, Name, Names, Scheme, Url, Version, syntax};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Get,
    Head,
    Post,
    Put,
    Delete,
    Connect,
    Options,
    Trace,
    Purge,
    Other,
}

impl Method {
    fn of(name: &str) -> Self {
        match name {
            "GET" => Self::Get,
            "HEAD" => Self::Head,
            "POST" => Self::Post,
            "PUT" => Self::Put,
            "DELETE" => Self::Delete,
            "CONNECT" => Self::Connect,
            "OPTIONS" => Self::Options,
            "TRACE" => Self::Trace,
            "PURGE" => Self::Purge,
            _ => Self::Other,
        }
    }

    /// Changes nothing at the origin, and so invalidates nothing.
    pub(crate) fn is_safe(self) -> bool {
        matches!(self, Self::Get | Self::Head | Self::Options | Self::Trace)
    }

    /// May be sent again when a connection fails before the answer.
    pub(crate) fn is_idempotent(self) -> bool {
        self.is_safe() || matches!(self, Self::Put | Self::Delete)
    }
}

/// How the request line names its target (RFC 9112 section 3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// `/path?query`
    Origin,
    /// `http://host/path?query`
    Absolute(Scheme),
    /// `host:port`, with CONNECT. The port is always there.
    Authority,
    /// `*`, with OPTIONS.
    Asterisk,
}

/// Why a head was refused. The connection must be closed after the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadRequest {
    #[error("the request line is not METHOD TARGET HTTP/1.1")]
    RequestLine,
    #[error("only HTTP/1.0 and HTTP/1.1 are spoken here")]
    Version,
    #[error("a field line is malformed; write Name: value, on one line, with no control character")]
    FieldLine,
    #[error("the head mixes CRLF and LF line ends; end every line with CRLF")]
    LineEnds,
    #[error("the request target is not a path or an http or https URL that suits the method")]
    Target,
    #[error("the request needs exactly one Host field, holding a host and an optional port")]
    Host,
    #[error("Content-Length must be one decimal number, given once")]
    ContentLength,
    #[error("the framing is ambiguous; send Content-Length or, with HTTP/1.1, Transfer-Encoding: chunked")]
    AmbiguousFraming,
    #[error("no transfer coding but chunked is supported")]
    TransferCoding,
    #[error("the request line is longer than the limit of {0} bytes (limits.head-bytes)")]
    TargetTooLong(usize),
    #[error("the request head is larger than the limit of {0} bytes (limits.head-bytes)")]
    HeadTooLarge(usize),
    #[error("the request has more than the limit of {0} fields (limits.fields)")]
    TooManyFields(usize),
}

impl BadRequest {
    pub(crate) fn status(self) -> u16 {
        match self {
            Self::TargetTooLong(_) => 414,
            Self::HeadTooLarge(_) | Self::TooManyFields(_) => 431,
            Self::TransferCoding => 501,
            Self::Version => 505,
            _ => 400,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Request<'b> {
    /// All the bytes that the head took from the input, its blank line included.
    pub(crate) head: &'b [u8],
    pub(crate) method: Method,
    pub(crate) method_name: &'b str,
    /// The target as the client wrote it.
    pub(crate) target: &'b str,
    pub(crate) form: Form,
    /// From the target if it has one, else from Host. Only HTTP/1.0 may leave it out.
    pub(crate) authority: Option<Authority<'b>>,
    /// Path and query as written. In absolute form it may be empty or begin with `?`.
    pub(crate) path: &'b str,
    pub(crate) version: Version,
    pub(crate) fields: Fields<'b>,
    /// The well-known fields that are present.
    pub(crate) present: Names,
    /// Never `UntilClose`.
    pub(crate) framing: Framing,
    pub(crate) keep_alive: bool,
}

impl<'b> Request<'b> {
    /// Parses the head at the start of `input`. `None` asks for more input.
    pub(crate) fn parse(input: &'b [u8], limits: HeadLimits) -> Result<Option<Self>, BadRequest> {
        super::with_field_slots(input, limits, BadRequest::TooManyFields(limits.fields), |slots| {
            Self::parse_into(input, limits, slots)
        })
    }

    /// Parses a copy of [`Request::head`], or a head that the proxy wrote itself.
    pub(crate) fn reparse(head: &'b [u8]) -> Option<Self> {
        Self::parse(head, HeadLimits::NONE).ok().flatten()
    }

    /// A GET that any fresh stored response answers whole: no range, condition, directive or body.
    pub(crate) fn is_plain_get(&self) -> bool {
        const SPECIAL: Names = Names::CONDITIONALS.union(Names::of(&[
            Name::Authorization,
            Name::CacheControl,
            Name::Expect,
            Name::Pragma,
            Name::Range,
            Name::Upgrade,
        ]));
        self.method == Method::Get && !self.present.intersects(SPECIAL) && !self.has_body()
    }

    pub(crate) fn has_body(&self) -> bool {
        !matches!(self.framing, Framing::None | Framing::Length(0))
    }

    /// The protocols that the client offers to switch to.
    pub(crate) fn upgrade(&self) -> Option<&'b [u8]> {
        let protocols = self.fields.get(Name::Upgrade)?;
        (self.version == Version::Http11 && self.fields.lists(Name::Connection, "upgrade"))
            .then_some(protocols)
    }

    fn parse_into(
        input: &'b [u8],
        limits: HeadLimits,
        slots: &mut [MaybeUninit<httparse::Header<'b>>],
    ) -> Result<Option<Self>, BadRequest> {
        let allowed = &input[..input.len().min(limits.head_bytes)];
        let mut parsed = httparse::Request::new(&mut []);
        match parsed.parse_with_uninit_headers(allowed, slots) {
            Ok(httparse::Status::Complete(length)) => Self::check(&input[..length], &parsed).map(Some),
            Ok(httparse::Status::Partial) if input.len() < limits.head_bytes => Ok(None),
            Ok(httparse::Status::Partial) if parsed.version.is_none() => {
                Err(BadRequest::TargetTooLong(limits.head_bytes))
            }
            Ok(httparse::Status::Partial) => Err(BadRequest::HeadTooLarge(limits.head_bytes)),
            Err(httparse::Error::TooManyHeaders) => Err(BadRequest::TooManyFields(limits.fields)),
            Err(httparse::Error::HeaderName | httparse::Error::HeaderValue) => Err(BadRequest::FieldLine),
            Err(httparse::Error::Version) if names_another_major_version(allowed, parsed.path) => {
                Err(BadRequest::Version)
            }
            Err(_) => Err(BadRequest::RequestLine),
        }
    }

    fn check(head: &'b [u8], parsed: &httparse::Request<'_, 'b>) -> Result<Self, BadRequest> {
        let (Some(method_name), Some(target)) = (parsed.method, parsed.path) else {
            return Err(BadRequest::RequestLine);
        };
        let (method, version) = (Method::of(method_name), Version::from_minor(parsed.version));
        let (present, host) = survey(head, parsed.headers)?;
        let fields = Fields::of_head(head, parsed.headers.first().map(|field| field.name), present);

        let host = match host {
            Some(host) => Some(str::from_utf8(host).ok().and_then(Authority::parse).ok_or(BadRequest::Host)?),
            None if version == Version::Http10 => None,
            None => return Err(BadRequest::Host),
        };
        let (form, authority, path) = split_target(method, target).ok_or(BadRequest::Target)?;
        Ok(Self {
            head,
            method,
            method_name,
            target,
            form,
            authority: authority.or(host),
            path,
            version,
            fields,
            present,
            framing: framing(fields, present, version)?,
            keep_alive: fields.keep_alive(version),
        })
    }
}

/// One pass over the fields: which are present, and the value of Host.
fn survey<'b>(head: &[u8], fields: &[httparse::Header<'b>]) -> Result<(Names, Option<&'b [u8]>), BadRequest> {
    let follows_crlf = |at: usize| head[..at].ends_with(b"\r\n");
    let crlf = follows_crlf(head.len());
    let mut uniform = follows_crlf(head.len() - 1 - usize::from(crlf)) == crlf;
    let (mut present, mut host) = (Names::NONE, None);
    for field in fields {
        uniform &= follows_crlf(offset_in(head, field.name)) == crlf;
        let Some(name) = Name::of(field.name.as_bytes()) else { continue };
        match name {
            Name::Host if host.is_some() => return Err(BadRequest::Host),
            Name::Host => host = Some(field.value),
            Name::ContentLength if present.contains(name) => return Err(BadRequest::ContentLength),
            _ => {}
        }
        present = present.with(name);
    }
    if uniform { Ok((present, host)) } else { Err(BadRequest::LineEnds) }
}

fn split_target(method: Method, target: &str) -> Option<(Form, Option<Authority<'_>>, &str)> {
    if memchr::memchr(b'#', target.as_bytes()).is_some() {
        None
    } else if method == Method::Connect {
        let authority = Authority::parse(target).filter(|authority| authority.port.is_some())?;
        Some((Form::Authority, Some(authority), ""))
    } else if target.starts_with('/') {
        Some((Form::Origin, None, target))
    } else if target == "*" {
        (method == Method::Options).then_some((Form::Asterisk, None, target))
    } else {
        Url::parse(target).map(|url| (Form::Absolute(url.scheme), Some(url.authority), url.path))
    }
}

/// RFC 9112 section 6.3, taking the refusal wherever it offers one.
fn framing(fields: Fields<'_>, present: Names, version: Version) -> Result<Framing, BadRequest> {
    if present.contains(Name::TransferEncoding) {
        let codings =
            || fields.all(Name::TransferEncoding).flat_map(|value| value.split(|&byte| byte == b','));
        let is_chunked = |coding: &[u8]| coding.trim_ascii().eq_ignore_ascii_case(b"chunked");
        let ends_the_body = codings().last().is_some_and(is_chunked)
            && codings().filter(|coding| is_chunked(coding)).count() == 1
            && codings().all(|coding| !coding.trim_ascii().is_empty());
        if !ends_the_body || version == Version::Http10 || present.contains(Name::ContentLength) {
            Err(BadRequest::AmbiguousFraming)
        } else if codings().count() > 1 {
            Err(BadRequest::TransferCoding)
        } else {
            Ok(Framing::Chunked)
        }
    } else if present.contains(Name::ContentLength) {
        let length = fields.get(Name::ContentLength).and_then(syntax::byte_count);
        length.map(Framing::Length).ok_or(BadRequest::ContentLength)
    } else {
        Ok(Framing::None)
    }
}

/// Tells `GET / HTTP/2.0` from a line that is merely garbled.
fn names_another_major_version(input: &[u8], target: Option<&str>) -> bool {
    let after_target = target.and_then(|target| input.get(offset_in(input, target) + target.len()..));
    matches!(after_target.and_then(|rest| rest.strip_prefix(b" HTTP/")), Some([b'0' | b'2'..=b'9', ..]))
}
