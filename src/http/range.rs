//! Byte ranges (RFC 9110 section 14): Range, Content-Range and multipart/byteranges.
//!
//! On the wire a range names its last byte. Here it is a half-open `Range<u64>`, and never empty.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Method, Name, Request, syntax, write};

/// One range as the client asked for it, before the object's length is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    /// `end` is exclusive, and `None` means the end of the object.
    From {
        start: u64,
        end: Option<u64>,
    },
    Suffix {
        length: u64,
    },
}

impl Wanted {
    fn parse(text: &[u8]) -> Option<Self> {
        match syntax::split_once(text, b'-')? {
            (b"", length) => Some(Self::Suffix { length: syntax::decimal(length)? }),
            (first, b"") => Some(Self::From { start: syntax::decimal(first)?, end: None }),
            (first, last) => {
                let (start, last) = (syntax::decimal(first)?, syntax::decimal(last)?);
                (start <= last).then_some(Self::From { start, end: last.checked_add(1) })
            }
        }
    }

    /// The bytes that this names in an object of `total_bytes`, if any.
    pub(crate) fn within(self, total_bytes: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::From { start, end } => start..end.unwrap_or(u64::MAX).min(total_bytes),
            Self::Suffix { length } => total_bytes.saturating_sub(length)..total_bytes,
        };
        (!range.is_empty()).then_some(range)
    }

    /// Writes a whole `Range` line that asks for this.
    pub(crate) fn write_field(self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"Range: bytes=");
        let after_dash = match self {
            Self::From { start, end } => {
                write::decimal(out, start);
                end.map(|end| end.saturating_sub(1))
            }
            Self::Suffix { length } => Some(length),
        };
        out.push(b'-');
        if let Some(number) = after_dash {
            write::decimal(out, number);
        }
        out.extend_from_slice(b"\r\n");
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the request has more than the limit of {0} ranges (limits.ranges)")]
pub(crate) struct TooManyRanges(usize);

/// The ranges of a request, in its order. None at all means the whole object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ranges(SmallVec<[Wanted; 1]>);

pub(crate) type Parts = SmallVec<[Range<u64>; 1]>;

/// What to send of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    /// 200.
    Whole,
    /// 206, as multipart/byteranges if there are several. Together they are no longer than the object.
    Parts(Parts),
    /// 416.
    Unsatisfiable,
}

impl Ranges {
    /// A Range field that is malformed, in another unit or not on a GET is ignored.
    pub(crate) fn of(request: &Request<'_>, limit: usize) -> Result<Self, TooManyRanges> {
        match request.fields.single(Name::Range) {
            Some(value) if request.method == Method::Get => Self::parse(value, limit),
            _ => Ok(Self::default()),
        }
    }

    pub(crate) fn parse(value: &[u8], limit: usize) -> Result<Self, TooManyRanges> {
        let members = syntax::list(syntax::strip_prefix_ignoring_case(value, "bytes=").unwrap_or_default());
        match members.take(limit.saturating_add(1)).map(Wanted::parse).collect::<Option<SmallVec<_>>>() {
            Some(wanted) if wanted.len() > limit => Err(TooManyRanges(limit)),
            wanted => Ok(Self(wanted.unwrap_or_default())),
        }
    }

    pub(crate) fn wanted(&self) -> &[Wanted] {
        &self.0
    }

    pub(crate) fn select(&self, total_bytes: u64) -> Selection {
        let parts: Parts = self.0.iter().filter_map(|wanted| wanted.within(total_bytes)).collect();
        let sum_bytes = parts.iter().fold(0_u64, |sum, part| sum.saturating_add(part.end - part.start));
        // A suffix of an empty object is satisfiable, but Content-Range cannot express it.
        let has_suffix = || self.0.iter().any(|wanted| matches!(wanted, Wanted::Suffix { length: 1.. }));
        match parts.len() {
            0 if self.0.is_empty() || has_suffix() => Selection::Whole,
            0 => Selection::Unsatisfiable,
            _ if sum_bytes > total_bytes => Selection::Parts(coalesced(parts)),
            _ => Selection::Parts(parts),
        }
    }
}

