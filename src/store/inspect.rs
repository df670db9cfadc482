//! Looks at a device from outside a server, and changes nothing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use futures_util::{StreamExt, stream};
use indicatif::ProgressBar;
use serde::Serialize;
use tokio_uring::buf::BoundedBuf;

use super::device::Device;
use super::format::layout::back_superblock;
use super::format::record::{self, Header};
use super::format::segment::{LABEL_BYTES, Label, Listed, decode_trailer};
use super::format::superblock::{FORMAT, Superblock};
use super::format::{BLOCK_BYTES, Tenancy};
use super::medium::{Access, Error, Probe, Problem};
use super::segment::State;
use super::survey::{Survey, ban_list};
use super::{Kind, journal, listing};
use crate::config::StoreSettings;
use crate::index::UNIT_BYTES;
use crate::io;

const PIECE_BYTES: u32 = 1 << 20;
const PIECES_AT_ONCE: usize = 8;
const MAX_FINDINGS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Condition {
    Unused,
    InUse,
    StoppedCleanly,
    NotStoppedCleanly,
}

#[derive(Debug, Serialize)]
pub(crate) struct Info {
    pub(crate) path: String,
    pub(crate) format: u32,
    pub(crate) condition: Condition,
    /// In the store that it last ran with.
    pub(crate) devices: usize,
    pub(crate) size_bytes: u64,
    pub(crate) sector_bytes: u32,
    pub(crate) stripe_bytes: u32,
    pub(crate) segment_bytes: u32,
    pub(crate) segments: u32,
    pub(crate) free_segments: usize,
    pub(crate) objects: u64,
    pub(crate) records: u64,
    pub(crate) used_bytes: u64,
    pub(crate) tombstones: usize,
    pub(crate) bans: usize,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Verdict {
    pub(crate) path: String,
    pub(crate) sound_records: u64,
    pub(crate) damaged_records: u64,
    /// Superblocks, labels, summaries, journal and checkpoint.
    pub(crate) damaged_structures: u64,
    pub(crate) read_bytes: u64,
    /// The first few, in words.
    pub(crate) findings: Vec<String>,
}

/// The device, another handle on its file, and whether a server has it.
fn open(path: &Path, access: Access) -> Result<(Device, File, bool), Problem> {
    let probe = Probe::new(path, access)?;
    let superblock = probe.contents()?.ok_or(Problem::Empty)?.clone();
    let (file, is_locked) = (probe.file.try_clone()?, access == Access::Glance && probe.is_locked());
    Ok((
        Device::new(probe.into_unchanged_medium(superblock, &StoreSettings::default()), 0, 0),
        file,
        is_locked,
    ))
}

fn block_on<T>(future: impl Future<Output = T>) -> io::Result<T> {
    Ok(io::Runtime::new(io::Backend::Epoll)?.block_on(future))
}

fn record_segments(device: &Device) -> Vec<u32> {
    device.segments().filter(|(_, segment)| segment.holds_records()).map(|(number, _)| number).collect()
}

/// Reads labels, summaries and the journal. Beside a running server its counts are approximate.
pub(crate) fn info(path: &Path, progress: &ProgressBar) -> Result<Info, Error> {
    let (device, _, is_locked) = open(path, Access::Glance).map_err(|problem| problem.at(path))?;
    let (superblock, layout) = (device.superblock(), device.layout);
    let gather = async {
        let surveys = [Survey::take(&device, false).await];
        let (mut objects, mut records, mut used_bytes) = (0, 0, 0);
        let segments = record_segments(&device);
        progress.set_length(segments.len() as u64);
        for segment in progress.wrap_iter(segments.into_iter()) {
            let (listing, generation) =
                (listing::read(&device, segment).await, device.segment(segment).generation());
            for listed in listing.iter().flatten().filter(|listed| surveys[0].is_live(generation, listed)) {
                objects += u64::from(listed.kind == Kind::Object);
                records += 1;
                used_bytes += u64::from(listed.record_bytes);
            }
        }
        Info {
            path: path.display().to_string(),
            format: FORMAT,
            condition: match superblock.checkpoint {
                _ if is_locked => Condition::InUse,
                _ if superblock.is_unused() => Condition::Unused,
                Some(_) => Condition::StoppedCleanly,
                None => Condition::NotStoppedCleanly,
            },
            devices: superblock.roster.len().max(1),
            size_bytes: layout.size_bytes,
            sector_bytes: device.sector_bytes,
            stripe_bytes: layout.stripe_bytes,
            segment_bytes: layout.segment_bytes,
            segments: layout.segment_count,
            free_segments: device.segments_in(State::Free).count(),
            objects,
            records,
            used_bytes,
            tombstones: surveys[0].tombstones.len(),
            bans: ban_list(&surveys).len(),
        }
    };
    block_on(gather).map_err(|error| Problem::from(error).at(path))
}

/// Checks every byte that a start or a request would rely on.
pub(crate) fn verify(path: &Path, progress: &ProgressBar) -> Result<Verdict, Error> {
    let check = || {
        let (device, file, _) = open(path, Access::Read)?;
        let mut verdict = Verdict { path: path.display().to_string(), ..Default::default() };
        let survey = block_on(verdict.check_structures(&device))?;
        let segments = record_segments(&device);
        progress.set_length(segments.len() as u64 * u64::from(device.layout.segment_bytes));
        let check_segments = async |reader: Reader| {
            for segment in segments {
                let bytes = reader.read_segment(&device, segment, progress).await;
                verdict.check_segment(&device, segment, &bytes, &survey);
            }
        };
        match tokio_uring::Runtime::new(&tokio_uring::builder()) {
            Ok(runtime) => runtime.block_on(async {
                check_segments(Reader::Ring(tokio_uring::fs::File::from_std(file))).await
            }),
            Err(_) => block_on(check_segments(Reader::Plain(file)))?,
        }
        Ok(verdict)
    };
    check().map_err(|problem: Problem| problem.at(path))
}

impl Verdict {
    pub(crate) fn is_sound(&self) -> bool {
        self.damaged_records + self.damaged_structures == 0
    }

