//! What HLS and DASH have in common: rows of segments that a player takes in order.

use crate::http::url;

/// The memory for the segments of one playlist. Those that do not fit are not fetched ahead.
const PLAYLIST_BYTES: usize = 8 << 20;
/// What a segment takes in its track and in the planner's index, besides its URL.
const SEGMENT_BYTES: usize = 80;

#[derive(Debug, Default)]
pub(super) struct Track {
    pub(super) initialization: Option<Segment>,
    pub(super) segments: Vec<Segment>,
    /// Players join near its end.
    pub(super) is_live: bool,
    /// A player that loads the playlist has no other track to choose in its place.
    pub(super) is_certain: bool,
}

#[derive(Debug)]
pub(super) struct Segment {
    pub(super) url: String,
    /// Asking for it before this time would get an error, which the cache might then keep.
    pub(super) available_ms: u64,
}

/// What one playlist has used of its memory. A reference that is of no use costs as much as any other.
#[derive(Default)]
pub(super) struct Budget {
    used_bytes: usize,
}

impl Segment {
    pub(super) fn memory_bytes(&self) -> usize {
        SEGMENT_BYTES + self.url.len()
    }
}

impl Budget {
    pub(super) const MAX_URL_BYTES: usize = 4096;

    pub(super) fn segment(&mut self, base: &str, reference: &str, available_ms: u64) -> Option<Segment> {
        self.used_bytes += SEGMENT_BYTES + base.len() + reference.len();
        let url = (self.used_bytes <= PLAYLIST_BYTES)
            .then(|| url::resolve(base.as_bytes(), reference.as_bytes()))??;
        (url.len() <= Self::MAX_URL_BYTES).then_some(Segment { url, available_ms })
    }
}

impl Track {
    pub(super) fn all(&self) -> impl Iterator<Item = &Segment> {
        self.initialization.iter().chain(&self.segments)
    }

    #[cfg(test)]
    pub(super) fn urls(&self) -> Vec<&str> {
        self.all().map(|segment| segment.url.trim_start_matches("http://tv.example/")).collect()
    }
}
