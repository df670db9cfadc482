//! Block lists: hosts, domains and URL prefixes.
//!
//! The text is not kept. An entry is a randomly seeded 64-bit hash and the line it came from, 13 bytes in the
//! table. Against a million entries, one probe in 10^13 finds a hash that is not its own.
//!
//! Names are hashed from their end, so one pass over a host yields the hash of every domain above it. Paths
//! are hashed from their start, so one pass yields the hash of every prefix.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use hashbrown::{DefaultHashBuilder, HashTable};
use smallvec::SmallVec;

use crate::config::host::host;
use crate::config::{Error, Scope, quoted, text};

const MAX_LINES: usize = 1 << 28;

/// What an entry says of a name, in the bits above its line number.
const COVERS_ITSELF: u32 = 1 << 31;
const COVERS_BELOW: u32 = 1 << 30;
/// There are path prefixes for the name itself, and for the names below it.
const HAS_PATHS: u32 = 1 << 29;
const HAS_PATHS_BELOW: u32 = 1 << 28;

/// Names that hosts files give to the machine itself, and do not mean to block.
const OWN_NAMES: [&str; 11] = [
    "broadcasthost",
    "ip6-allhosts",
    "ip6-allnodes",
    "ip6-allrouters",
    "ip6-localhost",
    "ip6-localnet",
    "ip6-loopback",
    "ip6-mcastprefix",
    "local",
    "localhost",
    "localhost.localdomain",
];

#[derive(Clone, Copy)]
struct Entry {
    /// In halves, so that the entry needs no padding.
    hash: [u32; 2],
    flags_and_line: u32,
}

const _: () = assert!(size_of::<Entry>() == 12);

impl Entry {
    fn hash(&self) -> u64 {
        bytemuck::cast(self.hash)
    }
}

pub(super) struct BlockList {
    table: HashTable<Entry>,
    seed: u64,
    entries: usize,
    /// Which lengths, modulo 256, some path prefix has. Only those are looked up.
    prefix_lengths: [bool; 256],
    longest_prefix_bytes: usize,
    /// Each file, and how many lines the files before it have.
    files: Vec<(PathBuf, usize)>,
}

/// Where an entry was written.
pub(super) struct Source<'l> {
    pub(super) file: &'l Path,
    pub(super) line: usize,
}

impl BlockList {
    pub(super) fn load(paths: &[PathBuf]) -> Result<Self, Error> {
        let mut list = Self {
            table: HashTable::with_capacity(count_hashes(paths)?),
            seed: DefaultHashBuilder::default().hash_one(0),
            entries: 0,
            prefix_lengths: [false; 256],
            longest_prefix_bytes: 0,
            files: Vec::new(),
        };
        let mut lines_before = 0;
        for path in paths {
            lines_before += list.add_file(path, lines_before)?;
        }
        Ok(list)
    }

    /// Gives the number of its lines.
    fn add_file(&mut self, path: &Path, lines_before: usize) -> Result<usize, Error> {
        let entries_before = self.entries;
        self.files.push((path.into(), lines_before));
        let lines = text::read_lines(path, |number, line| {
            let wrong = |message| Error::at_line(path, number, message);
            if lines_before + number >= MAX_LINES {
                return Err(wrong(format!("the lists pass {MAX_LINES} lines; shorten them")));
            }
            let added = self.add_line(line, (lines_before + number) as u32);
            added.map_err(|remedy| wrong(format!("{} is no host or URL; {remedy}", quoted(line))))
        })?;
        if self.entries == entries_before {
            tracing::warn!("{}: the block list has no entries", path.display());
        }
        Ok(lines)
    }

    pub(super) fn entries(&self) -> usize {
        self.entries
    }

