//! Tells an operator whether and why a URL is cached.

use std::time::Duration;

use bytesize::ByteSize;

use crate::admin::{Fact, Lookup, Presence};
use crate::cache::{Cache, Entry};
use crate::http::Fields;
use crate::io;
use crate::observe::catalog::proxy::Tier;
use crate::rules::{Route, Target};

/// Of a larger object only the first chunks are counted.
const MOST_CHUNKS_COUNTED: u64 = 16_384;

pub(super) async fn describe(cache: &Cache, route: &Route, target: &Target) -> Lookup {
    let key = cache.key(target.key());
    let found = cache.lookup(key, Fields::new(b""), false).await;
    let mut facts = vec![
        Fact::new("service", route.service.name()),
        Fact::new("key", String::from_utf8_lossy(target.key())),
    ];
    let (presence, reason) = match &found.entry {
        _ if !route.cache => (Presence::Uncacheable, "A service rule says never to cache it."),
        _ if found.varies() => (Presence::Varies, "It is stored in variants; a request's fields choose one."),
        Some(entry) => {
            facts.push(Fact::new("tier", if found.tier == Tier::Ram { "RAM" } else { "disk" }));
            describe_entry(cache, entry, &mut facts)
        }
        None if cache.is_filling(key) => {
            (Presence::Partial, "It is being fetched; a request joins that fetch.")
        }
        None if cache.was_uncacheable(key) => {
            (Presence::Uncacheable, "The origin's last answer did not allow caching.")
        }
        None => (Presence::Absent, "It was not asked for, or was refused by the filter, evicted or purged."),
    };
    Lookup { url: target.url().to_owned(), presence, reason: reason.to_owned(), facts }
}

fn describe_entry(cache: &Cache, entry: &Entry, facts: &mut Vec<Fact>) -> (Presence, &'static str) {
    let (now_ms, seconds) = (io::unix_ms(), |count| humantime::format_duration(Duration::from_secs(count)));
    let is_fresh = entry.freshness.is_fresh(now_ms);
    facts.extend([
        Fact::new("status", entry.status),
        Fact::new("size", ByteSize(entry.total_bytes().unwrap_or(0))),
        Fact::new("age", seconds(entry.freshness.age_s(now_ms).into())),
        Fact::new(
            if is_fresh { "fresh for" } else { "stale for" },
            seconds(entry.freshness.ttl_s(now_ms).unsigned_abs()),
        ),
    ]);
    let counted = entry.chunks().map_or(0, |chunks| chunks.all().end.min(MOST_CHUNKS_COUNTED));
    let held = (0..counted).filter(|&index| cache.holds_chunk(entry, index)).count() as u64;
    if counted > 0 {
        facts.push(Fact::new("chunks", format!("{held} of {counted}")));
    }
    match is_fresh {
        false => (
            Presence::Stale,
            "Its lifetime is over; the next request asks the origin whether it has changed.",
        ),
        true if held < counted => {
            (Presence::Partial, "Some chunks are stored; a request fetches only the missing ones.")
        }
        true => (Presence::Fresh, "It is stored and fresh; the next request is a hit."),
    }
}
