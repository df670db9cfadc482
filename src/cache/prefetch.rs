//! The shards' part in prefetching: they count what was used, and tell `prefetch::segments` what players ask.
//!
//! All of it is hints. A full mailbox or a collision costs a prefetch or a count, never a response.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::memo::Memo;
use crate::http::{Fields, Name, write};
use crate::io::Mailbox;
use crate::observe::catalog::cluster::{Motive, PREFETCH_USED_BYTES};
use crate::rules::Route;

const MOTIVES: [Motive; 3] = [Motive::Changed, Motive::Segment, Motive::Warm];
const MAX_COUNTED_BYTES: u64 = (1 << 38) - 1;
const WAITING_CUES: usize = 256;
/// However many players ask for one playlist or one segment, it gives one cue in this time.
const PLAYLIST_CUE_MS: u64 = 30_000;
const SEGMENT_CUE_MS: u64 = 2_000;
/// What an origin may want to see again, or may vary on. Credentials are not among them.
const PLAYER_FIELDS: [&str; 6] =
    ["Accept", "Accept-Encoding", "Accept-Language", "Origin", "Referer", "User-Agent"];

pub(crate) struct Prefetches {
    /// Set by the first prefetch, so that a cache that makes none pays nothing on a hit.
    has_begun: AtomicBool,
    /// By the random version of each response that no client has asked for yet: its size and motive.
    unused: Memo,
    /// `None` unless segments are fetched ahead.
    pub(crate) players: Option<Players>,
}

pub(crate) struct Players {
    pub(crate) cues: Mailbox<Box<Cue>>,
    hasher: RandomState,
    /// The folders that the segments of known playlists are in.
    folders: Memo,
    cued: Memo,
}

/// A player has asked for a playlist or for one of its segments.
pub(crate) struct Cue {
    pub(crate) url: String,
    pub(crate) route: Route,
    pub(crate) fields: Vec<u8>,
    pub(crate) playlist: Option<Playlist>,
}

pub(crate) struct Playlist {
    pub(crate) body: Vec<Bytes>,
    pub(crate) is_gzipped: bool,
}

impl Prefetches {
    /// Sent by `millpond warm` for this hop only, so that what it fetches is admitted and counted.
    pub(crate) const WARM_FIELD: &str = "Millpond-Warm";
    pub(crate) const MAX_PLAYLIST_BYTES: u64 = 4 << 20;

    pub(crate) fn new(follows_players: bool) -> Self {
        let players = follows_players.then(|| {
            let (hasher, folders, cued) = Default::default();
            Players { cues: Mailbox::new(WAITING_CUES), hasher, folders, cued }
        });
        Self { has_begun: AtomicBool::new(false), unused: Memo::default(), players }
    }

    pub(crate) fn is_warming(request: Fields<'_>) -> bool {
        request.has(Self::WARM_FIELD)
    }

    /// Whether a hit has anything to report here.
    pub(crate) fn is_active(&self) -> bool {
        self.players.is_some() || self.has_begun.load(Relaxed)
    }

    /// Has this version counted as used when a client first asks for it.
    pub(crate) fn await_use(&self, version: u64, body_bytes: u64, motive: Motive) {
        self.unused.put(version, body_bytes.min(MAX_COUNTED_BYTES) << 2 | motive as u64);
        if !self.has_begun.load(Relaxed) {
            self.has_begun.store(true, Relaxed);
        }
    }

    /// A client is being served this version.
    pub(crate) fn served(&self, version: u64, request: Fields<'_>) {
        if self.unused.contains(version)
            && !Self::is_warming(request)
            && let Some(note) = self.unused.take(version)
        {
            PREFETCH_USED_BYTES.add(MOTIVES[(note & 3) as usize % MOTIVES.len()], note >> 2);
        }
    }
}

impl Players {
    /// Whether this version of a response is a playlist that should be cued now.
    pub(crate) fn wants_playlist(&self, url: &str, response: Fields<'_>, version: u64, now_ms: u64) -> bool {
        let ends_with = |text: &[u8], end: &str| {
            text.len()
                .checked_sub(end.len())
                .is_some_and(|start| text[start..].eq_ignore_ascii_case(end.as_bytes()))
        };
        let media_type = || response.get(Name::ContentType)?.split(|&byte| byte == b';').next();
        let is_playlist = [".m3u8", ".mpd"].iter().any(|end| ends_with(without_query(url).as_bytes(), end))
            || media_type().is_some_and(|name| {
                ["mpegurl", "dash+xml"].iter().any(|end| ends_with(name.trim_ascii(), end))
            });
        is_playlist && self.is_first((version, now_ms / PLAYLIST_CUE_MS))
    }

    /// Whether a request may be for a segment of a known playlist, and should be cued now.
    pub(crate) fn wants_segment(&self, url: &str, now_ms: u64) -> bool {
        self.folders.contains(self.hasher.hash_one(folder(url)))
            && self.is_first((url, now_ms / SEGMENT_CUE_MS))
    }

    pub(crate) fn cue(&self, url: &str, route: &Route, request: Fields<'_>, playlist: Option<Playlist>) {
        let mut fields = Vec::new();
        for name in PLAYER_FIELDS {
            request.all(name).for_each(|value| write::field(&mut fields, name, value));
        }
        // With the mailbox full, players fetch for themselves.
        let _ = self.cues.try_send(Box::new(Cue { url: url.into(), route: *route, fields, playlist }));
    }

    /// Has requests for this segment cued from now on.
    pub(crate) fn expect(&self, url: &str) {
        self.folders.put(self.hasher.hash_one(folder(url)), 0);
    }

    fn is_first(&self, occasion: impl std::hash::Hash) -> bool {
        let hash = self.hasher.hash_one(occasion);
        let is_first = !self.cued.contains(hash);
        if is_first {
            self.cued.put(hash, 0);
        }
        is_first
    }
}

fn without_query(url: &str) -> &str {
    url.split_once('?').map_or(url, |(path, _)| path)
}

pub(crate) fn folder(url: &str) -> &str {
    without_query(url).rsplit_once('/').map_or(url, |(folder, _)| folder)
}
