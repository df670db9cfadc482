//! Opens a file or block device: locks it, finds out what it holds, and gives a file its size.
//!
//! Nothing is written to a medium unless it is a store of this format, holds only zeros, or is being
//! formatted by force.

use std::fs::{self, File, OpenOptions};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, OFlags, fallocate, fcntl_setfl};
use rustix::io::Errno;

use super::format::BLOCK_BYTES;
use super::format::layout::{FRONT_BYTES, Layout, MIN_SEGMENTS, back_superblock};
use super::format::superblock::{FORMAT, Found, MAGIC, Superblock};
use super::geometry;
use crate::config::{MAX_STORE_BYTES, MIN_STORE_BYTES, StoreSettings};
use crate::io;

const DEFAULT_BYTES: u64 = 1 << 30;
/// The kernel may hold the lock of a killed process until its last write is done.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
/// A larger medium counts as empty if this many mebibytes, spread from end to end, are zeros.
const EMPTINESS_SAMPLES: u64 = 256;

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub(crate) struct Error {
    pub(super) path: PathBuf,
    pub(super) problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error(
        "it holds something that is not a millpond store, and was left as it is; name another path, or erase it with `millpond store format --force`"
    )]
    Foreign,
    #[error(
        "both of its superblocks are damaged, and it was left as it is; start it afresh with `millpond store format --force`"
    )]
    Ruined,
    #[error(
        "it is a store of format {0}, and this version knows only format {FORMAT}; use a later millpond, or erase it with `millpond store format --force`"
    )]
    LaterFormat(u32),
    #[error("it already holds a store; add --force to erase every object in it")]
    AlreadyFormatted,
    #[error("it holds no store; make one with `millpond store format` or `millpond serve --store`")]
    Empty,
    #[error("it is locked: another process has it in use; stop that process, or name another store")]
    Locked,
    #[error("it is mounted or in use by another process; free it, or name another device")]
    Busy,
    #[error("it is named twice; name each device once")]
    NamedTwice,
    #[error("it is neither a regular file nor a block device; name a file, such as {}", .0.display())]
    WrongKind(PathBuf),
    #[error("it has only {}; a store needs 16 MiB", ByteSize(*.0))]
    TooSmall(u64),
    #[error("with it the store would pass 256 TiB; use fewer or smaller devices")]
    TooLarge,
    #[error("a stripe of {} leaves it fewer than {MIN_SEGMENTS} segments; use a larger store or a smaller stripe-size", ByteSize(u64::from(*.0)))]
    StripeTooLarge(u32),
    #[error("cannot allocate {}: {cause}; free some space, or give a smaller --store-size", ByteSize(*bytes))]
    NoSpace { bytes: u64, cause: io::Error },
    #[error("{0}; let this user read and write it, or name another path")]
    Forbidden(io::Error),
    #[error("{0}")]
    Unavailable(io::Error),
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::PermissionDenied => Self::Forbidden(error),
            io::ErrorKind::ResourceBusy => Self::Busy,
            _ => Self::Unavailable(error),
        }
    }
}

impl Problem {
    /// The hardware's fault and not the operator's: the store starts without the device.
    pub(super) fn is_failure(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Ruined)
    }

    pub(super) fn at(self, path: &Path) -> Error {
        Error { path: path.into(), problem: self }
    }
}

/// Keeps other processes away: a lock on the file, and for a block device an exclusive descriptor.
#[derive(Default)]
pub(super) struct Claim(Mutex<Vec<File>>);

impl Claim {
    pub(super) fn release(&self) {
        // Unlocking an open descriptor cannot fail.
        self.0.lock().drain(..).for_each(|file| drop(file.unlock()));
    }
}

/// A medium that is ours to write.
pub(super) struct Medium {
    pub(super) path: PathBuf,
    pub(super) disk: io::Disk,
    pub(super) claim: Claim,
    pub(super) sector_bytes: u32,
    /// The one it has, with the layout that it is to have from now on.
    pub(super) superblock: Superblock,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// Without the lock, so also beside a running server.
    Glance,
    Read,
    /// A missing file is made.
    Write,
}

/// A medium that has been looked at and not changed.
pub(super) struct Probe {
    pub(super) path: PathBuf,
    pub(super) file: File,
    pub(super) found: Found,
    pub(super) length_bytes: u64,
    pub(super) metadata: fs::Metadata,
    claim: Claim,
}

impl Probe {
    pub(super) fn new(path: &Path, access: Access) -> Result<Self, Problem> {
        if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file() && !geometry::is_device(&metadata)) {
            return Err(Problem::WrongKind(if path.is_dir() {
                path.join("store")
            } else {
                "/var/cache/millpond/store".into()
            }));
        }
        // A name that is missing from /dev is a missing disk. A file there would take RAM.
        let may_create =
            access == Access::Write && (!path.starts_with("/dev") || path.starts_with("/dev/shm"));
        let mut file = OpenOptions::new()
            .read(true)
            .write(access == Access::Write)
            .create(may_create)
            .mode(0o600)
            .open(path)?;
        let claim = if access == Access::Glance { Claim::default() } else { claim(path, &file)? };
        let (metadata, length_bytes) = (file.metadata()?, file.seek(SeekFrom::End(0))?);

