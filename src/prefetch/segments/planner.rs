//! Remembers recent playlists, and says which segments come after the one a player asks for. No I/O.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use indexmap::IndexMap;

use super::track::{Segment, Track};

const MEMORY_BYTES: usize = 64 << 20;
const MAX_PLAYLISTS: usize = 8192;

pub(super) struct Planner {
    ahead: usize,
    hasher: RandomState,
    /// By the hash of their URLs.
    playlists: IndexMap<u64, Playlist>,
    /// By the hash of the segment's URL. The playlist that named it last has it.
    places: HashMap<u64, Place>,
    memory_bytes: usize,
}

struct Playlist {
    tracks: Vec<Track>,
    used_ms: u64,
}

#[derive(Clone, Copy)]
struct Place {
    playlist: u64,
    track: u32,
    /// The index of the next segment. `None` after an initialization segment.
    next: Option<u32>,
}

impl Planner {
    pub(super) fn new(ahead: usize) -> Self {
        Self {
            ahead,
            hasher: RandomState::new(),
            playlists: IndexMap::new(),
            places: HashMap::new(),
            memory_bytes: 0,
        }
    }

    /// Takes a playlist or its new version, and returns the URLs that its player is sure to want.
    pub(super) fn learn(&mut self, url: &str, tracks: Vec<Track>, now_ms: u64) -> Vec<String> {
        let playlist = self.hasher.hash_one(url);
        self.forget(playlist);
        self.memory_bytes += memory_bytes(&tracks);
        while self.memory_bytes > MEMORY_BYTES || self.playlists.len() >= MAX_PLAYLISTS {
            let Some((&oldest, _)) = self.playlists.iter().min_by_key(|(_, playlist)| playlist.used_ms)
            else {
                break;
            };
            self.forget(oldest);
        }
        let mut wanted = Vec::new();
        for (number, track) in (0..).zip(&tracks) {
            let numbered = (1..).map(Some).zip(&track.segments);
            for (next, segment) in track.initialization.iter().map(|first| (None, first)).chain(numbered) {
                self.places
                    .insert(self.hasher.hash_one(&segment.url), Place { playlist, track: number, next });
            }
            if track.is_certain {
                wanted.extend(track.initialization.iter().map(|segment| segment.url.clone()));
                wanted.extend(self.following(track, None, now_ms));
            }
        }
        self.playlists.insert(playlist, Playlist { tracks, used_ms: now_ms });
        wanted
    }

    /// The URLs that follow a segment, if it is one.
    pub(super) fn after(&mut self, url: &str, now_ms: u64) -> Vec<String> {
        let Some(&Place { playlist, track, next }) = self.places.get(&self.hasher.hash_one(url)) else {
            return Vec::new();
        };
        self.playlists[&playlist].used_ms = now_ms;
        self.following(&self.playlists[&playlist].tracks[track as usize], next, now_ms)
    }

    fn following(&self, track: &Track, next: Option<u32>, now_ms: u64) -> Vec<String> {
        let available =
            &track.segments[..track.segments.partition_point(|segment| segment.available_ms <= now_ms)];
        let entry = if track.is_live { available.len().saturating_sub(self.ahead) } else { 0 };
        let start = next.map_or(entry, |next| next as usize);
        available.iter().skip(start).take(self.ahead).map(|segment| segment.url.clone()).collect()
    }

    fn forget(&mut self, playlist: u64) {
        let Some(Playlist { tracks, .. }) = self.playlists.swap_remove(&playlist) else { return };
        self.memory_bytes -= memory_bytes(&tracks);
        for hash in tracks.iter().flat_map(Track::all).map(|segment| self.hasher.hash_one(&segment.url)) {
            if self.places.get(&hash).is_some_and(|place| place.playlist == playlist) {
                self.places.remove(&hash);
            }
        }
    }
}

fn memory_bytes(tracks: &[Track]) -> usize {
    size_of_val(tracks) + tracks.iter().flat_map(Track::all).map(Segment::memory_bytes).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Segment `n` is available from time `n`.
    fn track(name: &str, numbers: std::ops::Range<u64>, is_live: bool) -> Vec<Track> {
        let segments = numbers.map(|number| Segment { url: format!("{name}{number}"), available_ms: number });
        vec![Track { initialization: None, segments: segments.collect(), is_live, is_certain: true }]
    }

    #[test]
    fn a_recording_is_fetched_from_its_start_and_then_ahead_of_the_player() {
        let mut planner = Planner::new(2);
        assert_eq!(planner.learn("list", track("s", 0..6, false), 9), ["s0", "s1"]);
        assert_eq!(planner.after("s2", 9), ["s3", "s4"]);
        assert_eq!(planner.after("s4", 9), ["s5"]);
        assert!(planner.after("s5", 9).is_empty() && planner.after("other", 9).is_empty());
    }

    #[test]
    fn a_live_stream_is_fetched_at_its_newest_segments_that_exist() {
        let mut planner = Planner::new(2);
        assert_eq!(planner.learn("list", track("s", 0..9, true), 5), ["s4", "s5"]);
        assert_eq!(planner.after("s5", 6), ["s6"]);
        assert_eq!(planner.learn("list", track("s", 3..9, true), 9), ["s7", "s8"]);
        assert!(planner.after("s1", 9).is_empty());
    }

    #[test]
    fn the_playlist_that_has_gone_unplayed_the_longest_makes_room() {
        let mut planner = Planner::new(1);
        for number in 0..=MAX_PLAYLISTS as u64 {
            planner.learn(&number.to_string(), track(&format!("{number}/"), 0..2, false), number + 1);
            planner.after("0/0", number + 2);
        }
        assert_eq!(["0/0", "1/0", "2/0"].map(|url| planner.after(url, 9).len()), [1, 0, 1]);
    }
}
