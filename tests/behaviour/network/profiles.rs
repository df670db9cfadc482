//! Each profile against a mock of its service, reached as DNS steering would bring clients.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

/// One mock answers for all the names, and tells them apart by `Host`.
struct Steered {
    proxy: Proxy,
    origin: Origin,
}

impl Steered {
    fn start(setup: Setup, names: &[&str], behaviour: impl Behaviour) -> Self {
        let origin = Origin::start(behaviour);
        let listener =
            format!("address = '127.0.0.1:0'\nmode = 'steered'\norigin-port = {}", origin.address.port());
        let proxy = with_names(setup, &names.join(" ")).toml(&format!("[[listener]]\n{listener}")).start();
        Self { proxy, origin }
    }

    fn ask(&self, host: &str, ask: impl Into<Ask>) -> Answer {
        self.proxy.connect().ask(ask.into().field("Host", host))
    }
}

fn profile(name: &str) -> Setup {
    Setup::new().flags(["--profiles", name])
}

fn host_of(seen: &Seen) -> &str {
    seen.field("Host").unwrap().split(':').next().unwrap()
}

/// A redirect to the same mock under another name.
fn redirect(seen: &Seen, status: u16, host: &str, path: &str) -> Reply {
    let port = seen.field("Host").unwrap().split(':').nth(1).unwrap();
    Reply::status(status).field("Location", format!("http://{host}:{port}{path}"))
}

/// As download servers send it: with nothing said of its lifetime.
fn bare(length: u64) -> Object {
    Object::sized(length).with(|reply| reply.without("Cache-Control"))
}

const STEAM: [&str; 3] = ["cache1-ams.steamcontent.com", "cache2-fra.steamcontent.com", "evil.test"];
const STEAM_AGENT: &str = "Valve/Steam HTTP Client 1.0";
const CHUNK: &str = "/depot/441/chunk/0a4d55a8d778e5022fab701977c5d840bbc486d0";

#[test]
fn steam_chunks_are_shared_between_servers_and_found_behind_a_redirect() {
    let chunk = bare(MIB + 7);
    let content = chunk.content();
    let net = Steered::start(profile("steam"), &STEAM, move |seen: &Seen| match host_of(seen) {
        "cache1-ams.steamcontent.com" => redirect(seen, 302, STEAM[1], seen.target()),
        _ => chunk.reply(seen),
    });
    let ask = |token| Ask::get(&format!("{CHUNK}?token={token}")).field("User-Agent", STEAM_AGENT);
    net.ask(STEAM[0], ask(1)).assert_field("X-Upstream-Cache-Status", "MISS").assert_body(content.clone());
    net.ask(STEAM[1], ask(2)).assert_field("X-Upstream-Cache-Status", "HIT").assert_body(content);
    assert_eq!(
        (net.origin.request_count(), net.origin.last_request().target()),
        (2, &*format!("{CHUNK}?token=1"))
    );
    net.proxy.await_metric("service_saved_bytes_total{service=\"steam\"}", MIB + 7);
}

#[test]
fn neither_steams_agent_nor_a_redirect_lets_another_host_fill_its_keys() {
    let setup = profile("steam").toml("[[rule]]\nhosts = 'evil.test'");
    let net = Steered::start(setup, &STEAM, |seen: &Seen| match host_of(seen) {
        "cache1-ams.steamcontent.com" => redirect(seen, 302, "evil.test", CHUNK).cache_control("max-age=600"),
        host => Reply::fresh(host.to_owned()),
    });
    let ask = Ask::get(CHUNK).field("User-Agent", STEAM_AGENT);
    net.ask("evil.test", ask.clone()).assert_body("evil.test");
    net.ask(STEAM[0], ask.clone()).assert_status(302);
    net.ask(STEAM[1], ask.clone()).assert_miss().assert_body(STEAM[1]);
    net.ask("unlisted.test", ask).assert_status(403);
}

#[test]
fn a_circle_of_redirects_ends() {
    let net = Steered::start(profile("steam"), &STEAM, |seen: &Seen| redirect(seen, 307, STEAM[0], CHUNK));
    assert!(matches!(net.ask(STEAM[0], CHUNK).status, 307 | 502 | 508));
    assert!(net.origin.request_count() <= 10);
}

#[test]
fn windows_update_takes_probes_and_far_ranges_under_changing_signatures() {
    let hosts = ["tlu.dl.delivery.mp.microsoft.com", "au.download.windowsupdate.com"];
    let file = bare(60 * GIB);
    let net = Steered::start(profile("windows-update"), &hosts, file.clone());
    for range in [0..2, 55 * GIB..55 * GIB + MIB] {
        let ask = |signature| {
            Ask::get(&format!("/filestreamingservice/files/7?P4={signature}")).range(range.clone())
        };
        let content = file.content().slice(range.clone());
        net.ask(hosts[0], ask(1)).assert_status(206).assert_body(content.clone());
        net.ask(hosts[1], ask(2)).assert_hit().assert_body(content);
    }
    assert!(net.origin.requests().iter().all(|seen| seen.target().ends_with("P4=1")));
}