/// Joins overlapping parts, so that a short request cannot ask for the object many times over.
fn coalesced(mut parts: Parts) -> Parts {
    parts.sort_unstable_by_key(|part| part.start);
    parts.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    parts
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ContentRange {
    /// With 206. The range lies within the total, where that is known.
    Part { range: Range<u64>, total_bytes: Option<u64> },
    /// With 416.
    Unsatisfied { total_bytes: u64 },
}

impl ContentRange {
    pub(crate) fn parse(value: &[u8]) -> Option<Self> {
        let (range, total) = syntax::split_once(syntax::strip_prefix_ignoring_case(value, "bytes ")?, b'/')?;
        if range == b"*" {
            return Some(Self::Unsatisfied { total_bytes: syntax::byte_count(total)? });
        }
        let (first, last) = syntax::split_once(range, b'-')?;
        let range = syntax::byte_count(first)?..syntax::byte_count(last)? + 1;
        let total_bytes = if total == b"*" { None } else { Some(syntax::byte_count(total)?) };
        let valid = !range.is_empty() && total_bytes.is_none_or(|total_bytes| range.end <= total_bytes);
        valid.then_some(Self::Part { range, total_bytes })
    }

    /// Writes a whole `Content-Range` line.
    pub(crate) fn write_field(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"Content-Range: bytes ");
        let total_bytes = match self {
            Self::Part { range, total_bytes } => {
                write::decimal(out, range.start);
                out.push(b'-');
                write::decimal(out, range.end.saturating_sub(1));
                *total_bytes
            }
            Self::Unsatisfied { total_bytes } => {
                out.push(b'*');
                Some(*total_bytes)
            }
        };
        out.push(b'/');
        match total_bytes {
            Some(total_bytes) => write::decimal(out, total_bytes),
            None => out.push(b'*'),
        }
        out.extend_from_slice(b"\r\n");
    }
}

/// The framing of a multipart/byteranges body: a head before each part's bytes, then the end.
#[derive(Debug)]
pub(crate) struct Multipart<'b> {
    boundary: String,
    content_type: Option<&'b [u8]>,
    total_bytes: u64,
}

impl<'b> Multipart<'b> {
    /// `random` makes the boundary. `content_type` is the object's own, which moves into the parts.
    pub(crate) fn new(random: u128, content_type: Option<&'b [u8]>, total_bytes: u64) -> Self {
        Self { boundary: format!("{random:032x}"), content_type, total_bytes }
    }

    /// The Content-Type and Content-Length lines of the response.
    pub(crate) fn write_fields(&self, out: &mut Vec<u8>, parts: &[Range<u64>]) {
        let mut framing = Vec::new();
        parts.iter().for_each(|part| self.write_part_head(&mut framing, part));
        self.write_end(&mut framing);
        let payload_bytes: u64 = parts.iter().map(|part| part.end - part.start).sum();
        write::field(out, Name::ContentType, format!("multipart/byteranges; boundary={}", self.boundary));
        write::number_field(out, Name::ContentLength, payload_bytes + framing.len() as u64);
    }

    pub(crate) fn write_part_head(&self, out: &mut Vec<u8>, part: &Range<u64>) {
        self.write_boundary(out, b"\r\n");
        if let Some(content_type) = self.content_type {
            write::field(out, Name::ContentType, content_type);
        }
        ContentRange::Part { range: part.clone(), total_bytes: Some(self.total_bytes) }.write_field(out);
        out.extend_from_slice(b"\r\n");
    }

    pub(crate) fn write_end(&self, out: &mut Vec<u8>) {
        self.write_boundary(out, b"--\r\n");
    }

    fn write_boundary(&self, out: &mut Vec<u8>, ending: &[u8]) {
        out.extend_from_slice(b"\r\n--");
        out.extend_from_slice(self.boundary.as_bytes());
        out.extend_from_slice(ending);
    }
}
