//! The poller as a server: who may use it, where it may go, how hard it presses, and as a parent.

use std::time::Instant;

use super::far_side::*;
use crate::support::*;

#[test]
fn the_link_shows_neither_urls_nor_the_secret() {
    let poller = Poller::start(LONG);
    let net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/a-telling-name");
    assert!(!poller.cable.has_carried("telling") && !poller.cable.has_carried("a secret of"));
}

#[test]
fn a_cache_with_another_secret_is_turned_away_and_both_sides_say_why() {
    let poller = Poller::start(LONG);
    let net = poller.cache().file("secret", "another secret, as long").forward_to(expired(1));
    net.ask("/a");
    net.process.await_stderr("the secrets differ");
    poller.process.await_stderr("the secrets differ");
    assert!(was_validated(&net.ask("/a")));
    assert_eq!(poller.count("poller_watched_objects"), 0);
}

#[test]
fn it_is_no_open_proxy_and_outlives_nonsense() {
    let (poller, origin) = (Poller::start(LONG), Origin::start(expired(1)));
    for pass in ["", "Millpond 1.1.0.00000000000000000000000000000000"] {
        Client::connect(poller.address)
            .ask(Ask::get(&origin.url("/a")).field("Proxy-Authorization", pass))
            .assert_status(407);
    }
    assert_eq!(origin.request_count(), 0);
    for nonsense in [&b"\x16\x03\x01\xff\xff"[..], b"\x16\x03\x03\x00\x04abcd", b"\0\0\0\0\r\n\r\n"] {
        Client::connect(poller.address).send(nonsense).until_closed();
    }
    await_hit(&poller.cache().forward_to(expired(1)), "/a");
}

#[test]
fn it_does_not_poll_what_its_own_block_list_names() {
    let origin = Origin::start(expired(1));
    let blocked = origin.url("/blocked").replace("127.0.0.1", "localhost");
    let poller = Poller::with(&["--period", SHORT, "--block-list", "blocked"], &[("blocked", "localhost\n")]);
    let cache = poller.cache().file("hosts", "127.0.0.1 localhost").flags(["--hosts", "hosts"]).start();
    cache.connect().ask(&*blocked).assert_status(200);
    cache.connect().ask(&*origin.url("/allowed"));
    cache.await_metric("poller_declined_total", 1);
    poller.await_polls("unchanged", 2);
    assert!(polled_paths(&origin).iter().all(|path| path == "/allowed"));
    assert!(was_validated(&cache.connect().ask(&*blocked)));
}

#[test]
fn it_keeps_to_the_ports_that_its_settings_allow() {
    let (allowed, refused) = (Origin::start(expired(1)), Origin::start(expired(1)));
    let settings = format!("dns = '127.0.0.1:9'\n[access]\nports = [{}]", allowed.address.port());
    let poller = Poller::with(&["--period", SHORT], &[("poller.toml", &settings)]);
    let cache = poller.cache().start();
    for origin in [&refused, &allowed] {
        cache.connect().ask(&*origin.url("/a")).assert_status(200);
    }
    cache.await_metric("poller_declined_total", 1);
    poller.await_polls("unchanged", 2);
    assert_eq!(refused.request_count(), 1);
}

#[test]
fn an_origin_is_polled_no_faster_than_the_rate_and_over_few_connections() {
    let poller =
        Poller::with(&["--period", "200ms", "--origin-rate", "20", "--origin-connections", "2"], &[]);
    let (start, net) = (Instant::now(), poller.cache().forward_to(expired(1)));
    (0..40).for_each(|number| _ = net.ask(&*format!("/{number}")));
    poller.await_polls("unchanged", 30);
    let polls: Vec<_> = net.origin.requests().into_iter().filter(is_poll).collect();
    assert!(polls.len() as f64 <= 3.0 + 20.0 * start.elapsed().as_secs_f64());
    assert!(polls.iter().map(|poll| poll.peer).collect::<std::collections::HashSet<_>>().len() <= 2);
}