#[test]
fn windows_trust_lists_and_control_traffic_pass_through() {
    let hosts = ["ctldl.windowsupdate.com", "geo.prod.do.dsp.mp.microsoft.com"];
    let net = Steered::start(profile("windows-update"), &hosts, Reply::fresh("a"));
    let lists = ["authrootstl", "pinrulesstl", "disallowedcertstl"]
        .map(|name| (hosts[0], format!("/en/{name}.cab?1")));
    for (host, path) in lists.iter().chain([&(hosts[1], "/geo".into())]).flat_map(|pair| [pair; 2]) {
        net.ask(host, &**path).assert_body("a");
    }
    assert_eq!(net.origin.request_count(), 8);
}

#[test]
fn xbox_ranges_in_a_row_share_connections_to_the_origin() {
    let (hosts, game) = (["assets1.xboxlive.com", "assets2.xboxlive.com"], bare(16 * MIB));
    let net = Steered::start(profile("xbox"), &hosts, game.clone());
    for (pass, host) in hosts.iter().enumerate() {
        let mut console = net.proxy.connect();
        for range in (0..8).map(|index| index * 2 * MIB..(index + 1) * 2 * MIB) {
            let answer = console.ask(Ask::get("/7/game.xvc").field("Host", host).range(range.clone()));
            assert!(answer.assert_body(game.content().slice(range)).is_hit() || pass == 0);
        }
    }
    let peers: std::collections::HashSet<_> = net.origin.requests().iter().map(|seen| seen.peer).collect();
    assert!(peers.len() <= 3, "{} connections", peers.len());
    assert_eq!(net.origin.sent_bytes(), 16 * MIB);
}

#[test]
fn playstation_ranges_follow_redirects_between_cdns() {
    let hosts = ["gs2.ww.prod.dl.playstation.net", "a01.gs2.ww.prod.dl.playstation.net.edgesuite.net"];
    let package = bare(4 * GIB);
    let range = 18 * MIB..36 * MIB;
    let content = package.content().slice(range.clone());
    let net =
        Steered::start(profile("playstation"), &hosts, move |seen: &Seen| match host_of(seen) == hosts[0] {
            true => redirect(seen, 302, hosts[1], seen.target()),
            false => package.reply(seen),
        });
    let ask = |id| Ask::get(&format!("/gs2/appkgo/game_0.pkg?downloadId={id}")).range(range.clone());
    net.ask(hosts[0], ask(1)).assert_status(206).assert_body(content.clone());
    net.ask(hosts[0], ask(2)).assert_hit().assert_body(content);
}

#[test]
fn blizzard_servers_may_disagree_on_etags_and_a_429_is_not_kept() {
    let (hosts, archive) = (["level3.blizzard.com", "eu.cdn.blizzard.com"], bare(8 * MIB));
    let net = Steered::start(profile("blizzard"), &hosts, Reply::status(429).cache_control("max-age=600"));
    let ask = Ask::get("/tpr/wow/data/0a/4d/0a4d");
    net.ask(hosts[0], ask.clone().range(0..KIB)).assert_status(429);

    let content = archive.content();
    net.origin.switch_to(move |seen: &Seen| {
        let part = seen
            .range(8 * MIB)
            .map_or(archive.whole(), |range| archive.part(range.start..range.end.min(8 * MIB)));
        part.without("ETag").field("ETag", format!("\"{}\"", host_of(seen)))
    });
    net.ask(hosts[0], ask.clone().range(0..4 * MIB)).assert_body(content.slice(0..4 * MIB));
    net.ask(hosts[1], ask.clone()).assert_body(content.clone());
    net.ask(hosts[0], ask).assert_hit().assert_body(content);
    assert_eq!(net.origin.sent_bytes(), 8 * MIB);
}

#[test]
fn riot_gets_many_small_ranges_in_one_response_and_fresh_release_lists() {
    let (host, bundle) = ("lol.dyn.riotcdn.net", bare(2 * MIB));
    let net = Steered::start(profile("riot"), &[host], bundle.clone());
    let starts = (0..40).map(|index| index * 50_000);
    let ranges: Vec<_> = starts.clone().map(|start| format!("{start}-{}", start + 99)).collect();
    for is_warm in [false, true] {
        let answer = net
            .ask(host, Ask::get("/bundles/A.bundle").field("Range", format!("bytes={}", ranges.join(","))));
        assert!(answer.assert_status(206).field("Content-Type").unwrap().starts_with("multipart/byteranges"));
        assert_eq!(answer.is_hit(), is_warm);
        let holds =
            |start| memchr::memmem::find(&answer.body, &bundle.content().slice(start..start + 100).to_vec());
        assert!(starts.clone().all(|start| holds(start).is_some()));
    }
    net.origin.switch_to(Reply::fresh("list"));
    for path in ["/releases/releaselisting_EUW", "/client/live.version"].repeat(2) {
        assert!(!net.ask(host, path).is_hit());
    }
}

