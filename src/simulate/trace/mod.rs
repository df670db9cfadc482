//! Request traces in memory, and reading them from logs and CSV files.
//!
//! An object is one URL (or one range of it) at one size. Objects are numbered in order of first request,
//! so the same requests give the same trace in every format.

mod builder;
mod combined;
mod fields;
mod json;
mod lines;
mod skipped;
mod squid;
mod table;

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use builder::{Builder, Record};
use skipped::Skip;
pub(crate) use skipped::Skipped;

use super::progress;

/// How many lines of titles and notes may come before the first that shows the format.
const PREAMBLE_LINES: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Request {
    pub(crate) object: u32,
    /// What a fetch from the origin takes. 0 in a trace without latency.
    pub(crate) latency_us: u32,
    pub(crate) size_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct TraceObject {
    /// The same for every size that one URL has had, and numbered from 0.
    pub(crate) url: u32,
    pub(crate) size_bytes: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Trace {
    pub(crate) requests: Vec<Request>,
    pub(crate) objects: Vec<TraceObject>,
    /// When each request was made. It never goes back. Empty in a trace without times.
    pub(crate) times_ms: Vec<u64>,
    /// For each request, when its object last changed; 0 if unknown. Empty in a trace without that column.
    pub(crate) modified_ms: Vec<u64>,
    pub(crate) has_latency: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}: cannot be read: {1}; check the path and its permissions")]
    Open(PathBuf, io::Error),
    #[error("{0}: cannot be read after line {1}: {2}; the file is damaged or cut short, so get it again")]
    Read(PathBuf, u64, io::Error),
    #[error("{0}: is {1}; unpack it, or compress it with gzip or zstd")]
    Packed(PathBuf, &'static str),
    #[error(
        "{0}: is in no known format; give a Squid, combined, LanCache or JSON access log, or CSV with a \
         header such as time,key,size,latency_ms"
    )]
    Format(PathBuf),
    #[error("{0}:{1}: the header has no {2} column; name the columns like time,key,size,latency_ms")]
    Column(PathBuf, u64, &'static str),
    #[error("the trace has no request that a cache could serve; give a trace of successful GETs{0}")]
    Empty(Skipped),
    #[error("the trace has more than 4 billion objects or 8 EiB of traffic; give a part of it")]
    TooLarge,
}

impl Trace {
    /// Reads files one after the other, `-` for standard input. Each may be in its own format.
    pub(crate) fn read(paths: &[PathBuf]) -> Result<(Self, Skipped), Error> {
        let (mut builder, mut skipped) = (Builder::default(), Skipped::default());
        for path in paths {
            read_file(path, &mut builder, &mut skipped)?;
        }
        let trace = builder.finish();
        if trace.requests.is_empty() { Err(Error::Empty(skipped)) } else { Ok((trace, skipped)) }
    }

    pub(crate) fn distinct_bytes(&self) -> u64 {
        self.objects.iter().map(|object| object.size_bytes).sum()
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (requests, objects) = (self.requests.len(), self.objects.len());
        let distinct = bytesize::ByteSize(self.distinct_bytes());
        write!(out, "{requests} requests for {objects} objects, {distinct} of distinct bytes")
    }
}

enum Format {
    Squid,
    Combined,
    Json,
    Table(Box<table::Columns>),
}

impl Format {
    fn of_log_line(line: &str) -> Option<Self> {
        let fits = |format: &mut Self| !matches!(format.parse(line), Err(Skip::Malformed | Skip::Size));
        [Self::Squid, Self::Combined, Self::Json]
            .into_iter()
            .find_map(|mut format| fits(&mut format).then_some(format))
    }

    fn parse<'line>(&'line mut self, line: &'line str) -> Result<Record<'line>, Skip> {
        match self {
            Self::Squid => squid::parse(line),
            Self::Combined => combined::parse(line),
            Self::Json => json::parse(line),
            Self::Table(columns) => columns.parse(line),
        }
    }
}

fn read_file(path: &Path, builder: &mut Builder, skipped: &mut Skipped) -> Result<(), Error> {
    let bar = progress::bar("reading", path.metadata().map_or(0, |metadata| metadata.len()));
    let mut lines = lines::Lines::open(path, &bar)?;
    let mut format = None;
    let mut preamble_lines = 0;
    let mut unknown = Error::Format(path.into());
    while let Some((number, line)) =
        lines.next().map_err(|(number, cause)| Error::Read(path.into(), number, cause))?
    {
        let Some(line) = line else {
            skipped.add(Skip::TooLong, path, number);
            continue;
        };
        if format.is_none() {
            format = Format::of_log_line(line);
        }
        let Some(format) = &mut format else {
            match table::Columns::from_header(line) {
                Ok(columns) => format = Some(Format::Table(Box::new(columns))),
                Err(missing) => {
                    unknown = missing.map_or(unknown, |column| Error::Column(path.into(), number, column));
                    skipped.add(Skip::Title, path, number);
                    preamble_lines += 1;
                }
            }
            if preamble_lines > PREAMBLE_LINES {
                break;
            }
            continue;
        };
        match format.parse(line) {
            Ok(record) => builder.add(&record)?,
            Err(Skip::Blank) => {}
            Err(reason) => skipped.add(reason, path, number),
        }
    }
    // An empty file is a log that was rotated before anything was written to it.
    if format.is_none() && preamble_lines > 0 { Err(unknown) } else { Ok(()) }
}