#[test]
fn an_adaptive_poller_keeps_what_is_asked_for_and_drops_the_rest() {
    let poller = Poller::with(&["--period", "400ms", "--adaptive", "--shortest-period", "400ms"], &[]);
    let net = poller.cache().forward_to(Object::sized(KIB));
    net.ask("/idle");
    net.ask("/popular");
    poller.await_list_of(2);
    eventually("one is dropped", || {
        net.ask("/popular").is_hit() && poller.count("poller_watched_objects") == 1
    });
    net.origin.switch_to(Object::version(2, KIB));
    eventually("the popular one is invalidated", || !net.ask("/popular").is_hit());
    net.ask("/idle").assert_hit();
}

#[test]
fn the_list_of_a_cache_that_stays_away_is_dropped() {
    let poller = Poller::with(&["--period", LONG, "--forget-after", "100ms"], &[]);
    let mut net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/a");
    poller.await_list_of(1);
    net.kill();
    poller.await_list_of(0);
}

#[test]
fn a_full_list_leaves_the_rest_to_ordinary_validation() {
    let poller = Poller::with(&["--period", LONG, "--memory", "1KiB"], &[]);
    let net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/0");
    (1..10).for_each(|number| _ = net.ask(&*format!("/{number}")));
    poller.process.await_stderr("raise --memory");
    assert!(was_validated(&net.ask("/9")));
}

#[test]
fn as_a_parent_it_passes_everything_on_and_lists_what_goes_by() {
    let poller = Poller::start(LONG);
    let large = Content::generated(1, 3 * MIB);
    let bodies = large.clone();
    let net = poller.cache().flags(["--poller-parent"]).forward_to(move |seen: &Seen| match seen.target() {
        "/chunked" => Reply::ok(bodies.clone()).chunked(),
        "/until-close" => Reply::ok(bodies.clone()).until_close(),
        "/cut" => Reply::ok(bodies.clone()).chunked().cut_at(MIB),
        _ => expired(1).reply(seen),
    });
    await_gauge(&net, "poller_connected", 1);
    net.ask("/a").assert_body(expired(1).content());
    let seen = net.origin.last_request();
    assert!(seen.all("Via").join(",").contains("poller") && seen.field("Proxy-Authorization").is_none());
    await_hit(&net, "/a");
    net.ask("/chunked").assert_body(large.clone());
    net.ask("/until-close").assert_body(large);
    assert!(net.begin("/cut").outcome().cut);
    net.ask(Ask::new("HEAD", "/b")).assert_field("Content-Length", "1024");
    net.ask(Ask::new("POST", "/c").body("text")).assert_status(200);
    assert!(poller.count("poller_relayed_total") >= 5);
}

#[test]
fn a_parent_poller_learns_its_list_with_no_word_from_the_cache() {
    let poller = Poller::start(LONG);
    let net = poller.cache().toml("poller-parent = true").forward_to(Object::sized(KIB));
    await_gauge(&net, "poller_connected", 1);
    // A silent link can offer nothing, and relayed requests come on connections of their own.
    poller.cable.silence_open_connections();
    net.ask("/a");
    poller.cable.silence();
    poller.await_list_of(1);
}

#[test]
fn without_its_parent_poller_a_cache_goes_direct() {
    let mut poller = Poller::start(LONG);
    let net = poller.cache().flags(["--poller-parent"]).forward_to(expired(1));
    net.ask("/a");
    poller.end(Signal::KILL);
    net.ask("/b").assert_body(expired(1).content());
}

#[test]
fn a_wrong_start_names_the_cause_and_the_remedy() {
    let poller = Poller::start(LONG);
    let refusal = |command: &mut std::process::Command| {
        let output = command.output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(refusal(&mut poller.command()).contains("another poller uses it"));
    assert!(refusal(poller.command().args(["--period", "10"])).contains("with its unit"));
    assert!(
        refusal(poller.command().args(["--adaptive", "--longest-period", "1s"])).contains("must lie between")
    );
    assert!(refusal(&mut command(&folder(&[("secret", "\n")]))).contains("make one with"));

    let foreign = folder(&[]);
    std::fs::create_dir(foreign.path().join("state")).unwrap();
    std::fs::write(foreign.path().join("state/list"), "eggs, milk").unwrap();
    assert!(refusal(&mut command(&foreign)).contains("is no polling list"));
    assert_eq!(std::fs::read(foreign.path().join("state/list")).unwrap(), b"eggs, milk");

    assert!(
        Setup::new()
            .flags(["--poller", "127.0.0.1:9", "--secret-file", "absent"])
            .refusal()
            .contains("absent")
    );
}
