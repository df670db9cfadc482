//! A malformed or ambiguous request is refused, its connection is closed, and the origin never sees it.

use crate::support::*;

#[track_caller]
fn assert_refused(net: &Scenario, status: u16, request: &str) {
    let mut client = net.connect();
    let answer = client.send(format!("{request}GET /smuggled HTTP/1.1\r\nHost: h\r\n\r\n")).answer();
    assert_eq!(answer.status, status, "{request:?} got {answer:?}");
    assert!(
        answer.field("Proxy-Status").is_some() && !answer.body.is_empty(),
        "no cause is given: {answer:?}"
    );
    client.assert_closed();
    assert_eq!(net.origin.request_count(), 0, "{request:?} was passed on");
}

#[test]
fn a_malformed_request_line_is_refused() {
    let net = Setup::new().origin(Reply::ok(""));
    for line in [
        "GET /",
        "GET  / HTTP/1.1",
        "GET /a b HTTP/1.1",
        "GET / HTTP/1.1 ",
        "GET / http/1.1",
        "G\0T / HTTP/1.1",
        "GET /\x7f HTTP/1.1",
        "GET a HTTP/1.1",
        "GET * HTTP/1.1",
        "GET /a#b HTTP/1.1",
        "GET ftp://h/ HTTP/1.1",
        "GET http://user@h/ HTTP/1.1",
        "GET http:///a HTTP/1.1",
        "GET http://h:99999/ HTTP/1.1",
        "CONNECT h HTTP/1.1",
        "\x16\x03\x01\x02\x00\x01",
    ] {
        assert_refused(&net, 400, &format!("{line}\r\nHost: h\r\n\r\n"));
    }
    assert_refused(&net, 505, "GET / HTTP/2.0\r\nHost: h\r\n\r\n");
}

#[test]
fn a_request_needs_exactly_one_valid_host() {
    let net = Setup::new().origin(Reply::ok(""));
    for fields in [
        "",
        "Host:\r\n",
        "Host: a\r\nHost: a\r\n",
        "Host: a b\r\n",
        "Host: a/b\r\n",
        "Host: a:x\r\n",
        "Host: [::1\r\n",
    ] {
        assert_refused(&net, 400, &format!("GET / HTTP/1.1\r\n{fields}\r\n"));
    }
}

#[test]
fn a_malformed_field_is_refused() {
    let net = Setup::new().origin(Reply::ok(""));
    for field in ["A : b", " A: b", "A: b\r\n c", "A", ": b", "A: b\0", "A: b\rc", "A: b\nC: d", "Ä: b"] {
        assert_refused(&net, 400, &format!("GET / HTTP/1.1\r\nHost: h\r\n{field}\r\n\r\n"));
    }
}

#[test]
fn ambiguous_framing_is_refused() {
    let net = Setup::new().origin(Reply::ok(""));
    let post = |fields: &str| format!("POST / HTTP/1.1\r\nHost: h\r\n{fields}\r\n\r\n0\r\n\r\n");
    for fields in [
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: 5, 5",
        "Content-Length: +5",
        "Content-Length: -1",
        "Content-Length: 0x5",
        "Content-Length:",
        "Content-Length: 18446744073709551621",
        "Transfer-Encoding:",
        "Transfer-Encoding: identity",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: ,chunked",
    ] {
        assert_refused(&net, 400, &post(fields));
    }
    assert_refused(&net, 400, &post("Transfer-Encoding: chunked").replace("1.1", "1.0"));
    assert_refused(&net, 501, &post("Transfer-Encoding: gzip, chunked"));
}

#[test]
fn a_malformed_chunked_body_is_refused() {
    for setup in Setup::each_back_end() {
        let net = setup.origin(Reply::ok(""));
        for body in [
            "x\r\n",
            "\r\n",
            "0x1\r\na",
            "-1\r\n",
            "1\na\n",
            "1\r\nab",
            "1;a\nb\r\na",
            "10000000000000001\r\na",
            "0\r\nA b",
        ] {
            let head = "POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n";
            assert_refused(&net, 400, &format!("{head}{body}\r\n0\r\n\r\n"));
        }
    }
}

#[test]
fn the_requests_before_a_bad_one_are_still_answered() {
    let net = Setup::new().origin(Reply::fresh("good"));
    let mut client = net.connect();
    client.send([net.aim("/a").to_bytes().repeat(2), b"bad\r\n\r\n".into()].concat());
    assert_eq!([(); 3].map(|()| client.answer().status), [200, 200, 400]);
}

#[test]
fn the_body_of_a_request_answered_here_is_never_read_as_a_request() {
    let net = Setup::new().origin(Reply::fresh(""));
    let smuggled = net.aim("/smuggled").to_bytes();
    for ask in [
        Ask::new("PURGE", "/a"),
        Ask::get("/a").field("Cache-Control", "only-if-cached"),
        Ask::new("OPTIONS", "/a").field("Max-Forwards", 0),
    ] {
        let mut client = net.connect();
        client
            .send(net.aim(ask.body(&smuggled)).to_bytes())
            .socket()
            .shutdown(std::net::Shutdown::Write)
            .unwrap();
        client.answer();
        client.assert_closed();
    }
    assert!(net.origin.requests().iter().all(|seen| seen.target() != "/smuggled"));
}
