//! The chunked transfer coding (RFC 9112 section 7.1).
//!
//! The decoder looks at each framing byte once and keeps its place, so it cannot matter how the input is
//! split. Only CRLF ends a line: leniency here is how requests are smuggled.

use super::body::take;
use super::{BadBody, Decoded, Fields, Name, Names, syntax, write};

pub(super) const SIZE_LINE_LIMIT_BYTES: usize = 4096;
pub(super) const TRAILERS_LIMIT_BYTES: usize = 64 * 1024;

/// Follows each chunk's payload.
pub(crate) const CHUNK_END: &[u8] = b"\r\n";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Expecting {
    #[default]
    FirstDigit,
    Digit,
    Semicolon,
    Extension,
    SizeLineFeed,
    Payload,
    PayloadReturn,
    PayloadLineFeed,
    TrailerOrEnd,
    TrailerName,
    TrailerValue,
    TrailerLineFeed,
    LastLineFeed,
    Nothing,
}

#[derive(Debug, Default)]
pub(crate) struct Decoder {
    expecting: Expecting,
    remaining_bytes: u64,
    size_line_bytes: usize,
    trailers: Vec<u8>,
}

impl Decoder {
    /// Reads framing up to the next run of payload, and that run.
    pub(super) fn decode(&mut self, input: &[u8]) -> Result<Decoded, BadBody> {
        let mut at = 0;
        while at < input.len() && !self.is_done() {
            if self.expecting == Expecting::Payload {
                let end = at + take(&mut self.remaining_bytes, input.len() - at);
                if self.remaining_bytes == 0 {
                    self.expecting = Expecting::PayloadReturn;
                    self.size_line_bytes = 0;
                }
                return Ok(Decoded { consumed: end, payload: at..end });
            }
            self.expecting = self.after(input[at])?;
            at += 1;
        }
        Ok(Decoded { consumed: at, payload: at..at })
    }

    pub(super) fn is_done(&self) -> bool {
        self.expecting == Expecting::Nothing
    }

    pub(super) fn trailers(&self) -> Fields<'_> {
        Fields::new(if self.is_done() { &self.trailers } else { &[] })
    }

    fn after(&mut self, byte: u8) -> Result<Expecting, BadBody> {
        use Expecting::*;
        match (self.expecting, byte) {
            (FirstDigit | Digit | Semicolon | Extension | SizeLineFeed, _) => self.after_size_line_byte(byte),
            (PayloadReturn, b'\r') => Ok(PayloadLineFeed),
            (PayloadLineFeed, b'\n') => Ok(FirstDigit),
            (PayloadReturn | PayloadLineFeed, _) => Err(BadBody::ChunkEnd),
            (TrailerOrEnd, b'\r') => Ok(LastLineFeed),
            (LastLineFeed, b'\n') => Ok(Nothing),
            _ => self.after_trailer_byte(byte),
        }
    }

    fn after_size_line_byte(&mut self, byte: u8) -> Result<Expecting, BadBody> {
        use Expecting::*;
        self.size_line_bytes += 1;
        if self.size_line_bytes > SIZE_LINE_LIMIT_BYTES {
            return Err(BadBody::ChunkLineTooLong);
        }
        if let (FirstDigit | Digit, Some(digit)) = (self.expecting, char::from(byte).to_digit(16)) {
            if self.remaining_bytes >= 1 << 59 {
                return Err(BadBody::ChunkSize);
            }
            self.remaining_bytes = self.remaining_bytes << 4 | u64::from(digit);
            return Ok(Digit);
        }
        match (self.expecting, byte) {
            // Some servers pad the size with spaces.
            (Digit | Semicolon, b' ' | b'\t') => Ok(Semicolon),
            (Digit | Semicolon, b';') => Ok(Extension),
            (Digit | Semicolon | Extension, b'\r') => Ok(SizeLineFeed),
            (Extension, _) if is_text(byte) => Ok(Extension),
            (SizeLineFeed, b'\n') if self.remaining_bytes == 0 => Ok(TrailerOrEnd),
            (SizeLineFeed, b'\n') => Ok(Payload),
            _ => Err(BadBody::ChunkSize),
        }
    }

    fn after_trailer_byte(&mut self, byte: u8) -> Result<Expecting, BadBody> {
        use Expecting::*;
        if self.trailers.len() >= TRAILERS_LIMIT_BYTES {
            return Err(BadBody::TrailersTooLarge);
        }
        self.trailers.push(byte);
        match (self.expecting, byte) {
            (TrailerOrEnd | TrailerName, _) if syntax::is_token_byte(byte) => Ok(TrailerName),
            (TrailerName, b':') => Ok(TrailerValue),
            (TrailerValue, b'\r') => Ok(TrailerLineFeed),
            (TrailerValue, _) if is_text(byte) => Ok(TrailerValue),
            (TrailerLineFeed, b'\n') => Ok(TrailerOrEnd),
            _ => Err(BadBody::Trailer),
        }
    }
}

fn is_text(byte: u8) -> bool {
    byte == b'\t' || !byte.is_ascii_control()
}

/// The line before a chunk's payload. An empty chunk would end the body, so write none.
pub(crate) fn write_size(out: &mut Vec<u8>, payload_bytes: usize) {
    debug_assert!(payload_bytes > 0);
    let digits = (usize::BITS - payload_bytes.leading_zeros()).div_ceil(4);
    out.extend((0..digits).rev().map(|place| b"0123456789abcdef"[payload_bytes >> (4 * place) & 0xf]));
    out.extend_from_slice(b"\r\n");
}

/// Ends a body. Trailers that could frame, route or authenticate a message are left out.
pub(crate) fn write_end(out: &mut Vec<u8>, trailers: Fields<'_>) {
    const HEAD_ONLY: Names = Names::of(&[
        Name::Authorization,
        Name::CacheControl,
        Name::ContentEncoding,
        Name::ContentRange,
        Name::ContentType,
        Name::Cookie,
        Name::Host,
        Name::SetCookie,
        Name::Trailer,
    ]);
    out.extend_from_slice(b"0\r\n");
    write::end_to_end(out, trailers, HEAD_ONLY);
    out.extend_from_slice(b"\r\n");
}
