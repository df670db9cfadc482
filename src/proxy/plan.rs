//! Which bytes to ask the origin for when nothing of an object is cached.

use crate::http::range::{ContentRange, Ranges, Wanted};
use crate::http::{Framing, Name};
use crate::upstream::Head;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Plan {
    /// No Range.
    Whole,
    /// The client's first range, widened to whole chunks.
    Widened(Wanted),
    /// The client's own Range, whose 206 is passed on and not stored.
    AsAsked,
}

impl Plan {
    /// With the chunk size for the object. One first met through a small range gets small chunks,
    /// so that scattered ranges pull little more than they ask for.
    pub(super) fn first(ranges: &Ranges, small_bytes: u32, large_bytes: u32) -> (Self, u32) {
        let Some(&wanted) = ranges.wanted().first() else { return (Self::Whole, large_bytes) };
        let length = match wanted {
            Wanted::From { start, end } => end.map_or(u64::MAX, |end| end.saturating_sub(start)),
            Wanted::Suffix { length } => length,
        };
        let chunk_bytes = if length <= 4 * u64::from(large_bytes) { small_bytes } else { large_bytes };
        let chunk = u64::from(chunk_bytes);
        let plan = match wanted {
            Wanted::From { start, end } => {
                let end = end.and_then(|end| end.checked_next_multiple_of(chunk));
                Self::Widened(Wanted::From { start: start - start % chunk, end })
            }
            // Where its first chunk starts depends on the length, but it is less than a chunk before.
            Wanted::Suffix { length } => {
                Self::Widened(Wanted::Suffix { length: length.saturating_add(chunk) })
            }
        };
        (plan, chunk_bytes)
    }

    /// What to try after a 416. Some origins refuse a range that passes the object's end.
    pub(super) fn after_refusal(wanted: Wanted, head: &Head) -> Self {
        let narrower = match (content_range(head), wanted) {
            (Some(ContentRange::Unsatisfied { total_bytes }), _) => wanted
                .within(total_bytes)
                .map(|range| Wanted::From { start: range.start, end: Some(range.end) }),
            (_, Wanted::From { start, .. }) => Some(Wanted::From { start, end: None }),
            (_, Wanted::Suffix { .. }) => None,
        };
        narrower.filter(|narrower| *narrower != wanted).map_or(Self::AsAsked, Self::Widened)
    }
}

fn content_range(head: &Head) -> Option<ContentRange> {
    ContentRange::parse(head.fields().single(Name::ContentRange)?)
}

/// Which bytes of an object a response carries.
#[derive(Clone, Copy, Debug)]
pub(super) struct Extent {
    pub(super) start: u64,
    /// `u64::MAX` for a body of no announced length.
    pub(super) end: u64,
    pub(super) total_bytes: Option<u64>,
}

impl Extent {
    /// `None` for a 206 that does not say, or contradicts itself.
    pub(super) fn of(head: &Head) -> Option<Self> {
        let length = match head.framing {
            Framing::None => Some(0),
            Framing::Length(length) => Some(length),
            Framing::Chunked | Framing::UntilClose => None,
        };
        if head.status != 206 {
            return Some(Self { start: 0, end: length.unwrap_or(u64::MAX), total_bytes: length });
        }
        let ContentRange::Part { range, total_bytes } = content_range(head)? else { return None };
        let consistent = length.is_none_or(|length| length == range.end - range.start);
        consistent.then_some(Self { start: range.start, end: range.end, total_bytes })
    }

    pub(super) fn covers(&self, bytes: &std::ops::Range<u64>) -> bool {
        self.start <= bytes.start && bytes.end <= self.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(range: &str) -> (Plan, u32) {
        Plan::first(&Ranges::parse(range.as_bytes(), 8).unwrap(), 100, 1000)
    }

    #[test]
    fn a_range_is_widened_to_chunks_of_a_size_that_suits_it() {
        assert_eq!(plan("bytes=250-260"), (Plan::Widened(Wanted::From { start: 200, end: Some(300) }), 100));
        assert_eq!(plan("bytes=1500-"), (Plan::Widened(Wanted::From { start: 1000, end: None }), 1000));
        assert_eq!(plan("bytes=-5"), (Plan::Widened(Wanted::Suffix { length: 105 }), 100));
    }
}