    fn note(&mut self, finding: String) {
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(finding);
        }
    }

    fn require(&mut self, is_sound: bool, finding: impl FnOnce() -> String) {
        if !is_sound {
            self.damaged_structures += 1;
            self.note(finding());
        }
    }

    async fn check_structures<'d>(&mut self, device: &'d Device) -> Survey<'d> {
        for position in [0, back_superblock(device.layout.size_bytes)] {
            let block = device.read(position, BLOCK_BYTES).await.unwrap_or_default();
            self.require(Superblock::decode(&block).is_some(), || {
                format!("the superblock at byte {position} is damaged")
            });
        }
        if device.superblock().checkpoint.is_some() {
            let checkpoint = Survey::take(device, true).await.checkpoint;
            let is_whole = async { checkpoint?.read_to_the_end().await }.await.is_some();
            self.require(is_whole, || "the checkpoint is damaged".into());
        }
        let survey = Survey::take(device, false).await;
        self.require(!survey.has_lost_journal, || "both copies of the journal are damaged".into());
        for segment in device.segments_in(State::Journal) {
            // After a crash the copies may differ by the last write.
            let is_whole = device.superblock().checkpoint.is_none()
                || !journal::read(device, segment).await.copies_differ;
            self.require(is_whole, || format!("one copy of the journal in segment {segment} is damaged"));
        }
        survey
    }

    fn check_segment(&mut self, device: &Device, segment: u32, bytes: &[u8], survey: &Survey<'_>) {
        self.read_bytes += bytes.len() as u64;
        let (tenancy, is_sealed) =
            (device.tenancy(segment), device.segment(segment).state() == State::Sealed);
        let summary = decode_trailer(bytes, tenancy, device.layout.segment_bytes);
        let must_have_summary = is_sealed || device.superblock().checkpoint.is_some();
        self.require(summary.is_some() || !must_have_summary, || {
            format!("the summary of segment {segment} is damaged")
        });
        let first_label = Label::at_end(&bytes[..LABEL_BYTES as usize], device.id);
        self.require(first_label.is_some(), || format!("the first label of segment {segment} is damaged"));

        for listed in summary.unwrap_or_else(|| headers_in(bytes, tenancy)) {
            let rest = &bytes[listed.offset as usize..];
            if !survey.is_live(tenancy.generation, &listed) {
                continue;
            } else if record::decode(rest, tenancy, listed.offset).is_some() {
                self.sound_records += 1;
                continue;
            }
            self.damaged_records += 1;
            self.note(format!(
                "the record at byte {} is damaged",
                device.layout.position(segment, listed.offset)
            ));
        }
    }
}

/// The records of a segment that has no summary, by their headers. If the last is unsound, a crash has
/// cut it off, which is no damage.
fn headers_in(bytes: &[u8], tenancy: Tenancy) -> Vec<Listed> {
    let header_at =
        |offset| Some(Listed::new(&Header::decode(&bytes[offset as usize..], tenancy, offset)?, offset));
    let mut listing: Vec<_> =
        (0..bytes.len() as u32).step_by(UNIT_BYTES as usize).filter_map(header_at).collect();
    listing.pop_if(|last| record::decode(&bytes[last.offset as usize..], tenancy, last.offset).is_none());
    listing
}

enum Reader {
    Ring(tokio_uring::fs::File),
    /// Where io_uring is forbidden.
    Plain(File),
}

impl Reader {
    /// What cannot be read comes out as zeros.
    async fn read_segment(&self, device: &Device, segment: u32, progress: &ProgressBar) -> Vec<u8> {
        let segment_bytes = device.layout.segment_bytes;
        let read = |offset| {
            self.read(
                device.layout.position(segment, offset),
                PIECE_BYTES.min(segment_bytes - offset) as usize,
            )
        };
        let mut pieces =
            stream::iter((0..segment_bytes).step_by(PIECE_BYTES as usize)).map(read).buffered(PIECES_AT_ONCE);
        let mut bytes = Vec::with_capacity(segment_bytes as usize);
        while let Some(piece) = pieces.next().await {
            bytes.extend_from_slice(&piece);
            progress.inc(piece.len() as u64);
        }
        bytes
    }

    async fn read(&self, position: u64, length: usize) -> tokio_uring::buf::Slice<Vec<u8>> {
        let buffer = vec![0; length + BLOCK_BYTES as usize];
        let start = buffer.as_ptr().align_offset(BLOCK_BYTES as usize);
        let mut aligned = buffer.slice(start..start + length);
        match self {
            Self::Ring(file) => file.read_exact_at(aligned, position).await.1,
            Self::Plain(file) => {
                let _ = file.read_exact_at(&mut aligned, position);
                aligned
            }
        }
    }
}
