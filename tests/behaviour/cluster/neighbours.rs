//! Parents and siblings.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::cable::Cable;
use super::far_side::{await_gauge, expired, was_validated};
use crate::support::*;

fn with_parents(addresses: &[SocketAddr]) -> Setup {
    Setup::new().flags(addresses.iter().flat_map(|address| ["--parent".into(), address.to_string()]))
}

/// It waits as long as a busy machine may take.
fn with_sibling(address: SocketAddr) -> Setup {
    Setup::new().flags(["--sibling", &address.to_string()]).toml("sibling-timeout = '2m'")
}

fn paths(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!("/{number}"))
}

#[test]
fn children_agree_on_the_parent_so_each_object_is_fetched_once() {
    let (origin, parents) = (Origin::start(Object::sized(KIB)), [(); 2].map(|()| Setup::new().start()));
    let [one, other] = [parents[0].address, parents[1].address];
    for (io, order) in [("auto", [one, other]), ("epoll", [other, one])] {
        let child = with_parents(&order).flags(["--io", io]).start();
        for path in paths(40) {
            child.connect().ask(&*origin.url(&path)).assert_body(Object::sized(KIB).content());
        }
        assert!(child.await_log(40).iter().all(|line| line.contains("CARP")));
    }
    assert_eq!(origin.request_count(), 40);
    assert!(parents.iter().all(|parent| parent.metrics().count("requests_total{result=\"hit\"}") > 0));
}

#[test]
fn a_heavier_parent_gets_more() {
    let (light, heavy) = (Origin::start(Reply::ok("light")), Origin::start(Reply::ok("heavy")));
    let flags =
        ["--parent".into(), light.address.to_string(), "--parent".into(), format!("{}=9", heavy.address)];
    let net = Setup::new().flags(flags).forward_to(Reply::ok("direct"));
    paths(200).for_each(|path| _ = net.ask(&*path));
    assert!((1..60).contains(&light.request_count()) && light.request_count() + heavy.request_count() == 200);
    assert!(heavy.last_request().target().starts_with(&net.origin.url("/")));
}

#[test]
fn the_keys_of_a_dead_parent_go_to_the_other_until_it_is_back() {
    let (steady, fickle, cable) =
        (Origin::start(Reply::ok("steady")), Origin::start(Reply::ok("fickle")), Cable::unplugged());
    let net = with_parents(&[steady.address, cable.address]).forward_to(Reply::ok("direct"));
    paths(40).for_each(|path| _ = net.ask(&*path).assert_body("steady"));
    let is_up = format!("peer_up{{peer=\"{}\"}}", cable.address);
    await_gauge(&net, &is_up, 0);
    cable.plug_into(fickle.address);
    eventually("it is used again", || paths(40).any(|path| net.ask(&*path).text() == "fickle"));
    await_gauge(&net, &is_up, 1);
}

#[test]
fn with_no_parent_left_the_origin_is_asked_unless_that_is_forbidden() {
    let dead = Cable::unplugged();
    with_parents(&[dead.address]).forward_to(Reply::ok("direct")).ask("/a").assert_body("direct");
    let net = with_parents(&[dead.address]).toml("direct-fallback = false").forward_to(Reply::ok("direct"));
    for ask in [Ask::get("/a"), Ask::get("/a"), Ask::new("POST", "/a").body("text")] {
        net.ask(ask).assert_status(502);
    }
    assert_eq!(net.origin.request_count(), 0);
}

#[test]
fn a_parents_own_error_is_tried_elsewhere_but_the_origins_is_passed_on() {
    let parent = Origin::start(Reply::status(503).field("X-Squid-Error", "ERR_DNS_FAIL 0"));
    let net = with_parents(&[parent.address]).forward_to(Reply::ok("direct"));
    net.ask("/a").assert_body("direct");
    parent.switch_to(Reply::status(503).body("the origin is busy"));
    net.ask("/a").assert_status(503).assert_body("the origin is busy");
}

#[test]
fn validations_ranges_uploads_and_tunnels_pass_through_a_parent() {
    let parent = Setup::new().start();
    let large = Object::sized(5 * MIB);
    let object = large.clone();
    let net =
        with_parents(&[parent.address]).toml("direct-fallback = false").forward_to(move |seen: &Seen| {
            match seen.target() {
                "/large" => object.reply(seen),
                "/echo" => Reply::ok(&seen.body),
                _ => expired(1).reply(seen),
            }
        });
    net.ask("/a");
    assert!(was_validated(&net.ask("/a")));
    net.ask(Ask::get("/large").range(3 * MIB..3 * MIB + 9))
        .assert_body(large.content().slice(3 * MIB..3 * MIB + 9));
    net.ask("/large").assert_body(large.content());
    net.ask(Ask::new("POST", "/echo").body("sent")).assert_body("sent");
    assert!(net.origin.requests().iter().all(|seen| seen.all("Via").join(",").matches("1.1").count() == 2));

    let mut tunnel = net.connect();
    tunnel.send(format!("CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n\r\n", net.origin.address));
    assert!(tunnel.head().line.contains(" 200"));
    tunnel.ask(Ask::new("POST", "/echo").body("tunnelled")).assert_body("tunnelled");
    drop(tunnel);
    parent.await_metric("requests_total{result=\"tunnel\"}", 1);
}

#[test]
fn a_parent_is_no_way_around_the_destination_rules() {
    let parent = Origin::start(Reply::fresh("inside"));
    let listener = "[[listener]]\naddress = '127.0.0.1:0'\nproxy-protocol-from = ['127.0.0.1']";
    let net = with_parents(&[parent.address])
        .toml(listener)
        .file("hosts", "127.0.0.1 inside.test")
        .flags(["--hosts", "hosts"]);
    let (child, url) = (net.start(), format!("http://inside.test:{}/", parent.address.port()));
    let ask_as =
        |client: &str| child.connect().send(format!("PROXY TCP4 {client} 127.0.0.1 1 1\r\n")).ask(&*url);
    ask_as("10.0.0.7").assert_status(403);
    assert_eq!(parent.request_count(), 0);
    ask_as("127.0.0.1").assert_body("inside");
    ask_as("10.0.0.7").assert_status(403);
}