/// Two mirrors give one download of `package`, and `index` is revalidated at each mirror.
fn check_repository(setup: Setup, mirrors: [(&str, &str); 2], package: &str, index: &str) {
    let net = Steered::start(setup, &mirrors.map(|(host, _)| host), Object::sized(300 * KIB));
    let get = |mirror: usize, path| net.ask(mirrors[mirror].0, &*format!("{}{path}", mirrors[mirror].1));
    get(0, package).assert_miss();
    get(1, package).assert_hit();
    for (mirror, is_conditional) in [(0, false), (0, true), (1, false)] {
        get(mirror, index).assert_status(200);
        assert_eq!(net.origin.last_request().field("If-None-Match").is_some(), is_conditional);
    }
    assert_eq!(net.origin.request_count(), 4);
}

#[test]
fn apt_mirrors_share_packages_and_hashed_files_but_not_indexes() {
    let mirrors = [("deb.debian.org", "/debian"), ("mirror.test", "/pub/debian")];
    for file in ["/pool/main/a/a_1_all.deb", "/dists/stable/main/by-hash/SHA256/0a4d"] {
        let setup = profile("apt").toml("mirrors.debian = 'mirror.test/pub/debian'");
        check_repository(setup, mirrors, file, "/dists/stable/InRelease");
    }
}

#[test]
fn dnf_mirrors_share_packages_but_not_indexes() {
    let mirrors = [("dl.fedoraproject.org", "/pub/fedora/linux"), ("mirror.test", "/fedora")];
    let setup = profile("dnf").toml("mirrors.fedora = 'mirror.test/fedora'");
    check_repository(
        setup,
        mirrors,
        "/updates/43/Packages/a-1.noarch.rpm",
        "/updates/43/repodata/repomd.xml",
    );
}

#[test]
fn viewers_share_a_segment_while_it_fills_and_a_live_playlist_moves_on() {
    let (gate, segment) = (Gate::closed(), bare(MIB));
    let net = profile("hls-dash").origin(segment.holding_at(100 * KIB, &gate));
    let viewers = [(); 5].map(|()| net.begin("/live/7.m4s").received(50 * KIB));
    gate.open();
    for viewer in viewers {
        viewer.finish().assert_body(segment.content());
    }
    assert_eq!(net.origin.request_count(), 1);

    // By its date alone, it would be taken to be fresh for days.
    let sequence = AtomicUsize::new(0);
    net.origin.switch_to(move |_: &Seen| {
        Reply::ok(sequence.fetch_add(1, Ordering::SeqCst).to_string())
            .field("Last-Modified", http_date(-10_000_000))
    });
    for playlist in ["/live/index.m3u8", "/live/index.mpd"] {
        let first = net.ask(playlist).text();
        eventually("the playlist changes", || net.ask(playlist).text() != first);
    }
}

fn cache_domains() -> Setup {
    let index = r#"{"cache_domains": [
        {"name": "games", "description": "", "domain_files": ["games.txt"], "mixed_content": true},
        {"name": "steam", "description": "", "domain_files": ["steam.txt"], "notes": ""}]}"#;
    Setup::new()
        .file("lists/cache_domains.json", index)
        .file("lists/games.txt", "# CDNs\r\n*.cdn.test\r\nDL.Games.Test\r\n")
        .file("lists/steam.txt", "lancache.steamcontent.com\n")
        .toml("cache-domains = 'lists'\nhostname = 'box1'")
}

#[test]
fn a_cache_domains_checkout_is_read_as_it_is() {
    let hosts = ["a.cdn.test", "dl.games.test", STEAM[0]];
    let net = Steered::start(cache_domains().flags(["--log-format", "lancache"]), &hosts, bare(KIB));
    net.ask(hosts[0], "/a?1").assert_miss();
    net.ask(hosts[1], "/a?2").assert_hit();
    net.ask("cdn.test", "/a").assert_status(403);
    net.ask(STEAM[0], "/a").assert_miss();
    let log = net.proxy.await_log(4);
    let is_the_hit =
        |line: &String| line.starts_with("[games] 127.0.0.1 / ") && line.contains(r#""HIT" "dl.games.test""#);
    assert!(log.iter().any(is_the_hit), "{log:#?}");
}

#[test]
fn the_lancache_conventions_hold() {
    let net = Steered::start(cache_domains(), &["a.cdn.test"], in_turn([Reply::ok("old"), Reply::ok("new")]));
    (net.ask("10.0.0.2", "/lancache-heartbeat")
        .assert_status(204)
        .assert_field("X-LanCache-Processed-By", "box1"))
    .assert_field("Access-Control-Allow-Origin", "*")
    .assert_field("Access-Control-Expose-Headers", "*");

    net.ask("a.cdn.test", "/a").assert_body("old");
    assert_eq!(net.origin.last_request().field("X-LanCache-Processed-By"), Some("box1"));
    net.ask("a.cdn.test", "/a?nocache=1").assert_field("X-Upstream-Cache-Status", "MISS").assert_body("new");
    net.ask("a.cdn.test", "/a").assert_field("X-Upstream-Cache-Status", "HIT").assert_body("new");

    let passed = |cache| net.ask("a.cdn.test", Ask::get("/a").field("X-LanCache-Processed-By", cache)).status;
    assert_eq!([passed("box0,box1"), passed("box10")], [508, 200]);
}
