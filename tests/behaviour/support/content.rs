//! Bodies of any size that take no memory, and in which a misplaced byte shows.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

/// Prime, so that no chunk of a generated body equals another.
const PATTERN_BYTES: u64 = 262_139;

static PATTERN: LazyLock<Arc<[u8]>> = LazyLock::new(|| {
    let mut pattern = vec![0; PATTERN_BYTES as usize];
    fastrand::Rng::with_seed(1).fill(&mut pattern);
    pattern.into()
});

/// A stretch of an endlessly repeated pattern. Text and byte strings convert into one.
#[derive(Clone)]
pub(crate) struct Content {
    pattern: Arc<[u8]>,
    start: u64,
    length: u64,
}

impl Content {
    /// Random-looking bytes. Different seeds give different bytes at every place.
    pub(crate) fn generated(seed: u64, length: u64) -> Self {
        Self { pattern: PATTERN.clone(), start: seed % PATTERN_BYTES * 7919, length }
    }

    pub(crate) fn len(&self) -> u64 {
        self.length
    }

    pub(crate) fn slice(&self, range: Range<u64>) -> Self {
        assert!(range.start <= range.end && range.end <= self.length, "{range:?} of {} bytes", self.length);
        Self {
            pattern: self.pattern.clone(),
            start: self.start + range.start,
            length: range.end - range.start,
        }
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let (mut at, end) = (self.start, self.start + self.length);
        std::iter::from_fn(move || {
            let rest = &self.pattern[at.checked_rem(self.pattern.len() as u64)? as usize..];
            let piece = &rest[..(end - at).min(rest.len() as u64) as usize];
            at += piece.len() as u64;
            (!piece.is_empty()).then_some(piece)
        })
    }

    pub(crate) fn to_vec(&self) -> Vec<u8> {
        self.pieces().collect::<Vec<_>>().concat()
    }

    /// Fails unless `bytes` are this content's, from `offset` on.
    #[track_caller]
    pub(crate) fn assert_at(&self, offset: u64, bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        assert!(end <= self.length, "the body has {end} bytes or more, and should have {}", self.length);
        let expected = self.slice(offset..end).to_vec();
        if expected != bytes {
            let at = expected.iter().zip(bytes).position(|(expected, got)| expected != got).unwrap();
            let excerpt = |bytes: &[u8]| bytes[at..bytes.len().min(at + 40)].escape_ascii().to_string();
            panic!(
                "wrong byte at {}: got {:?}, not {:?}",
                offset + at as u64,
                excerpt(bytes),
                excerpt(&expected)
            );
        }
    }
}

impl<T: AsRef<[u8]>> From<T> for Content {
    fn from(bytes: T) -> Self {
        Self { pattern: bytes.as_ref().into(), start: 0, length: bytes.as_ref().len() as u64 }
    }
}
