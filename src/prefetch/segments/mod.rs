//! Stays a few segments ahead of HLS and DASH players. It runs on the control thread, on the shards' cues.
//!
//! A segment is fetched with the rights of the player that gave the cue, so a playlist cannot lead the cache
//! anywhere that its client could not go.

mod dash;
mod hls;
mod planner;
mod track;

use std::collections::{HashMap, VecDeque};
use std::io::Read;
use std::sync::Arc;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use self::planner::Planner;
use self::track::Track;
use crate::cache::holder::{Asker, Errand, Holder};
use crate::cache::lease::Clock;
use crate::cache::prefetch::{Cue, Players, Playlist, Prefetches, folder};
use crate::config::text;
use crate::observe::catalog::cluster::{Motive, PREFETCH_DROPPED};

const MAX_IN_FLIGHT: usize = 64;
const MAX_WAITING: usize = 1024;
const MAX_RESTING: usize = 16_384;
/// How long a segment is not asked for again, whatever came of it.
const SEGMENT_REST_MS: u64 = 30_000;
/// How long a folder is left to its players once a segment in it could not be stored.
const FOLDER_REST_MS: u64 = 600_000;

/// The segments and folders not to fetch from, each until when.
#[derive(Default)]
struct Resting(HashMap<String, u64>);

pub(crate) async fn stay_ahead(players: &Players, segments: usize, holder: Arc<dyn Holder>) {
    let (clock, mut planner, mut resting) = (Clock::start(), Planner::new(segments), Resting::default());
    let (mut waiting, mut fetches) = (VecDeque::<Errand>::new(), FuturesUnordered::new());
    loop {
        while fetches.len() < MAX_IN_FLIGHT {
            let Some(errand) = waiting.pop_front() else { break };
            let folder = folder(&errand.url).to_owned();
            fetches.push(holder.fetch(errand).map(|fetched| fetched.is_uncacheable.then_some(folder)));
        }
        let cue = tokio::select! {
            cue = players.cues.recv() => cue,
            Some(futile) = fetches.next() => {
                futile.map(|folder| resting.rest(folder, FOLDER_REST_MS, clock.now_ms()));
                continue;
            }
        };
        let (Cue { url, route, fields, playlist }, now_ms) = (*cue, clock.now_ms());
        let wanted = match playlist {
            Some(playlist) => {
                let base = url.clone();
                let tracks = tokio::task::spawn_blocking(move || read(&base, &playlist, now_ms))
                    .await
                    .unwrap_or_default();
                tracks.iter().flat_map(Track::all).for_each(|segment| players.expect(&segment.url));
                planner.learn(&url, tracks, now_ms)
            }
            None => planner.after(&url, now_ms),
        };
        for url in wanted {
            if waiting.len() == MAX_WAITING {
                PREFETCH_DROPPED.add(Motive::Segment, 1);
            } else if !resting.contains(folder(&url), now_ms)
                && resting.rest(url.clone(), SEGMENT_REST_MS, now_ms)
            {
                waiting.push_back(Errand {
                    url,
                    fields: fields.clone(),
                    asker: Asker::ClientOf(route),
                    motive: Motive::Segment,
                });
            }
        }
    }
}

fn read(url: &str, playlist: &Playlist, now_ms: u64) -> Vec<Track> {
    let mut body = playlist.body.concat();
    if playlist.is_gzipped {
        let packed = std::mem::take(&mut body);
        let mut unpacked = flate2::read::GzDecoder::new(&packed[..]).take(Prefetches::MAX_PLAYLIST_BYTES + 1);
        if !unpacked.read_to_end(&mut body).is_ok_and(|bytes| bytes as u64 <= Prefetches::MAX_PLAYLIST_BYTES)
        {
            return Vec::new();
        }
    }
    let text = text::decode(body);
    if text.trim_start().starts_with("#EXTM3U") {
        hls::tracks(url, &text)
    } else {
        dash::tracks(url, &text, now_ms)
    }
}

impl Resting {
    fn contains(&self, name: &str, now_ms: u64) -> bool {
        self.0.get(name).is_some_and(|until_ms| now_ms < *until_ms)
    }

    /// False if it is resting already.
    fn rest(&mut self, name: String, rest_ms: u64, now_ms: u64) -> bool {
        if self.0.len() >= MAX_RESTING {
            self.0.clear();
        }
        let is_new = !self.contains(&name, now_ms);
        if is_new {
            self.0.insert(name, now_ms + rest_ms);
        }
        is_new
    }
}