    /// The entry that blocks this host, in normal form, or this path and query on it.
    #[inline]
    pub(super) fn find<'p>(&self, host: &str, path: impl Fn() -> &'p str) -> Option<Source<'_>> {
        if self.entries == 0 {
            return None;
        }
        let line = self.find_entry(host.as_bytes(), path)?.flags_and_line as usize % MAX_LINES;
        let (file, lines_before) = self.files.iter().rfind(|(_, lines_before)| *lines_before < line)?;
        Some(Source { file, line: line - lines_before })
    }

    fn find_entry<'p>(&self, host: &[u8], path: impl Fn() -> &'p str) -> Option<&Entry> {
        let mut hash = self.seed;
        (0..host.len()).rev().find_map(|index| {
            hash = mix(hash, host[index]);
            let (covers, has_paths) = match index {
                0 => (COVERS_ITSELF, HAS_PATHS),
                _ if host[index - 1] == b'.' => (COVERS_BELOW, HAS_PATHS_BELOW),
                _ => return None,
            };
            match self.get(hash)? {
                entry if entry.flags_and_line & covers != 0 => Some(entry),
                entry if entry.flags_and_line & has_paths != 0 => self.find_prefix(hash, has_paths, path()),
                _ => None,
            }
        })
    }

    fn find_prefix(&self, mut hash: u64, flag: u32, path: &str) -> Option<&Entry> {
        (1..=self.longest_prefix_bytes).zip(plain_path(path)).find_map(|(length, byte)| {
            hash = mix(hash, byte);
            let entry = self.prefix_lengths[length % 256].then(|| self.get(hash))??;
            (entry.flags_and_line & flag != 0).then_some(entry)
        })
    }

    fn get(&self, hash: u64) -> Option<&Entry> {
        self.table.find(hash, |entry| entry.hash() == hash)
    }

    fn add_line(&mut self, line: &str, number: u32) -> Result<(), String> {
        // Filter lists and zone files mark comments in their own ways.
        if line.starts_with(['!', ';']) || line.starts_with("//") {
            return Ok(());
        }
        let mut words = line.split_whitespace().peekable();
        let first = words.next().unwrap_or_default();
        if words.peek().is_none() {
            return self.add(first, number);
        }
        let is_address =
            |word: &str| word.split('%').next().is_some_and(|word| word.parse::<IpAddr>().is_ok());
        if !is_address(first) {
            return Err("write one on each line, and begin a comment with #".into());
        }
        let is_own =
            |name: &str| is_address(name) || OWN_NAMES.iter().any(|own| own.eq_ignore_ascii_case(name));
        words.filter(|name| !is_own(name)).try_for_each(|name| self.add(name, number))
    }

    fn add(&mut self, word: &str, number: u32) -> Result<(), String> {
        let (scope, name, path) = split_entry(word)?;
        let flags = |itself, below| {
            u32::from(scope.covers_itself()) * itself + u32::from(scope.covers_below()) * below
        };
        let hash = name.bytes().rev().fold(self.seed, mix);
        let prefix = plain_path(path);
        if prefix.len() == 1 {
            self.insert(hash, flags(COVERS_ITSELF, COVERS_BELOW), number);
        } else {
            self.prefix_lengths[prefix.len() % 256] = true;
            self.longest_prefix_bytes = self.longest_prefix_bytes.max(prefix.len());
            self.insert(hash, flags(HAS_PATHS, HAS_PATHS_BELOW), 0);
            self.insert(prefix.into_iter().fold(hash, mix), flags(HAS_PATHS, HAS_PATHS_BELOW), number);
        }
        self.entries += 1;
        Ok(())
    }

    /// An entry keeps the line that last widened it.
    fn insert(&mut self, hash: u64, flags: u32, line: u32) {
        let empty = Entry { hash: bytemuck::cast(hash), flags_and_line: 0 };
        let entry =
            self.table.entry(hash, |entry| entry.hash() == hash, Entry::hash).or_insert(empty).into_mut();
        if line > 0 && entry.flags_and_line & flags != flags {
            entry.flags_and_line = entry.flags_and_line & !(MAX_LINES as u32 - 1) | line;
        }
        entry.flags_and_line |= flags;
    }
}

/// About how many the lists need. A table that grew to that size would take half as much memory again.
fn count_hashes(paths: &[PathBuf]) -> Result<usize, Error> {
    let mut count = 0;
    // A pipe can be read only once.
    for path in paths.iter().filter(|path| path.is_file()) {
        text::read_lines(path, |_, line| {
            count += 1 + usize::from(line.contains('/'));
            Ok(())
        })?;
    }
    Ok(count)
}

/// `[scheme://][.|*.]host[:port][/path]` or `||host^`. An entry holds for every scheme and port.
fn split_entry(word: &str) -> Result<(Scope, Cow<'_, str>, &str), String> {
    const REMEDY: &str = r#"write "example.com", ".example.com" with its subdomains, or "example.com/path""#;
    let word = word.trim_matches('"');
    if let Some(name) = word.strip_prefix("||").and_then(|rest| rest.strip_suffix('^')) {
        return Ok((Scope::Domain, host(name)?, ""));
    }
    if word.parse::<ipnet::IpNet>().is_ok() {
        return Err("a block list takes single addresses: leave ranges to the firewall".into());
    }
    let is_scheme = |scheme: &str| scheme.bytes().all(|byte| byte.is_ascii_alphabetic());
    let rest = word.split_once("://").filter(|(scheme, _)| is_scheme(scheme)).map_or(word, |(_, rest)| rest);
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let pattern = match authority.rsplit_once(':') {
        Some((name, port)) if port.parse::<u16>().is_ok() && (name.ends_with(']') || !name.contains(':')) => {
            name
        }
        _ => authority,
    };
    if word.contains(char::REPLACEMENT_CHARACTER) {
        return Err(text::SAVE_AS_UTF8.into());
    }
    let (scope, name) = Scope::split(pattern);
    Ok((scope, host(name).map_err(|_| REMEDY)?, path.trim_end_matches('*')))
}

fn mix(hash: u64, byte: u8) -> u64 {
    let product = u128::from(hash ^ u64::from(byte)) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// A path and query as the most lenient origin would read them, so that no other spelling gets past an
/// entry: decoded, in lower case, with no empty, `.` or `..` segment.
fn plain_path(path_and_query: &str) -> SmallVec<[u8; 256]> {
    let (path, query) = path_and_query.split_at(path_and_query.find('?').unwrap_or(path_and_query.len()));
    let mut plain = SmallVec::from_slice(b"/");
    for byte in percent_decoded(path.as_bytes()) {
        if matches!(byte, b'/' | b'\\') {
            drop_dot_segment(&mut plain);
            plain.extend((plain.last() != Some(&b'/')).then_some(b'/'));
        } else {
            plain.push(byte);
        }
    }
    drop_dot_segment(&mut plain);
    plain.extend(percent_decoded(query.as_bytes()));
    plain.make_ascii_lowercase();
    plain
}

fn drop_dot_segment(path: &mut SmallVec<[u8; 256]>) {
    if path.ends_with(b"/.") {
        path.pop();
    } else if let Some(before) = path.strip_suffix(b"/..") {
        path.truncate(memchr::memrchr(b'/', before).unwrap_or(0) + 1);
    }
}

pub(super) fn percent_decoded(mut text: &[u8]) -> impl Iterator<Item = u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    std::iter::from_fn(move || {
        if let [b'%', high, low, rest @ ..] = text
            && let Some((high, low)) = digit(high).zip(digit(low))
        {
            text = rest;
            return Some((high * 16 + low) as u8);
        }
        text.split_off_first().copied()
    })
}
