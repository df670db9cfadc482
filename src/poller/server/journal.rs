//! The polling list on disk: a file of changes, written afresh when it has grown.
//!
//! ```text
//! file:    | "millpond list 1\n" | record | record | ...
//! record:  | CRC-32C: 4 | cache: 16 | its address: 16 | a Watch or Forget frame |
//! ```
//!
//! A change is written before the cache hears of it, and synced within a second. Whatever is lost is safe to
//! lose: the poller does not vouch for it, and the cache offers it again.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Read, Write};
use std::net::{IpAddr, Ipv6Addr};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut};

use crate::config::Error;
use crate::poller::protocol::{Message, ToPoller};

const MAGIC: &[u8; 16] = b"millpond list 1\n";
const LIST: &str = "list";
const DRAFT: &str = "list.new";
/// Up to and with the length of the frame.
const HEAD_BYTES: usize = 38;

/// Whose list a record belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Owner {
    pub(super) identity: u128,
    pub(super) address: IpAddr,
}

pub(super) struct Journal {
    folder: PathBuf,
    /// Held for its lock, and to sync a rename.
    directory: File,
    /// `None` until the first rewrite, and after a failed write, since nothing after a gap can be read.
    file: Option<Output>,
    /// The next file while it is being written. It gets every change too.
    draft: Option<Output>,
    is_synced: bool,
}

struct Output {
    file: File,
    unwritten: Vec<u8>,
    records: usize,
}

impl Journal {
    /// Locks the folder. Nothing is kept until the first rewrite.
    pub(super) fn lock(folder: &Path) -> Result<Self, Error> {
        let unusable =
            |cause| Error::in_file(folder, format!("cannot hold the list: {cause}; check --state"));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(unusable)?;
        let directory = File::open(folder).map_err(unusable)?;
        directory.try_lock().map_err(|cause| match cause {
            fs::TryLockError::WouldBlock => {
                Error::in_file(folder, "another poller uses it; give each its own --state")
            }
            fs::TryLockError::Error(cause) => unusable(cause),
        })?;
        Ok(Self { folder: folder.into(), directory, file: None, draft: None, is_synced: true })
    }

    pub(super) fn path(&self) -> PathBuf {
        self.folder.join(LIST)
    }

    /// Plays the records of a list in order, up to the first that is cut or damaged.
    pub(super) fn replay(path: &Path, mut apply: impl FnMut(Owner, ToPoller)) -> Result<(), Error> {
        let unreadable = |cause| Error::in_file(path, format!("cannot be read: {cause}; mend or remove it"));
        let mut input = match File::open(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => BufReader::new(file.map_err(unreadable)?),
        };
        let mut record = Vec::new();
        let mut read = |record: &mut Vec<u8>, bytes: usize| {
            input
                .by_ref()
                .take(bytes as u64)
                .read_to_end(record)
                .map(|read| read == bytes)
                .map_err(unreadable)
        };
        read(&mut record, MAGIC.len())?;
        if !MAGIC.starts_with(&record) {
            return Err(Error::in_file(path, "is no polling list that this version can read; move it away"));
        }
        record.clear();
        while read(&mut record, HEAD_BYTES)? {
            let frame_bytes = (&record[HEAD_BYTES - 2..]).get_u16().into();
            read(&mut record, frame_bytes)?;
            let Some((owner, message)) = decode(&record) else { break };
            apply(owner, message);
            record.clear();
        }
        if !record.is_empty() {
            tracing::warn!("{} is cut or damaged; the caches will offer the rest again", path.display());
        }
        Ok(())
    }

    /// Notes a change, to be written by `flush`.
    pub(super) fn record(&mut self, owner: Owner, message: &ToPoller) {
        for output in [&mut self.file, &mut self.draft].into_iter().flatten() {
            output.push(owner, message);
        }
    }

    pub(super) fn flush(&mut self) {
        for slot in [&mut self.file, &mut self.draft] {
            let Some(output) = slot.as_mut().filter(|output| !output.unwritten.is_empty()) else { continue };
            self.is_synced = false;
            if let Err(cause) = output.file.write_all(&std::mem::take(&mut output.unwritten)) {
                tracing::warn!(
                    "the list cannot be saved in {}: {cause}; will try again",
                    self.folder.display()
                );
                *slot = None;
            }
        }
    }

    /// The file, if it has changes that the caller should sync.
    pub(super) fn take_unsynced(&mut self) -> Option<File> {
        let file = self.file.as_ref().filter(|_| !self.is_synced)?.file.try_clone().ok()?;
        self.is_synced = true;
        Some(file)
    }

