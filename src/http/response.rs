//! The head of a response, and where its body ends (RFC 9112 section 6.3).

use std::mem::MaybeUninit;

use super::{Fields, Framing, HeadLimits, Method, Name, Names, Version, syntax};

/// Why a response cannot be passed on. Its connection cannot be used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadResponse {
    #[error("the answer does not begin with an HTTP/1 status line")]
    StatusLine,
    #[error("a field line of the response is malformed")]
    FieldLine,
    #[error("the response's Content-Length is not one decimal number")]
    ContentLength,
    #[error("the response's framing is ambiguous")]
    AmbiguousFraming,
    #[error("the response uses a transfer coding that was not asked for")]
    TransferCoding,
    #[error("the response head is larger than the limit of {0} bytes (limits.head-bytes)")]
    HeadTooLarge(usize),
    #[error("the response has more than the limit of {0} fields (limits.fields)")]
    TooManyFields(usize),
}

impl BadResponse {
    /// The error type for Proxy-Status (RFC 9209 section 2.3).
    pub(crate) fn proxy_error(self) -> &'static str {
        match self {
            Self::HeadTooLarge(_) | Self::TooManyFields(_) => "http_response_header_section_size",
            Self::TransferCoding => "http_response_transfer_coding",
            _ => "http_protocol_error",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Response<'b> {
    /// All the bytes that the head took from the input, its blank line included.
    pub(crate) head: &'b [u8],
    pub(crate) version: Version,
    /// From 100 to 999.
    pub(crate) status: u16,
    pub(crate) fields: Fields<'b>,
}

impl<'b> Response<'b> {
    /// Parses the head at the start of `input`. `None` asks for more input.
    pub(crate) fn parse(input: &'b [u8], limits: HeadLimits) -> Result<Option<Self>, BadResponse> {
        super::with_field_slots(input, limits, BadResponse::TooManyFields(limits.fields), |slots| {
            Self::parse_into(input, limits, slots)
        })
    }

    fn parse_into(
        input: &'b [u8],
        limits: HeadLimits,
        slots: &mut [MaybeUninit<httparse::Header<'b>>],
    ) -> Result<Option<Self>, BadResponse> {
        let allowed = &input[..input.len().min(limits.head_bytes)];
        let mut parsed = httparse::Response::new(&mut []);
        let outcome = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .parse_response_with_uninit_headers(&mut parsed, allowed, slots);
        let head = match outcome {
            Ok(httparse::Status::Complete(length)) => &input[..length],
            Ok(httparse::Status::Partial) if input.len() < limits.head_bytes => return Ok(None),
            Ok(httparse::Status::Partial) => return Err(BadResponse::HeadTooLarge(limits.head_bytes)),
            Err(httparse::Error::TooManyHeaders) => return Err(BadResponse::TooManyFields(limits.fields)),
            Err(httparse::Error::HeaderName | httparse::Error::HeaderValue) => {
                return Err(BadResponse::FieldLine);
            }
            Err(_) => return Err(BadResponse::StatusLine),
        };
        let known = parsed.headers.iter().filter_map(|field| Name::of(field.name.as_bytes()));
        let present = known.fold(Names::NONE, Names::with);
        Ok(Some(Self {
            head,
            version: Version::from_minor(parsed.version),
            status: parsed.code.filter(|&code| code >= 100).ok_or(BadResponse::StatusLine)?,
            fields: Fields::of_head(head, parsed.headers.first().map(|field| field.name), present),
        }))
    }

    /// Parses a copy of [`Response::head`], or a head that the proxy wrote itself.
    pub(crate) fn reparse(head: &'b [u8]) -> Option<Self> {
        Self::parse(head, HeadLimits::NONE).ok().flatten()
    }

    /// Another response follows this one. `101 Switching Protocols` is final.
    pub(crate) fn is_interim(&self) -> bool {
        self.status < 200 && self.status != 101
    }

    /// The sender would take another request, if the body's framing lets it.
    pub(crate) fn keep_alive(&self) -> bool {
        self.fields.keep_alive(self.version)
    }

    /// The announced length, also where no body follows. Repeats of one number count as that number.
    pub(crate) fn content_length(&self) -> Result<Option<u64>, BadResponse> {
        let values = self.fields.all(Name::ContentLength).flat_map(|value| value.split(|&byte| byte == b','));
        values.map(<[u8]>::trim_ascii).try_fold(None, |earlier, value| match syntax::byte_count(value) {
            Some(length) if earlier.is_none_or(|earlier| earlier == length) => Ok(Some(length)),
            _ => Err(BadResponse::ContentLength),
        })
    }

    /// How the body ends, given the method of the request.
    pub(crate) fn framing(&self, method: Method) -> Result<Framing, BadResponse> {
        let tunnel = method == Method::Connect && self.status < 300;
        if tunnel || method == Method::Head || matches!(self.status, ..200 | 204 | 304) {
            return Ok(Framing::None);
        }
        if !self.fields.has(Name::TransferEncoding) {
            return Ok(self.content_length()?.map_or(Framing::UntilClose, Framing::Length));
        }
        if self.version == Version::Http10 || self.fields.has(Name::ContentLength) {
            return Err(BadResponse::AmbiguousFraming);
        }
        // The field is not passed on, so a body in a real coding would reach clients as wrong bytes.
        const COMPRESSIONS: [&str; 7] = ["br", "compress", "deflate", "gzip", "x-compress", "x-gzip", "zstd"];
        let compresses =
            |coding: &[u8]| COMPRESSIONS.iter().any(|name| coding.eq_ignore_ascii_case(name.as_bytes()));
        let mut codings = self.fields.list(Name::TransferEncoding);
        match (codings.next(), codings.next()) {
            (Some(only), None) if only.eq_ignore_ascii_case(b"chunked") => Ok(Framing::Chunked),
            (Some(only), None) if syntax::is_token(only) && !compresses(only) => Ok(Framing::UntilClose),
            _ => Err(BadResponse::TransferCoding),
        }
    }
}
