//! HTTP/1.1 syntax (RFC 9110 and 9112): heads, framing, ranges and the fields a proxy adds.
//!
//! Nothing here does I/O or reads a clock. Parsers borrow from their input, and writers append to a
//! `Vec<u8>`. Whatever is passed on is written afresh from parsed fields, never copied as it arrived.

mod body;
pub(crate) mod chunked;
pub(crate) mod date;
mod fields;
mod name;
pub(crate) mod range;
pub(crate) mod report;
mod request;
mod response;
pub(crate) mod syntax;
pub(crate) mod url;
pub(crate) mod write;

#[cfg(test)]
mod laws;
#[cfg(test)]
pub(crate) mod tests;

use std::mem::MaybeUninit;

pub(crate) use body::{BadBody, BodyDecoder, Decoded, Framing};
pub(crate) use fields::{Fields, OwnedFields};
pub(crate) use name::{Name, Names};
pub(crate) use request::{BadRequest, Form, Method, Request};
pub(crate) use response::{BadResponse, Response};
pub(crate) use url::{Authority, Scheme, Url};

/// The protocol version of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    Http10,
    Http11,
}

impl Version {
    fn from_minor(minor: Option<u8>) -> Self {
        if minor == Some(0) { Self::Http10 } else { Self::Http11 }
    }

    /// `1.0` or `1.1`.
    pub(crate) fn number(self) -> &'static str {
        match self {
            Self::Http10 => "1.0",
            Self::Http11 => "1.1",
        }
    }
}

/// How large a head may be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HeadLimits {
    pub(crate) head_bytes: usize,
    pub(crate) fields: usize,
}

impl HeadLimits {
    /// For reading again a head that has passed the real limits.
    pub(crate) const NONE: Self = Self { head_bytes: usize::MAX, fields: usize::MAX };
}

/// Heads with up to this many fields are parsed without allocating.
const USUAL_FIELDS: usize = 64;

/// Runs `parse` with room for the usual number of fields, and again with more if it fails with `too_many`.
#[inline]
fn with_field_slots<'b, T, E: PartialEq>(
    input: &'b [u8],
    limits: HeadLimits,
    too_many: E,
    parse: impl Fn(&mut [MaybeUninit<httparse::Header<'b>>]) -> Result<T, E>,
) -> Result<T, E> {
    match parse(&mut [const { MaybeUninit::uninit() }; USUAL_FIELDS][..limits.fields.min(USUAL_FIELDS)]) {
        Err(error) if error == too_many && limits.fields > USUAL_FIELDS => {
            let lines = memchr::memchr_iter(b'\n', input).take(limits.fields).count();
            parse(&mut vec![MaybeUninit::uninit(); lines])
        }
        parsed => parsed,
    }
}
