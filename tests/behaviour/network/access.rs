//! Each access rule, with a request that it refuses and one that it lets through.

use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::*;

const LOOPBACK_IS_OPEN: &str = "access.destinations = '127.0.0.0/8'";

fn behind_balancer(settings: &str) -> Setup {
    with_names(Setup::new(), "origin.test other.test").toml(settings).toml(BEHIND_BALANCER)
}

#[test]
fn private_clients_are_served_and_others_are_not() {
    let net = behind_balancer(LOOPBACK_IS_OPEN).forward_to(Reply::fresh("a"));
    connect_as(&net, SUBSCRIBER).ask(net.aim("/a")).assert_body("a");
    let refused = connect_as(&net, "203.0.113.7").ask(net.aim("/a"));
    assert!(refused.assert_status(403).text().contains("access.clients"));
    net.await_metric("denied_total{reason=\"client\"}", 1);
    let log = net.await_log(2);
    assert!(log.iter().any(|line| line.contains("203.0.113.7 TCP_DENIED/403")), "{log:?}");
}

#[test]
fn a_listener_may_have_clients_of_its_own() {
    let net = behind_balancer("").toml("clients = '203.0.113.0/24'").origin(Reply::fresh("a"));
    connect_as(&net, "203.0.113.7").ask("/a").assert_body("a");
    connect_as(&net, SUBSCRIBER).ask("/a").assert_status(403);
}

#[test]
fn only_listed_ports_are_reached() {
    let (open, closed) = (Origin::start(Reply::fresh("a")), Origin::start(Reply::fresh("b")));
    let (open_port, closed_port) = (open.address.port(), closed.address.port());
    let proxy =
        Setup::new().toml(&format!("[access]\nports = {open_port}\nconnect-ports = {closed_port}")).start();
    proxy.connect().ask(Ask::get(&open.url("/"))).assert_body("a");
    proxy.connect().ask(Ask::get(&closed.url("/"))).assert_status(403);
    proxy.connect().ask(connect_to("127.0.0.1", closed_port)).assert_status(200);
    proxy.connect().ask(connect_to("127.0.0.1", open_port)).assert_status(403);
    assert_eq!(closed.request_count(), 0);
}

#[test]
fn a_subscriber_reaches_the_box_itself_only_if_that_is_allowed() {
    for (settings, status) in [("", 403), (LOOPBACK_IS_OPEN, 200)] {
        let settings = format!("{settings}\naccess.connect-ports = '1024-65535'");
        let net = behind_balancer(&settings).forward_to(Reply::fresh("a"));
        for name in ["127.0.0.1", "origin.test"] {
            connect_as(&net, SUBSCRIBER).ask(Ask::get(&url_of(name, &net.origin, "/"))).assert_status(status);
            connect_as(&net, SUBSCRIBER)
                .ask(connect_to(name, net.origin.address.port()))
                .assert_status(status);
        }
        assert_eq!(net.origin.request_count() > 0, status == 200);
    }
}

#[test]
fn a_subscriber_never_reaches_the_admin_port() {
    let proxy = behind_balancer(LOOPBACK_IS_OPEN).start();
    let url = format!("http://{}/healthz", proxy.admin);
    connect_as(&proxy, "127.0.0.1").ask(Ask::get(&url)).assert_status(200);
    connect_as(&proxy, SUBSCRIBER).ask(Ask::get(&url)).assert_status(403);
}

#[test]
fn what_loopback_fetched_from_inside_is_not_served_to_a_subscriber() {
    for size in [KIB, 3 * MIB] {
        let mut net = behind_balancer("").shards(1).forward_to(Object::sized(size));
        let [cached, other] = ["/a", "/b"].map(|path| Ask::get(&url_of("origin.test", &net.origin, path)));
        connect_as(&net, "127.0.0.1").ask(cached.clone()).assert_miss();
        connect_as(&net, SUBSCRIBER).ask(cached.clone()).assert_status(403);
        // Nor does the pooled connection carry a subscriber's request.
        connect_as(&net, SUBSCRIBER).ask(other).assert_status(403);
        net.restart();
        connect_as(&net, SUBSCRIBER).ask(cached.clone()).assert_status(403);
        connect_as(&net, "127.0.0.1").ask(cached).assert_hit();
    }
}

#[test]
fn a_subscriber_cannot_join_a_fetch_from_inside() {
    let gate = Gate::closed();
    let net = behind_balancer("").forward_to(Object::sized(MIB).holding_at(KIB, &gate));
    let ask = Ask::get(&url_of("origin.test", &net.origin, "/a"));
    let operator = connect_as(&net, "127.0.0.1").begin(ask.clone()).started();
    connect_as(&net, SUBSCRIBER).ask(ask).assert_status(403);
    gate.open();
    operator.finish().assert_status(200);
}

