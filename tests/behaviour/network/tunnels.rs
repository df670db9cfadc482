//! CONNECT, and the tunnel that is chosen by a TLS server name.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use super::reload::reload;
use super::tls::Authority;
use super::*;

/// The two ends of a new tunnel. `early` is sent right behind the request.
fn open_tunnel(proxy: &Proxy, early: &str) -> (Client, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let mut client = proxy.connect();
    client.send(format!("CONNECT {address} HTTP/1.1\r\nHost: {address}\r\n\r\n{early}"));
    client.answer_to("CONNECT").assert_status(200).assert_no_field("Content-Length");
    let far_end = listener.accept().unwrap().0;
    far_end.set_read_timeout(Some(PATIENCE)).unwrap();
    (client, far_end)
}

#[test]
fn bytes_pass_both_ways_at_once_and_each_side_closes_by_itself() {
    let content = Content::generated(1, 12 * MIB).to_vec();
    for setup in Setup::each_back_end() {
        let proxy = setup.start();
        let (mut client, far_end) = open_tunnel(&proxy, "early");
        let mut sending = client.socket().try_clone().unwrap();
        let echoed = std::thread::scope(|scope| {
            scope.spawn(|| {
                sending.write_all(&content).and_then(|()| sending.shutdown(Shutdown::Write)).unwrap()
            });
            scope.spawn(move || {
                std::io::copy(&mut &far_end, &mut &far_end).unwrap();
                (&far_end).write_all(b"late").unwrap();
            });
            client.until_closed()
        });
        assert!(echoed == [&b"early"[..], &content, b"late"].concat());
        assert!(proxy.await_log(1)[0].contains("TCP_TUNNEL/200"));
        assert_eq!(
            proxy.await_metric("tunnel_bytes_total{direction=\"to_client\"}", 12 * MIB + 9),
            12 * MIB + 9
        );
    }
}

#[test]
fn a_reset_is_passed_on_as_a_reset() {
    let proxy = Setup::new().start();
    let (client, far_end) = open_tunnel(&proxy, "");
    socket2::SockRef::from(&far_end).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(far_end);
    assert_eq!(client.socket().read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn an_idle_tunnel_is_closed() {
    let proxy = Setup::new().toml("timeouts.tunnel-idle = '1s'").start();
    let (mut client, _far_end) = open_tunnel(&proxy, "");
    client.assert_closed();
    eventually("no tunnel is open", || proxy.metrics().count("tunnels") == 0);
}

#[test]
fn a_tunnel_to_a_closed_port_gets_502_and_a_reverse_proxy_opens_none() {
    let net = Setup::new().origin(Reply::ok("a"));
    net.connect().ask(connect_to("127.0.0.1", net.origin.address.port())).assert_status(405);
    let closed = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    closed.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let port = closed.local_addr().unwrap().as_socket().unwrap().port();
    Setup::new().start().connect().ask(connect_to("127.0.0.1", port)).assert_status(502);
}

#[test]
fn a_tls_session_passes_through_connect() {
    let authority = Authority::new();
    let origin = authority.serve("127.0.0.1:0", "origin.test", "secret");
    let proxy = with_names(Setup::new(), "origin.test").start();
    let mut client = proxy.connect();
    client.ask(connect_to("origin.test", origin.port())).assert_status(200);
    let mut session = authority.connect(client.socket().try_clone().unwrap(), "origin.test");
    assert_eq!(session.get("origin.test", "/").unwrap(), b"secret");
}

fn tunnelling_by_name(setup: Setup, origin_port: u16) -> Proxy {
    with_names(setup, "a.cdn.test blocked.cdn.test unlisted.test")
        .file("blocked", "blocked.cdn.test")
        .toml("block-list = 'blocked'\n[[rule]]\nhosts = '*.cdn.test'")
        .toml(&format!("[[listener]]\naddress = '127.0.0.1:0'\nmode = 'sni'\norigin-port = {origin_port}"))
        .start()
}

#[test]
fn a_listed_server_name_is_tunnelled_and_no_other() {
    let (authority, content) = (Authority::new(), Content::generated(1, 2 * MIB));
    let origin = authority.serve("127.0.0.1:0", "*.cdn.test", content.clone());
    for setup in Setup::each_back_end() {
        let proxy = tunnelling_by_name(setup, origin.port());
        let get = |name| authority.dial(proxy.address, name).get(name, "/");
        assert!(get("a.cdn.test").unwrap() == content.to_vec());
        // A client names no server when it connects to an address.
        assert!(["blocked.cdn.test", "unlisted.test", "127.0.0.1"].iter().all(|name| get(name).is_err()));
        proxy.connect().send("GET / HTTP/1.1\r\nHost: a.cdn.test\r\n\r\n").assert_closed();
        proxy.await_metric("denied_total{reason=\"blocked\"}", 1);
        proxy.await_metric("denied_total{reason=\"unlisted\"}", 1);
    }
}

#[test]
fn a_server_name_that_resolves_to_the_cache_itself_ends_at_once() {
    let proxy = tunnelling_by_name(Setup::new(), 443);
    let settings = std::fs::read_to_string(proxy.path("millpond.toml")).unwrap();
    reload(&proxy, "millpond.toml", &settings.replace("443", &proxy.address.port().to_string()), "ok");
    assert!(Authority::new().dial(proxy.address, "a.cdn.test").get("a.cdn.test", "/").is_err());
    proxy.await_metric("denied_total{reason=\"loop\"}", 1);
    assert_eq!(proxy.metrics().count("connections_accepted_total"), 1);
}