#[test]
fn two_caches_that_are_each_others_parent_still_answer() {
    let cable = Cable::unplugged();
    let first = with_parents(&[cable.address]).forward_to(Reply::fresh("direct"));
    let second = with_parents(&[first.address]).start();
    cable.plug_into(second.address);
    first.ask("/a").assert_body("direct");
}

#[test]
fn a_sibling_gives_what_it_has_and_fetches_nothing() {
    let (origin, cable) = (Origin::start(Object::sized(2 * MIB)), Cable::unplugged());
    let first = with_sibling(cable.address).start();
    let second = with_sibling(first.address).start();
    cable.plug_into(second.address);
    for (path, order) in [("/a", [&first, &second]), ("/b", [&second, &first])] {
        order[0].connect().ask(&*origin.url(path)).assert_miss();
        let cached = Ask::get(&origin.url(path)).field("Cache-Control", "only-if-cached");
        eventually("it is stored", || order[0].connect().ask(cached.clone()).status == 200);
        order[1].connect().ask(&*origin.url(path)).assert_body(Object::sized(2 * MIB).content());
    }
    assert_eq!(origin.request_count(), 2);
    assert!(origin.requests().iter().all(|seen| seen.field("Cache-Control").is_none()));
    assert!(second.await_log(5).iter().any(|line| line.contains("SIBLING_HIT")));
    second.await_metric("peer_requests_total{result=\"missed\"}", 1);
}

#[test]
fn a_sibling_is_spared_what_it_could_not_answer() {
    let sibling = Origin::start(Reply::status(504));
    let net = with_sibling(sibling.address).forward_to(expired(1));
    net.ask("/a").assert_status(200);
    assert_eq!(sibling.last_request().field("Cache-Control"), Some("only-if-cached"));
    let reload = Ask::get("/b").field("Cache-Control", "no-cache");
    for ask in [Ask::get("/a"), reload, Ask::get("/c").field("Authorization", "x"), Ask::new("DELETE", "/d")]
    {
        net.ask(ask);
    }
    assert_eq!(sibling.request_count(), 1);
    sibling.stop();
    net.ask("/e").assert_status(200);
}

#[test]
fn a_sibling_that_hangs_is_given_up_on() {
    let gate = Gate::closed();
    let sibling = Origin::start(Reply::fresh("late").held_by(&gate));
    let setup =
        Setup::new().flags(["--sibling", &sibling.address.to_string()]).toml("sibling-timeout = '50ms'");
    let net = setup.forward_to(Reply::fresh("direct"));
    net.ask("/a").assert_body("direct");
    await_gauge(&net, "peer_up", 0);
    gate.open();
}

#[test]
fn reverse_proxies_of_one_site_can_be_siblings() {
    let origin = Origin::start(Object::sized(KIB));
    let first = Setup::new().flags(["--origin", &origin.url("/base")]).start();
    let second = with_sibling(first.address).flags(["--origin", &origin.url("/base")]).start();
    eventually("it is stored", || first.connect().ask("/a").is_hit());
    second.connect().ask("/a").assert_body(Object::sized(KIB).content());
    assert_eq!(origin.request_count(), 1);
}

/// A port that was free a moment ago, on an address that no other test uses.
pub(super) fn private_address() -> SocketAddr {
    let host = std::net::Ipv4Addr::new(127, 77, fastrand::u8(..), fastrand::u8(1..255));
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap()
}

#[test]
#[ignore = "needs Debian's squid"]
fn squid_works_as_parent_and_as_sibling() {
    let (folder, address) = (tempfile::tempdir().unwrap(), private_address());
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
    let settings = format!(
        "http_port {address}\nhttp_access allow all\npid_filename none\naccess_log none\ncache_log /dev/null\n\
         visible_hostname squid\ndns_nameservers 127.0.0.1\npinger_enable off\nmaximum_object_size_in_memory 8 MB\n\
         shutdown_lifetime 0 seconds\nnetdb_filename none\n"
    );
    std::fs::write(folder.path().join("squid.conf"), settings).unwrap();
    let mut squid =
        Process::spawn(Command::new("squid").args(["-N", "-f"]).arg(folder.path().join("squid.conf")));
    eventually("Squid listens", || TcpStream::connect(address).is_ok());

    let object = Object::sized(2 * MIB).with(|reply| reply.field("Date", http_date(0)));
    let origin = Origin::start(object.clone());
    let child = with_parents(&[address]).start();
    let caches = [&child, &with_parents(&[address]).start(), &with_sibling(address).start()];
    for cache in caches {
        cache.connect().ask(&*origin.url("/a")).assert_body(object.content());
        cache.connect().ask(&*origin.url("/a")).assert_hit();
    }
    assert_eq!(origin.request_count(), 1);
    assert!(origin.last_request().all("Via").join(",").contains("squid"));
    caches[2].connect().ask(&*origin.url("/not-in-squid")).assert_body(object.content());
    assert!(!origin.last_request().all("Via").join(",").contains("squid"));
    let part = MIB + 5..MIB + 50;
    child
        .connect()
        .ask(Ask::get(&origin.url("/part")).range(part.clone()))
        .assert_body(object.content().slice(part));

    squid.signal(Signal::KILL);
    squid.wait();
    child.connect().ask(&*origin.url("/b")).assert_body(object.content());
}