#[test]
fn the_destination_is_judged_again_after_a_redirect() {
    let inside = Origin::start_on("127.0.0.2:0", Reply::fresh("inside"));
    let location = url_of("inside.test", &inside, "/");
    for (allowed, is_followed) in [("127.0.0.1", false), ("127.0.0.0/8", true)] {
        let net = Setup::new()
            .file("hosts", "127.0.0.2 inside.test")
            .toml(&format!(
                "hosts = 'hosts'\naccess.destinations = '{allowed}'\n[[rule]]\nfollow-redirects = true"
            ))
            .toml(BEHIND_BALANCER)
            .forward_to(Reply::status(302).field("Location", &location));
        let answer = connect_as(&net, SUBSCRIBER).ask(net.aim("/a"));
        assert_eq!(answer.text() == "inside", is_followed);
        assert_eq!(inside.request_count(), usize::from(is_followed));
    }
}

#[test]
fn only_loopback_and_listed_clients_purge() {
    for (settings, status) in [("", 403), ("access.purge-clients = '10.1.0.0/16'", 200)] {
        let net = behind_balancer(settings).origin(Reply::fresh("a"));
        connect_as(&net, SUBSCRIBER).ask("/a").assert_miss();
        connect_as(&net, SUBSCRIBER).ask(Ask::new("PURGE", "/a")).assert_status(status);
        assert_eq!(connect_as(&net, SUBSCRIBER).ask("/a").is_hit(), status == 403);
    }
}

#[test]
fn a_client_cannot_name_another_host_to_the_origin_than_the_keys() {
    let net = behind_balancer("").forward_to(Reply::fresh("a"));
    let url = url_of("origin.test", &net.origin, "/a");
    let ask = Ask::get(&url).field("Host", "evil.test").field("X-Forwarded-Host", "evil.test");
    connect_as(&net, "127.0.0.1").ask(ask).assert_status(200);
    let seen = net.origin.last_request();
    assert!(seen.fields.iter().all(|(_, value)| !value.contains("evil")), "{:?}", seen.fields);
}

#[test]
fn forced_refreshes_past_the_limit_are_answered_from_the_cache() {
    let net = behind_balancer("traffic.refreshes = 1").origin(Reply::fresh("a"));
    let reload = Ask::get("/a").field("Cache-Control", "no-cache");
    connect_as(&net, SUBSCRIBER).ask("/a").assert_miss();
    let hits = [SUBSCRIBER, SUBSCRIBER, "10.2.2.2"]
        .map(|client| connect_as(&net, client).ask(reload.clone()).is_hit());
    assert_eq!((hits, net.origin.request_count()), ([false, true, false], 3));
}

#[test]
fn block_lists_hold_for_requests_and_tunnels() {
    let wide: Vec<u8> =
        "\u{feff}# ads\r\n.Other.Test.\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let net = with_names(Setup::new(), "origin.test a.other.test")
        .file("domains", wide)
        .file("urls", "http://origin.test/private/")
        .flags(["--block-list", "domains", "--block-list", "urls"])
        .forward_to(Reply::fresh("a"));
    let get = |name, path| net.connect().ask(Ask::get(&url_of(name, &net.origin, path))).status;
    assert_eq!(
        [get("a.other.test", "/"), get("origin.test", "/private/a"), get("origin.test", "/a")],
        [403, 403, 200]
    );
    let tunnel = |name| net.connect().ask(connect_to(name, net.origin.address.port())).status;
    assert_eq!([tunnel("a.other.test"), tunnel("origin.test")], [403, 200]);
    assert_eq!((net.origin.request_count(), net.await_metric("denied_total{reason=\"blocked\"}", 3)), (1, 3));
}

fn connect_from(source: Ipv4Addr, address: SocketAddr) -> Client {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
    socket.connect(&address.into()).unwrap();
    Client::over(socket.into())
}

#[test]
fn the_proxy_protocol_is_taken_from_trusted_peers_only() {
    let version_2 = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x0a\x09\x09\x09\xc0\0\x02\x01\x0f\xa0\0\x50";
    for setup in Setup::each_back_end() {
        let net = setup.toml(BEHIND_BALANCER).origin(Reply::fresh("a"));
        net.connect().send(&version_2[..9]).send(&version_2[9..]).ask("/a").assert_body("a");
        assert_eq!(net.origin.last_request().field("X-Forwarded-For"), Some("10.9.9.9"));

        let request = "GET /a HTTP/1.1\r\nHost: a\r\n\r\n";
        connect_from(Ipv4Addr::new(127, 0, 0, 2), net.address).send(version_2).send(request).assert_closed();
        net.connect().send(request).assert_closed();
        net.await_metric("denied_total{reason=\"proxy_protocol\"}", 2);
    }
}

#[test]
fn a_plain_listener_does_not_take_the_proxy_protocol() {
    connect_as(&Setup::new().start(), "127.0.0.1").ask("/").assert_status(400);
}

#[test]
#[ignore = "needs root"]
fn it_becomes_the_given_user_with_no_capability() {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::chown(folder.path(), Some(65534), None).unwrap();
    let store = folder.path().join("store");
    let net = Setup::new()
        .toml("user = 'nobody'")
        .flags(["--store", store.to_str().unwrap()])
        .origin(Reply::fresh("a"));
    net.ask("/a").assert_miss();
    net.ask("/a").assert_hit();
    for thread in std::fs::read_dir(format!("/proc/{}/task", net.process.id())).unwrap() {
        let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        assert!(
            status.contains("Uid:\t65534\t65534\t65534") && status.contains("CapPrm:\t0000000000000000"),
            "{status}"
        );
    }
}
