//! The lines of a trace that were left out, and why.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Skip {
    Blank,
    Title,
    Malformed,
    TooLong,
    Size,
    Latency,
    Method,
    Status,
    Aborted,
    Uncacheable,
    UnknownRange,
    UnknownQuery,
}

impl Skip {
    fn explanation(self) -> &'static str {
        match self {
            Self::Blank => "blank",
            Self::Title => "a title, a comment or a repeated header",
            Self::Malformed => "not in the format of the rest of the file",
            Self::TooLong => "longer than 128 KiB",
            Self::Size => "the size is not a number of bytes up to 1 PiB",
            Self::Latency => "the latency is not a number from 0 up",
            Self::Method => "not a GET",
            Self::Status => "the status is not 200, 203 or 206, so no object was sent",
            Self::Aborted => "the transfer was cut, so the object's size is unknown",
            Self::Uncacheable => "the cache that wrote the log was not allowed to store it",
            Self::UnknownRange => "a partial response, and the log does not say which range",
            Self::UnknownQuery => "the log leaves out the URL's query, so the object is unknown",
        }
    }
}

#[derive(Debug)]
struct Tally {
    lines: u64,
    first_path: PathBuf,
    first_line: u64,
}

/// Displays as nothing, or as a new line for the total and one for each reason.
#[derive(Debug, Default)]
pub(crate) struct Skipped(BTreeMap<Skip, Tally>);

impl Skipped {
    pub(super) fn add(&mut self, reason: Skip, path: &Path, line: u64) {
        self.0
            .entry(reason)
            .or_insert_with(|| Tally { lines: 0, first_path: path.into(), first_line: line })
            .lines += 1;
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.values().map(|tally| tally.lines).sum() {
            0 => {}
            1 => write!(out, "\nskipped 1 line:")?,
            lines => write!(out, "\nskipped {lines} lines:")?,
        }
        self.0.iter().try_for_each(|(reason, Tally { lines, first_path, first_line })| {
            write!(
                out,
                "\n{lines:>8}  {} (first at {}:{first_line})",
                reason.explanation(),
                first_path.display()
            )
        })
    }
}