    pub(super) fn needs_rewrite(&self, live_records: usize) -> bool {
        self.file.as_ref().is_none_or(|output| output.records > 2 * live_records + 10_000)
    }

    /// Starts a new file. The caller copies every live record, syncs the file that this returns, and commits.
    pub(super) fn begin_rewrite(&mut self) -> io::Result<File> {
        let mut options = OpenOptions::new();
        let file =
            options.write(true).create(true).truncate(true).mode(0o600).open(self.folder.join(DRAFT))?;
        self.draft = Some(Output { file: file.try_clone()?, unwritten: MAGIC.to_vec(), records: 0 });
        Ok(file)
    }

    pub(super) fn copy(&mut self, owner: Owner, message: &ToPoller) {
        if let Some(draft) = &mut self.draft {
            draft.push(owner, message);
        }
    }

    /// Puts the new file in place, if all went well with it. Returns the folder, for the caller to sync.
    pub(super) fn commit_rewrite(&mut self, synced: io::Result<()>) -> io::Result<File> {
        let draft = self.draft.take().ok_or_else(|| io::Error::other("a write failed"))?;
        synced?;
        fs::rename(self.folder.join(DRAFT), self.path())?;
        self.file = Some(draft);
        self.directory.try_clone()
    }
}

impl Output {
    fn push(&mut self, owner: Owner, message: &ToPoller) {
        let (out, address) = (&mut self.unwritten, owner.address);
        let start = out.len();
        out.put_u32(0);
        out.put_u128(owner.identity);
        out.put_u128(match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            IpAddr::V6(address) => address.to_bits(),
        });
        message.encode(out);
        let checksum = crc_fast::crc32_iscsi(&out[start + 4..]);
        out[start..start + 4].copy_from_slice(&checksum.to_be_bytes());
        self.records += 1;
    }
}

fn decode(mut record: &[u8]) -> Option<(Owner, ToPoller)> {
    (record.get_u32() == crc_fast::crc32_iscsi(record)).then_some(())?;
    let owner =
        Owner { identity: record.get_u128(), address: Ipv6Addr::from_bits(record.get_u128()).to_canonical() };
    Some((owner, ToPoller::decode(&mut record).ok()??))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::lease::Object;

    const OWNER: Owner = Owner { identity: 7, address: IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)) };

    fn forget(key: u128) -> ToPoller {
        ToPoller::Forget(Object { key, version: 0 })
    }

    fn replayed(path: &Path) -> Vec<ToPoller> {
        let mut messages = Vec::new();
        Journal::replay(path, |owner, message| messages.extend((owner == OWNER).then_some(message))).unwrap();
        messages
    }

    fn journal_of(folder: &Path, keys: std::ops::Range<u128>) -> Journal {
        let mut journal = Journal::lock(folder).unwrap();
        journal.begin_rewrite().unwrap();
        journal.commit_rewrite(Ok(())).unwrap();
        keys.for_each(|key| journal.record(OWNER, &forget(key)));
        journal.flush();
        journal
    }

    #[test]
    fn a_change_during_a_rewrite_is_in_the_old_file_and_in_the_new() {
        let folder = tempfile::tempdir().unwrap();
        let mut journal = journal_of(folder.path(), 0..1);
        journal.begin_rewrite().unwrap();
        journal.copy(OWNER, &forget(1));
        journal.record(OWNER, &forget(2));
        journal.flush();
        assert_eq!(replayed(&journal.path()), [forget(0), forget(2)]);
        journal.commit_rewrite(Ok(())).unwrap();
        assert_eq!(replayed(&journal.path()), [forget(1), forget(2)]);
    }

    #[test]
    fn a_cut_or_a_flipped_bit_anywhere_leaves_the_records_before_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = journal_of(folder.path(), 0..3).path();
        let whole = fs::read(&path).unwrap();
        let record_bytes = (whole.len() - MAGIC.len()) / 3;
        for place in MAGIC.len()..whole.len() {
            let intact: Vec<_> = (0..((place - MAGIC.len()) / record_bytes) as u128).map(forget).collect();
            let mut flipped = whole.clone();
            flipped[place] ^= 4;
            for damaged in [&whole[..place], &flipped] {
                fs::write(&path, damaged).unwrap();
                assert_eq!(replayed(&path), intact, "at {place}");
            }
        }
    }
}
