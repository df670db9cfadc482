//! A dead, slow or garbled origin gives 502 or 504 with the cause, and spoils nothing.

use super::assert_proxy_error;
use crate::support::*;

#[test]
fn a_refused_connection_gives_502() {
    // Bound, so that no other test takes the port, but not listening.
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let url = format!("http://{}/", socket.local_addr().unwrap().as_socket().unwrap());
    for setup in Setup::each_back_end() {
        assert_proxy_error(&setup.start().connect().ask(&url), 502, "connection_refused");
    }
}

#[test]
fn a_silent_origin_gives_504() {
    for setup in Setup::each_back_end() {
        let gate = Gate::closed();
        let net = setup.toml("timeouts.origin-response = '200ms'").origin(Reply::ok("").held_by(&gate));
        assert_proxy_error(&net.ask("/a"), 504, "http_response_timeout");
        assert_proxy_error(&net.ask(Ask::new("POST", "/a").body("x")), 504, "http_response_timeout");
        gate.open();
    }
}

#[test]
fn a_garbled_or_ambiguous_response_gives_502_and_is_not_stored() {
    let net = Setup::new().origin(Reply::ok(""));
    let fresh = |fields: &str| {
        format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n{fields}\r\n\r\n1\r\na\r\n0\r\n\r\n")
    };
    for (number, response) in [
        String::new(),
        "SSH-2.0-OpenSSH\r\n".into(),
        "HTTP/1.1 200 OK\r\nCache-Con".into(),
        "HTTP/1.1 099 Low\r\n\r\n".into(),
        "HTTP/1.1 101 Unasked\r\nUpgrade: x\r\nConnection: upgrade\r\n\r\n".into(),
        fresh("Content-Length: 1\r\nContent-Length: 2"),
        fresh("Content-Length: 11\r\nTransfer-Encoding: chunked"),
        fresh("Content-Length: -1"),
        fresh("Transfer-Encoding: gzip, chunked"),
        fresh("Transfer-Encoding: chunked, chunked"),
        fresh("Folded: a\r\n b"),
        fresh("A: b\0"),
        fresh(&format!("Huge: {}", "x".repeat(70_000))),
        fresh(&"Many: x\r\n".repeat(300)),
    ]
    .iter()
    .enumerate()
    {
        let path = format!("/{number}");
        net.origin.switch_to(Reply::raw(response));
        let answer = net.ask(&path);
        assert!(
            answer.status == 502 && answer.field("Proxy-Status").is_some(),
            "{response:.200} gave {answer:?}"
        );
        net.origin.switch_to(Reply::fresh("mended"));
        net.ask(&path).assert_body("mended");
    }
}

#[test]
fn harmless_flaws_in_a_response_are_mended() {
    let net = Setup::new()
        .origin(Reply::raw("HTTP/1.0 200\nSpaced : out\nContent-Length: 2\nContent-Length: 2\n\nok"));
    let answer = net.ask("/a");
    answer.assert_field("Spaced", "out").assert_field("Content-Length", "2").assert_body("ok");
    assert!(answer.field("Date").is_some());
}

#[test]
fn bytes_past_the_end_of_a_response_never_answer_another_request() {
    let forged = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 6\r\n\r\nforged";
    let first =
        Reply::ok("ignored").after(&format!("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok{forged}"));
    let net = Setup::new().shards(1).origin(in_turn([first, Reply::ok("real")]));
    net.ask("/a").assert_body("ok");
    net.ask("/b").assert_body("real");
}

#[test]
fn endless_interim_responses_end_in_502() {
    let net = Setup::new().origin(Reply::ok("").after(&"HTTP/1.1 102 Processing\r\n\r\n".repeat(5000)));
    net.ask("/a").assert_status(502);
}

#[test]
fn the_client_keeps_its_connection_after_an_origin_error() {
    let net = Setup::new().origin(in_turn([
        Reply::raw("garbage\r\n"),
        Reply::raw("garbage\r\n"),
        Reply::ok("fine"),
    ]));
    let mut client = net.connect();
    client.ask("/a").assert_status(502);
    client.ask(Ask::new("HEAD", "/a")).assert_status(502);
    client.ask("/a").assert_body("fine");
}