        let [front, back] = [0, back_superblock(length_bytes)]
            .map(|position| read_up_to(&file, position, BLOCK_BYTES.into()));
        let found = match Found::in_copies([&front, &back].map(|block| block.as_deref().unwrap_or_default()))
        {
            Found::Nothing | Found::Ruin if front.is_err() || back.is_err() => {
                return Err(front.and(back).unwrap_err().into());
            }
            // A new file system may have left our second superblock standing.
            _ if geometry::is_device(&metadata)
                && front.is_ok_and(|block| !block.starts_with(MAGIC))
                && !is_zero(&file, 0, FRONT_BYTES)? =>
            {
                Found::Nothing
            }
            found => found,
        };
        Ok(Self { path: path.into(), file, found, length_bytes, metadata, claim })
    }

    /// The superblock, or `None` for a medium that holds only zeros.
    pub(super) fn contents(&self) -> Result<Option<&Superblock>, Problem> {
        match &self.found {
            Found::Store(superblock) => Ok(Some(superblock)),
            Found::LaterFormat(format) => Err(Problem::LaterFormat(*format)),
            Found::Ruin => Err(Problem::Ruined),
            Found::Nothing if self.is_empty()? => Ok(None),
            Found::Nothing => Err(Problem::Foreign),
        }
    }

    pub(super) fn is_locked(&self) -> bool {
        let is_locked = matches!(self.file.try_lock_shared(), Err(fs::TryLockError::WouldBlock));
        drop(self.file.unlock());
        is_locked
    }

    fn is_empty(&self) -> io::Result<bool> {
        let last = self.length_bytes.saturating_sub(1) >> 20;
        let samples = last.min(EMPTINESS_SAMPLES - 1);
        for mebibyte in
            (0..=samples).map(|sample| sample * last / samples.max(1)).chain([last.saturating_sub(1)])
        {
            if !is_zero(&self.file, mebibyte << 20, 1 << 20)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The superblock that the medium is to have: `existing` at the size now wanted, or a new one.
    pub(super) fn plan(
        &self,
        existing: Option<&Superblock>,
        settings: &StoreSettings,
    ) -> Result<Superblock, Problem> {
        let present_bytes =
            self.length_bytes.max(existing.map_or(0, |superblock| superblock.layout.size_bytes));
        let size_bytes = match settings.size_bytes {
            _ if geometry::is_device(&self.metadata) => self.length_bytes,
            Some(bytes) => bytes,
            None if present_bytes >= MIN_STORE_BYTES => present_bytes,
            None => DEFAULT_BYTES,
        };
        if !(MIN_STORE_BYTES..=MAX_STORE_BYTES).contains(&size_bytes) {
            return Err(if size_bytes < MIN_STORE_BYTES {
                Problem::TooSmall(size_bytes)
            } else {
                Problem::TooLarge
            });
        }
        let path = self.path.display();
        if let Some(existing) = existing {
            let layout = existing.layout.resized(size_bytes);
            if layout.segment_count >= existing.layout.segment_count {
                if settings.stripe_bytes.is_some_and(|bytes| bytes != layout.stripe_bytes) {
                    tracing::warn!(
                        "{path} keeps its stripe of {} bytes until it is formatted",
                        layout.stripe_bytes
                    );
                }
                return Ok(Superblock { layout, ..existing.clone() });
            }
            tracing::warn!("{path} shrinks to {}, and starts empty", ByteSize(size_bytes));
        }
        let detected =
            || geometry::stripe_bytes(&self.metadata).filter(|&bytes| size_bytes / u64::from(bytes) >= 64);
        let layout = Layout::plan(size_bytes, settings.stripe_bytes.or_else(detected).unwrap_or(BLOCK_BYTES));
        if !layout.is_sound() {
            return Err(Problem::StripeTooLarge(layout.stripe_bytes));
        }
        Ok(Superblock {
            serial: existing.map_or(0, |superblock| superblock.serial),
            ..Superblock::unused(layout)
        })
    }

    pub(super) fn into_medium(
        self,
        superblock: Superblock,
        settings: &StoreSettings,
    ) -> Result<Medium, Problem> {
        self.allocate(superblock.layout.size_bytes)?;
        Ok(self.into_unchanged_medium(superblock, settings))
    }

    pub(super) fn into_unchanged_medium(self, superblock: Superblock, settings: &StoreSettings) -> Medium {
        let sector_bytes =
            settings.sector_bytes.unwrap_or_else(|| geometry::sector_bytes(&self.file, &self.metadata));
        let is_direct = sector_bytes <= BLOCK_BYTES && self.go_direct(sector_bytes);
        if !is_direct {
            tracing::warn!(
                "{} does not take O_DIRECT, so it is buffered in the page cache",
                self.path.display()
            );
        }
        let (disk, sector_bytes) = (io::Disk::new(self.file), sector_bytes.min(BLOCK_BYTES));
        Medium { path: self.path, disk, claim: self.claim, sector_bytes, superblock }
    }

    /// Some file systems accept the flag and then refuse the reads.
    pub(super) fn go_direct(&self, sector_bytes: u32) -> bool {
        let is_refused = || {
            let read =
                self.file.read_at(&mut io::AlignedBuf::zeroed(sector_bytes as usize), sector_bytes.into());
            read.is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput)
        };
        fcntl_setfl(&self.file, OFlags::DIRECT).is_ok()
            && (!is_refused() || fcntl_setfl(&self.file, OFlags::empty()).is_err())
    }

    /// Gives a file its size and its blocks, so that a full file system cannot fail a write later.
    fn allocate(&self, bytes: u64) -> Result<(), Problem> {
        if geometry::is_device(&self.metadata) {
            return Ok(());
        }
        let no_space = |cause: io::Error| Problem::NoSpace { bytes, cause };
        // Asking first spares the other users of the file system a moment without any space.
        let space = rustix::fs::fstatvfs(&self.file).map_err(io::Error::from)?;
        if space.f_blocks > 0
            && bytes.saturating_sub(self.length_bytes) > space.f_bfree.saturating_mul(space.f_frsize)
        {
            return Err(no_space(Errno::NOSPC.into()));
        }
        match fallocate(&self.file, FallocateFlags::empty(), 0, bytes) {
            Ok(()) | Err(Errno::OPNOTSUPP) => self.file.set_len(bytes).map_err(no_space),
            Err(cause @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) if bytes > self.length_bytes => {
                self.file.set_len(self.length_bytes)?;
                Err(no_space(cause.into()))
            }
            Err(cause) => Err(io::Error::from(cause).into()),
        }
    }
}

