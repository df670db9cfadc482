//! Finds the payload and the end of a body in a stream of input, whatever its framing, without copying.

use std::ops::Range;

use super::{Fields, chunked};

/// How the end of a body is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// There is no body.
    None,
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadBody {
    #[error("a chunk's size line is malformed")]
    ChunkSize,
    #[error("a chunk does not end with CRLF where its size says")]
    ChunkEnd,
    #[error("a chunk's size line is longer than the limit of {} bytes", chunked::SIZE_LINE_LIMIT_BYTES)]
    ChunkLineTooLong,
    #[error("a trailer field is malformed")]
    Trailer,
    #[error("the trailers are larger than the limit of {} bytes", chunked::TRAILERS_LIMIT_BYTES)]
    TrailersTooLarge,
    #[error("the connection closed before the end of the body")]
    Cut,
}

/// One step through the input: drop `consumed` bytes, of which `payload` (perhaps empty) is content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Decoded {
    pub(crate) consumed: usize,
    pub(crate) payload: Range<usize>,
}

#[derive(Debug)]
pub(crate) enum BodyDecoder {
    Counted { remaining_bytes: u64 },
    Chunked(chunked::Decoder),
    UntilClose { closed: bool },
}

impl BodyDecoder {
    pub(crate) fn new(framing: Framing) -> Self {
        match framing {
            Framing::None => Self::Counted { remaining_bytes: 0 },
            Framing::Length(remaining_bytes) => Self::Counted { remaining_bytes },
            Framing::Chunked => Self::Chunked(chunked::Decoder::default()),
            Framing::UntilClose => Self::UntilClose { closed: false },
        }
    }

    /// Takes at least one byte unless `input` is empty or the body is done, and none past its end.
    pub(crate) fn decode(&mut self, input: &[u8]) -> Result<Decoded, BadBody> {
        let consumed = match self {
            Self::Chunked(decoder) => return decoder.decode(input),
            Self::Counted { remaining_bytes } => take(remaining_bytes, input.len()),
            Self::UntilClose { .. } => input.len(),
        };
        Ok(Decoded { consumed, payload: 0..consumed })
    }

    /// The peer closed in good order and all its input was decoded. A reset is never an end.
    pub(crate) fn close(&mut self) -> Result<(), BadBody> {
        if let Self::UntilClose { closed } = self {
            *closed = true;
        }
        if self.is_done() { Ok(()) } else { Err(BadBody::Cut) }
    }

    pub(crate) fn is_done(&self) -> bool {
        match self {
            Self::Counted { remaining_bytes } => *remaining_bytes == 0,
            Self::Chunked(decoder) => decoder.is_done(),
            Self::UntilClose { closed } => *closed,
        }
    }

    /// Empty until the body is done.
    pub(crate) fn trailers(&self) -> Fields<'_> {
        match self {
            Self::Chunked(decoder) => decoder.trailers(),
            _ => Fields::new(&[]),
        }
    }
}

/// Counts off as much of `remaining_bytes` as is available.
pub(super) fn take(remaining_bytes: &mut u64, available_bytes: usize) -> usize {
    let taken = (*remaining_bytes).min(available_bytes as u64);
    *remaining_bytes -= taken;
    taken as usize
}
