//! Fetching ahead: the next segments of a playlist, and popular objects that have changed.

use std::io::Write;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use super::far_side::*;
use crate::support::*;

const SEGMENT_BYTES: u64 = 300 * KIB;
const FETCHED: &str = "prefetched_bytes_total";
const USED: &str = "prefetch_used_bytes_total";

fn playlist(numbers: std::ops::Range<u32>, end: &str) -> String {
    format!(
        "#EXTM3U\n{}{end}",
        numbers.map(|number| format!("#EXTINF:4,\nmedia/{number}.ts\n")).collect::<String>()
    )
}

fn channel(playlist: Reply) -> impl Behaviour {
    move |seen: &Seen| {
        if seen.target().contains("/list") {
            playlist.clone()
        } else {
            Object::sized(SEGMENT_BYTES).reply(seen)
        }
    }
}

fn two_ahead(setup: Setup) -> Setup {
    setup.flags(["--prefetch-segments", "2"])
}

/// A player has a cookie, which tells its requests from the cache's own.
fn play(path: &str) -> Ask {
    Ask::get(path).field("Cookie", "mine")
}

/// Waits for as many prefetched segments as are named, and checks that the origin was asked for just those.
#[track_caller]
fn assert_prefetched(net: &Scenario, names: &[&str]) {
    net.await_metric(FETCHED, names.len() as u64 * SEGMENT_BYTES);
    let requests = net.origin.requests();
    let ahead = requests.iter().filter(|seen| seen.field("Cookie").is_none());
    let mut asked: Vec<_> = ahead.map(|seen| seen.target().rsplit('/').next().unwrap()).collect();
    asked.sort_unstable();
    assert_eq!(asked, names);
}

#[test]
fn the_cache_stays_ahead_of_an_hls_player_and_counts_what_it_used() {
    for setup in Setup::each_way() {
        let net = two_ahead(setup).forward_to(channel(Reply::fresh(playlist(0..9, "#EXT-X-ENDLIST"))));
        net.ask(play("/tv/list.m3u8"));
        assert_prefetched(&net, &["0.ts", "1.ts"]);
        net.ask(play("/tv/media/0.ts")).assert_hit().assert_body(Object::sized(SEGMENT_BYTES).content());
        assert_prefetched(&net, &["0.ts", "1.ts", "2.ts"]);
        net.ask(play("/tv/media/6.ts")).assert_miss();
        assert_prefetched(&net, &["0.ts", "1.ts", "2.ts", "7.ts", "8.ts"]);
        for path in ["/tv/media/7.ts", "/tv/media/7.ts"] {
            net.ask(play(path)).assert_hit();
        }
        assert_eq!(net.await_metric(USED, 2 * SEGMENT_BYTES), 2 * SEGMENT_BYTES);
    }
}

#[test]
fn a_live_playlist_brings_its_newest_segments_however_it_is_sent() {
    let text = playlist(0..6, "");
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(text.as_bytes()).unwrap();
    let padded = text.replace("#EXTM3U\n", &format!("#EXTM3U\n{}", "# padding\n".repeat(120_000)));
    for reply in [
        Reply::fresh(packer.finish().unwrap()).field("Content-Encoding", "gzip"),
        Reply::ok(&text).cache_control("no-cache").field("ETag", "\"1\"").chunked(),
        Reply::ok(&text).cache_control("no-store"),
        Reply::fresh(padded),
    ] {
        let net = two_ahead(Setup::new())
            .origin(channel(reply.field("Content-Type", "application/vnd.apple.mpegURL")));
        net.ask(play("/list")).assert_status(200);
        assert_prefetched(&net, &["4.ts", "5.ts"]);
    }
}

#[test]
fn only_the_dash_representation_that_is_played_is_fetched_ahead() {
    let manifest = "<MPD mediaPresentationDuration='PT1M'><Period><AdaptationSet>\
        <SegmentTemplate media='$RepresentationID$-$Number$.m4s' initialization='$RepresentationID$.mp4' duration='4'/>\
        <Representation id='low'/><Representation id='high'/></AdaptationSet></Period></MPD>";
    let net = two_ahead(Setup::new()).origin(channel(Reply::fresh(manifest)));
    net.ask(play("/list.mpd"));
    eventually("the manifest has been read", || {
        net.ask(play("/high-3.m4s").field("User-Agent", "player"));
        net.metrics().count(FETCHED) > 0
    });
    assert_prefetched(&net, &["high-4.m4s", "high-5.m4s"]);
    assert_eq!(net.origin.last_request().field("User-Agent"), Some("player"));
}

