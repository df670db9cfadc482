//! SIGHUP.

use super::tls::{Authority, TLS_LISTENER};
use super::*;

/// Changes a file, sends SIGHUP, and waits until the reload has had this result.
#[track_caller]
pub(super) fn reload(proxy: &Proxy, file: &str, contents: &str, result: &str) {
    let selector = format!("reloads_total{{result=\"{result}\"}}");
    let before = proxy.metrics().count(&selector);
    std::fs::write(proxy.path(file), contents).unwrap();
    proxy.process.signal(Signal::HUP);
    proxy.await_metric(&selector, before + 1);
}

#[test]
fn new_lists_apply_to_open_connections_and_downloads_go_on() {
    let (gate, object) = (Gate::closed(), Object::sized(2 * MIB));
    let setup = Setup::new().file("blocked", "").flags(["--block-list", "blocked"]);
    let net = setup.forward_to(object.holding_at(MIB, &gate));
    let download = net.begin("/large").started();
    let mut client = net.connect();
    client.ask("/proxy.pac").assert_status(200);

    reload(&net, "blocked", "127.0.0.1", "ok");
    client.ask(net.aim("/large")).assert_status(403);
    gate.open();
    download.finish().assert_body(object.content());
    assert_eq!(net.metrics().count("block_list_entries"), 1);
}

#[test]
fn new_rules_and_names_apply() {
    let net = with_names(Setup::new(), "old.test").forward_to(Reply::fresh("a"));
    let ask = Ask::get(&url_of("new.test", &net.origin, "/a"));
    std::fs::write(net.path("hosts"), "127.0.0.1 new.test").unwrap();
    reload(&net, "millpond.toml", "[[rule]]\nhosts = 'new.test'\ncache = false", "ok");
    for _ in 0..2 {
        assert!(!net.connect().ask(ask.clone()).assert_body("a").is_hit());
    }
}

#[test]
fn a_bad_file_leaves_all_the_old_settings_in_force() {
    let setup =
        with_names(Setup::new(), "a.test").file("blocked", "127.0.0.1/old").toml("block-list = 'blocked'");
    let net = setup.forward_to(Reply::fresh("a"));
    std::fs::write(net.path("blocked"), "127.0.0.1/new").unwrap();
    for (file, contents, message) in [
        ("hosts", "\na.test", "hosts:2:"),
        ("blocked", "127.0.0.1/new\nnot a host", "blocked:2:"),
        ("millpond.toml", "origin = 'http://a.test'", "has changed; restart"),
        ("millpond.toml", "blok-list = 'blocked'", "millpond.toml:1:"),
    ] {
        let good = std::fs::read(net.path(file)).unwrap();
        reload(&net, file, contents, "failed");
        std::fs::write(net.path(file), good).unwrap();
        net.process.await_stderr(message);
        assert_eq!([net.ask("/old").status, net.ask("/new").status], [403, 200]);
    }
}

#[test]
fn a_new_certificate_is_shown_to_new_clients_and_old_sessions_go_on() {
    let (old, new) = (Authority::new(), Authority::new());
    let setup = Setup::new().file("a.pem", old.issue("a.test")).toml("[[certificate]]\nchain = 'a.pem'");
    let net = setup.toml(TLS_LISTENER).origin(Reply::fresh("a"));
    let mut session = old.dial(net.address, "a.test");
    session.get("a.test", "/").unwrap();
    reload(&net, "a.pem", "half written", "failed");
    old.dial(net.address, "a.test").get("a.test", "/").unwrap();
    reload(&net, "a.pem", &new.issue("a.test"), "ok");
    new.dial(net.address, "a.test").get("a.test", "/").unwrap();
    session.get("a.test", "/").unwrap();
}

#[test]
fn a_listeners_clients_change_and_what_needs_a_restart_is_named() {
    let net = Setup::new().toml(BEHIND_BALANCER).origin(Reply::fresh("a"));
    reload(
        &net,
        "millpond.toml",
        &format!("sqpoll = true\n{BEHIND_BALANCER}\nclients = '10.2.0.0/16'"),
        "ok",
    );
    assert!(net.process.await_stderr("restart").contains("sqpoll"));
    assert_eq!([SUBSCRIBER, "10.2.2.2"].map(|client| connect_as(&net, client).ask("/a").status), [403, 200]);
}
