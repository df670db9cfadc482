//! The admin routes, `millpond purge` and `millpond top`.

use std::net::{SocketAddr, TcpListener};

use serde_json::Value;

use super::{Ran, run};
use crate::support::*;

fn query(route: &str, name: &str, value: &str) -> String {
    format!(
        "{route}?{}",
        url::form_urlencoded::Serializer::new(String::new()).append_pair(name, value).finish()
    )
}

fn purge_of(net: &Scenario, path: &str) -> Ask {
    Ask::new("POST", &query("/purge", "url", &net.origin.url(path)))
}

fn look_up(net: &Scenario, path: &str) -> Value {
    let answer = net.ask_admin(Ask::get(&query("/lookup", "url", &net.origin.url(path))));
    serde_json::from_slice(&answer.assert_status(200).body).unwrap()
}

fn purge(nodes: &[SocketAddr], words: &[&str]) -> Ran {
    let nodes: Vec<String> = nodes.iter().map(SocketAddr::to_string).collect();
    run(millpond().args(["purge", "--admin", &nodes.join(",")]).args(words))
}

/// A forward proxy that holds these paths.
fn holding(setup: Setup, paths: &[&str]) -> Scenario {
    let net = setup.forward_to(Object::sized(KIB));
    for path in paths {
        net.ask(*path).assert_miss();
        net.ask(*path).assert_hit();
    }
    net
}

#[test]
fn a_running_cache_is_healthy_and_ready() {
    for setup in Setup::each_back_end() {
        let proxy = setup.start();
        proxy.ask_admin("/healthz").assert_status(200);
        proxy.ask_admin("/readyz").assert_status(200);
    }
}

#[test]
fn a_draining_cache_is_no_longer_ready() {
    let gate = Gate::closed();
    let net = Setup::new().toml("timeouts.drain = '2m'").origin(Object::sized(MIB).holding_at(KIB, &gate));
    let download = net.begin("/a").started();
    net.process.signal(Signal::TERM);
    eventually("it says so", || net.ask_admin("/readyz").status == 503);
    gate.open();
    download.finish().assert_status(200);
}

#[test]
fn a_wrong_route_method_or_query_is_told_what_would_be_right() {
    let proxy = Setup::new().start();
    assert!(proxy.ask_admin("/metric").assert_status(404).text().contains("/metrics"));
    proxy.ask_admin("/purge?host=a.example").assert_status(405).assert_field("Allow", "POST");
    for target in ["/purge", "/purge?host=", "/purge?all=1", "/purge?url=http://a.example/?b=1&c=2"] {
        assert!(proxy.ask_admin(Ask::new("POST", target)).assert_status(400).text().contains("prefix="));
    }
    for target in ["/purge?url=%00", "/purge?prefix=ftp://a", "/purge?host=a%20b", "/purge?service=nonesuch"]
    {
        proxy.ask_admin(Ask::new("POST", target)).assert_status(400);
    }
    proxy.ask_admin("/lookup?url=%3A").assert_status(400);
}

#[test]
fn a_look_up_tells_what_is_cached_without_fetching_it() {
    let net = holding(Setup::new(), &["/a?b=1&c=2"]);
    assert_eq!(look_up(&net, "/a?b=1&c=2")["presence"], "fresh");
    assert_eq!(look_up(&net, "/a")["presence"], "absent");
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn purge_removes_a_url_or_a_prefix_and_nothing_else() {
    let net = holding(Setup::new(), &["/a?b=1&c=%20+2", "/b/1", "/b/2", "/c"]);
    let url = net.origin.url("/a?b=1&c=%20+2");
    let said = purge(&[net.admin], &[&url, "--prefix", &net.origin.url("/b/")]).succeeded();
    assert_eq!(said.matches(": purged ").count(), 2, "{said}");
    assert!(purge(&[net.admin], &[&url]).succeeded().contains("was not cached"));
    for path in ["/a?b=1&c=%20+2", "/b/1", "/b/2"] {
        net.ask(path).assert_miss();
    }
    net.ask("/c").assert_hit();
}

#[test]
fn purge_goes_to_every_node_and_names_those_that_failed() {
    let nodes = [holding(Setup::new(), &["/a"]), holding(Setup::new(), &["/a"])];
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let foreign = Origin::start(Reply::ok("{}"));
    let failing = [silent.local_addr().unwrap(), foreign.address];
    let everybody = [failing[0], nodes[0].admin, failing[1], nodes[1].admin];
    let message = format!("failed on 2 of 4 nodes: {}, {}", failing[0], failing[1]);
    std::thread::scope(|scope| {
        scope.spawn(|| drop(silent.accept()));
        purge(&everybody, &["--host", "127.0.0.1"]).failed_saying(&message);
    });
    for node in nodes {
        node.ask("/a").assert_miss();
    }
}

#[test]
fn a_relayed_purge_needs_the_token() {
    let setup = Setup::new().file("token", "\u{feff}sesame\r\n").toml("admin-token-file = 'token'");
    let net = holding(setup, &["/a"]);
    let relayed = || purge_of(&net, "/a").field("X-Forwarded-For", "192.0.2.1");
    net.ask_admin(relayed()).assert_status(401).assert_field("WWW-Authenticate", "Bearer");
    net.ask_admin(relayed().field("Authorization", "Bearer open")).assert_status(401);
    net.ask("/a").assert_hit();
    net.ask_admin(relayed().field("Authorization", "Bearer sesame")).assert_status(200);
    net.ask("/a").assert_miss();
}

#[test]
fn purge_sends_the_token_of_its_file_and_a_reload_changes_the_one_that_counts() {
    let setup = Setup::new().file("token", "old\n").file("mine", "new\n").toml("admin-token-file = 'token'");
    let proxy = setup.start();
    let mine = proxy.path("mine");
    let attempt = || purge(&[proxy.admin], &["--host", "a.example", "--token-file", mine.to_str().unwrap()]);
    attempt().failed_saying("the admin token is wrong");
    std::fs::copy(&mine, proxy.path("token")).unwrap();
    proxy.process.signal(Signal::HUP);
    proxy.await_metric("reloads_total{result=\"ok\"}", 1);
    attempt().succeeded();
}

#[test]
fn a_purge_from_a_web_page_is_refused() {
    let net = holding(Setup::new(), &["/a"]);
    net.ask_admin(purge_of(&net, "/a").field("Origin", format!("http://{}", net.admin))).assert_status(403);
    net.ask("/a").assert_hit();
}

#[test]
fn top_reports_results_phases_services_disks_and_shards() {
    let net = holding(Setup::new(), &["/a", "/b", "/c"]);
    net.await_metric("requests_total", 6);
    let top =
        |address: SocketAddr| run(millpond().args(["top", "--interval=10ms", &format!("--admin={address}")]));
    let report = top(net.admin).succeeded();
    assert!(report.contains("saved since start 3.07 kB (50.0%)"), "{report}");
    assert!(report.lines().any(|line| line.starts_with("hit ") && line.ends_with(" 3")), "{report}");
    for row in ["\naccess ", "\nother ", "store ", "\n1 "] {
        assert!(report.contains(row), "{row} in {report}");
    }
    top(net.origin.address).failed_saying("not that of a millpond admin port");
}