fn claim(path: &Path, file: &File) -> Result<Claim, Problem> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    while let Err(error) = file.try_lock() {
        match error {
            fs::TryLockError::Error(error) => return Err(error.into()),
            fs::TryLockError::WouldBlock if Instant::now() > deadline => return Err(Problem::Locked),
            fs::TryLockError::WouldBlock => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    let mut held = vec![file.try_clone()?];
    if geometry::is_device(&file.metadata()?) {
        held.insert(0, OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(path)?);
    }
    Ok(Claim(Mutex::new(held)))
}

/// Shorter at the end of the file.
fn read_up_to(mut file: &File, position: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length as usize);
    file.seek(SeekFrom::Start(position))?;
    std::io::Read::read_to_end(&mut std::io::Read::take(file, length), &mut bytes).map(|_| bytes)
}

fn is_zero(file: &File, position: u64, length: u64) -> io::Result<bool> {
    let zeros = [0; BLOCK_BYTES as usize];
    Ok(read_up_to(file, position, length)?.chunks(zeros.len()).all(|block| zeros.starts_with(block)))
}

/// If `open` fails, removes those of the files that it has made.
pub(super) fn leaving_no_new_file<T>(
    paths: &[PathBuf],
    open: impl FnOnce() -> Result<T, Error>,
) -> Result<T, Error> {
    let is_missing =
        |path: &&PathBuf| path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
    let missing: Vec<_> = paths.iter().filter(is_missing).collect();
    open().inspect_err(|error| {
        // A file that is locked was made by another process at the same moment.
        if !matches!(error.problem, Problem::Locked) {
            missing.iter().for_each(|path| drop(fs::remove_file(path)));
        }
    })
}

/// Makes `path` an empty device that joins whichever store it is first served with.
pub(crate) fn format_device(path: &Path, settings: &StoreSettings, force: bool) -> Result<Layout, Error> {
    let format = || {
        let probe = Probe::new(path, Access::Write)?;
        if !force && probe.contents()?.is_some() {
            return Err(Problem::AlreadyFormatted);
        }
        let superblock = probe.plan(None, settings)?;
        let (block, size_bytes) = (superblock.encode(), superblock.layout.size_bytes);
        probe.allocate(size_bytes)?;
        // Other tools look for their signatures at both ends.
        let zeros = vec![0; 1 << 20];
        let writes = [
            (0, &zeros[..]),
            (size_bytes - zeros.len() as u64, &zeros),
            (0, &block),
            (back_superblock(size_bytes), &block),
        ];
        writes.into_iter().try_for_each(|(position, bytes)| probe.file.write_all_at(bytes, position))?;
        probe.file.sync_all()?;
        Ok(superblock.layout)
    };
    leaving_no_new_file(&[path.into()], || format().map_err(|problem| problem.at(path)))
}