#[test]
fn a_playlist_cannot_lead_the_cache_where_its_client_may_not_go() {
    let blocked = Origin::start(Reply::fresh("never"));
    let text = format!(
        "#EXTM3U\n#EXTINF:4,\n{}\n#EXTINF:4,\n1.ts\n",
        blocked.url("/0.ts").replace("127.0.0.1", "blocked.test")
    );
    let setup = Setup::new().file("hosts", "127.0.0.1 blocked.test").file("blocked", "blocked.test");
    let net = two_ahead(setup)
        .flags(["--hosts", "hosts", "--block-list", "blocked"])
        .forward_to(channel(Reply::fresh(text)));
    net.ask(play("/list.m3u8"));
    assert_prefetched(&net, &["1.ts"]);
    assert_eq!(blocked.request_count(), 0);
}

#[test]
fn nothing_is_fetched_ahead_without_the_option() {
    let mut net = Setup::new().origin(channel(Reply::fresh(playlist(0..9, ""))));
    net.ask("/list.m3u8");
    net.ask("/media/0.ts");
    net.stop();
    assert_eq!(net.origin.request_count(), 2);
}

/// Each path is watched, and has had that many hits.
fn watched(poller: &Poller, setup: Setup, hits: &[(&str, usize)]) -> Scenario {
    let net = setup.forward_to(Object::sized(100 * KIB));
    for &(path, count) in hits {
        (0..=count).for_each(|_| _ = net.ask(path));
    }
    poller.await_list_of(hits.len() as u64);
    net
}

#[test]
fn a_popular_object_that_has_changed_is_fetched_again_and_an_unpopular_one_is_not() {
    let poller = Poller::start(SHORT);
    let net = watched(
        &poller,
        poller.cache().toml("refetch-rate = '1 Gbit/s'"),
        &[("/popular", 2), ("/unpopular", 1)],
    );
    let changed = Object::version(2, 100 * KIB);
    net.origin.switch_to(changed.clone());
    net.await_metric("poller_invalidations_total", 2);
    net.await_metric(FETCHED, 100 * KIB);
    net.ask("/popular").assert_hit().assert_body(changed.content());
    net.ask("/unpopular").assert_miss();
    assert_eq!(net.await_metric("prefetch_used_bytes_total{source=\"changed\"}", 1), 100 * KIB);
}

#[test]
fn fetching_again_keeps_to_its_budget() {
    let poller = Poller::start(SHORT);
    let setup = poller.cache().toml("refetch-rate = '200 KiB/s'\nrefetch-hits = 0");
    let net = watched(&poller, setup, &[("/a", 0), ("/b", 0), ("/c", 0), ("/d", 0), ("/e", 0)]);
    let start = Instant::now();
    net.origin.switch_to(Object::version(2, 100 * KIB));
    net.await_metric(FETCHED, 500 * KIB);
    assert!(start.elapsed().as_secs_f64() >= 2.0);
}

#[test]
fn fetching_again_waits_for_its_window_in_local_time() {
    let hour = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() / 3600;
    let settings = format!(
        "refetch-rate = '1 Gbit/s'\nrefetch-windows = '{}:00-{}:00'",
        (hour + 11) % 24,
        (hour + 14) % 24
    );
    let poller = Poller::start(SHORT);
    let outside = watched(&poller, poller.cache().toml(&settings).env("TZ", "UTC0"), &[("/a", 2)]);
    let inside = poller.cache().toml(&settings).env("TZ", "NZST-12").start();
    (0..3).for_each(|_| _ = inside.connect().ask(&*outside.origin.url("/a")));
    await_gauge(&inside, "poller_vouched_objects", 1);
    outside.origin.switch_to(Object::version(2, 100 * KIB));
    outside.await_metric("poller_invalidations_total", 1);
    inside.await_metric(FETCHED, 100 * KIB);
    outside.ask("/a").assert_miss();
}
