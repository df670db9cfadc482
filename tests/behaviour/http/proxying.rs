//! Messages pass through whole, on connections that are kept and reused.

use std::net::Shutdown;

use crate::support::*;

fn echo_target(seen: &Seen) -> Reply {
    Reply::fresh(seen.target())
}

#[test]
fn a_miss_and_then_a_hit_as_reverse_and_as_forward_proxy() {
    let object = Object::sized(10 * KIB);
    for setup in Setup::each_way() {
        for net in [setup.clone().origin(object.clone()), setup.forward_to(object.clone())] {
            net.ask("/a?b").assert_status(200).assert_miss().assert_body(object.content());
            for _ in 0..6 {
                net.ask("/a?b").assert_status(200).assert_hit().assert_body(object.content());
            }
            assert_eq!(net.origin.request_count(), 1);
            assert_eq!(net.origin.last_request().line, "GET /a?b HTTP/1.1");
        }
    }
}

#[test]
fn bodies_of_every_size_and_framing_come_back_the_same_from_origin_ram_and_disk() {
    let sizes = [0, 1, 4095, 4096, 256 * KIB, 256 * KIB + 1, MIB - 1, MIB, MIB + 1, 3 * MIB + 17];
    let origin = |seen: &Seen| {
        let (framing, size) = seen.target()[1..].split_once('/').unwrap();
        let reply = Reply::fresh(Content::generated(1, size.parse().unwrap()));
        match framing {
            "chunked" => reply.chunked(),
            "close" => reply.until_close(),
            _ => reply,
        }
    };
    for setup in Setup::each_back_end() {
        let mut net = setup.flags(["--store-size", "256MiB"]).origin(origin);
        let ask_all = |net: &Scenario, hit: bool| {
            for (framing, size) in
                ["length", "chunked", "close"].iter().flat_map(|name| sizes.map(|size| (name, size)))
            {
                let answer = net.ask(format!("/{framing}/{size}"));
                assert_eq!(answer.assert_body(Content::generated(1, size)).is_hit(), hit, "{framing} {size}");
            }
        };
        ask_all(&net, false);
        ask_all(&net, true);
        net.restart();
        ask_all(&net, true);
    }
}

#[test]
fn three_times_the_store_passes_through_with_right_bytes() {
    let object = |number: u64| Object::version(number, [3 * KIB, 100 * KIB, 1500 * KIB][number as usize % 3]);
    for setup in Setup::each_back_end() {
        let origin = move |seen: &Seen| object(seen.target()[1..].parse().unwrap()).reply(seen);
        let net = setup.flags(["--store-size", "16MiB", "--ram", "1MiB", "--filter", "off"]).origin(origin);
        let (mut client, mut random) = (net.connect(), fastrand::Rng::with_seed(3));
        for newest in 0..100 {
            for number in [newest, random.u64(..=newest)] {
                client.ask(format!("/{number}")).assert_status(200).assert_body(object(number).content());
            }
        }
        assert!(net.path("store").metadata().unwrap().len() <= 16 * MIB);
    }
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    for setup in Setup::each_back_end() {
        let net = setup.origin(echo_target);
        let paths: Vec<String> = (0..300).map(|number| format!("/{}", number * number % 41)).collect();
        let mut client = net.connect();
        client.send(paths.iter().flat_map(|path| net.aim(path).to_bytes()).collect::<Vec<u8>>());
        for path in &paths {
            client.answer().assert_body(path);
        }
    }
}

#[test]
fn a_pipelined_hit_is_not_held_back_by_the_miss_behind_it() {
    let (net, gate) = (Setup::new().origin(echo_target), Gate::closed());
    net.ask("/hit");
    net.origin.switch_to(Reply::ok("late").held_by(&gate));
    let mut client = net.connect();
    client.send([net.aim("/hit").to_bytes(), net.aim("/miss").to_bytes()].concat());
    client.answer().assert_hit();
    gate.open();
    client.answer().assert_body("late");
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    for setup in Setup::each_back_end() {
        let net = setup.origin(|seen: &Seen| Reply::ok(&seen.body));
        let mut client = net.connect();
        for byte in b"\r\nPUT /a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\nab\r\n1\r\nc\r\n0\r\n\r\n" {
            client.send([*byte]);
            std::thread::yield_now();
        }
        client.answer().assert_body("abc");
    }
}

#[test]
fn a_client_that_has_stopped_sending_still_gets_its_answers() {
    let object = Object::sized(3 * MIB);
    for setup in Setup::each_back_end() {
        let net = setup.origin(object.clone());
        let mut client = net.connect();
        client.send(net.aim("/a").to_bytes().repeat(2)).socket().shutdown(Shutdown::Write).unwrap();
        client.answer().assert_body(object.content());
        client.answer().assert_body(object.content());
        client.assert_closed();
    }
}

#[test]
fn connection_close_is_honoured_on_misses_and_hits() {
    let net = Setup::new().origin(echo_target);
    for _ in 0..2 {
        let mut client = net.connect();
        client.ask(net.aim(Ask::get("/a").field("Connection", "close"))).assert_field("Connection", "close");
        client.assert_closed();
    }
}

#[test]
fn an_http_1_0_client_gets_no_chunks_and_keeps_its_connection_only_by_asking() {
    let net =
        Setup::new().origin(Reply::ok("unknown length").chunked().after("HTTP/1.1 103 Early Hints\r\n\r\n"));
    let answer = net.connect().send("GET /a HTTP/1.0\r\n\r\n").answer();
    assert!(answer.assert_no_field("Transfer-Encoding").assert_body("unknown length").interim.is_empty());

    net.origin.switch_to(echo_target);
    let mut client = net.connect();
    for _ in 0..2 {
        let ask = Ask::get("/b").http_1_0().field("Connection", "Keep-Alive");
        client.ask(ask).assert_field("Connection", "keep-alive").assert_body("/b");
    }
    client.ask(Ask::get("/b").http_1_0()).assert_body("/b");
    client.assert_closed();
}

#[test]
fn head_gives_the_length_and_no_body_cold_and_warm() {
    for size in [KIB, 2 * MIB] {
        let object = Object::sized(size);
        let net = Setup::new().origin(object.clone());
        let mut client = net.connect();
        client.ask(Ask::new("HEAD", "/a")).assert_miss().assert_field("Content-Length", &size.to_string());
        client.ask("/a").assert_body(object.content());
        client.ask(Ask::new("HEAD", "/a")).assert_hit().assert_field("Content-Length", &size.to_string());
        client.ask("/a").assert_hit().assert_body(object.content());
    }
}

#[test]
fn a_204_has_no_length_and_no_body_cold_and_warm() {
    let net = Setup::new().origin(Reply::status(204).cache_control("max-age=60"));
    let mut client = net.connect();
    client
        .ask("/a")
        .assert_status(204)
        .assert_no_field("Content-Length")
        .assert_no_field("Transfer-Encoding");
    client.ask("/a").assert_hit().assert_status(204).assert_no_field("Content-Length");
}

#[test]
fn other_methods_and_their_bodies_are_passed_on() {
    for setup in Setup::each_back_end() {
        let net = setup.forward_to(|seen: &Seen| Reply::fresh(&seen.body));
        let mut client = net.connect();
        for (method, size) in
            [("POST", 5 * MIB), ("POST", 0), ("PUT", 1), ("PATCH", 70 * KIB), ("M-SEARCH", 9), ("GET", 7)]
        {
            let body = Content::generated(size, size);
            client.ask(net.aim(Ask::new(method, "/a").body(body.clone()))).assert_body(body);
            assert_eq!(net.origin.last_request().method(), method);
        }
        // The body of a GET is no part of the key, so it must not choose what others get.
        client.ask(net.aim("/a")).assert_miss().assert_body("");
    }
}

#[test]
fn trailers_pass_in_both_directions() {
    let net = Setup::new().origin(Reply::ok("down").field("Trailer", "Digest").trailer("Digest", "d"));
    let mut client = net.connect();
    client.send("POST /a HTTP/1.1\r\nHost: h\r\nTE: trailers\r\nTransfer-Encoding: chunked\r\n\r\n");
    let answer = client.send("2\r\nup\r\n0\r\nDigest: u\r\nContent-Length: 9\r\n\r\n").answer();
    assert_eq!(answer.assert_body("down").trailers.field("Digest"), Some("d"));
    let seen = net.origin.last_request();
    assert_eq!((&seen.body[..], seen.trailers.fields), (&b"up"[..], vec![("Digest".into(), "u".into())]));
}

#[test]
fn trailers_of_a_stored_response_never_join_its_head() {
    let net = Setup::new().origin(Reply::fresh("body").trailer("Digest", "d"));
    assert_eq!(net.ask(Ask::get("/a").field("TE", "trailers")).trailers.field("Digest"), Some("d"));
    net.ask("/a").assert_hit().assert_body("body").assert_no_field("Digest");
}

#[test]
fn a_client_that_expects_100_continue_gets_it_before_it_sends_its_body() {
    let net = Setup::new().origin(|seen: &Seen| Reply::ok(&seen.body));
    let mut client = net.connect();
    client.send("PUT /a HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n");
    assert_eq!(client.head().line, "HTTP/1.1 100 Continue");
    client.send("body").answer().assert_body("body");
}

#[test]
fn an_origin_may_refuse_an_upload_before_it_has_been_sent() {
    for (expectation, sent_bytes) in [("Expect: 100-continue\r\n", 0), ("", 10)] {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy =
            Setup::new().flags(["--origin", &format!("http://{}", listener.local_addr().unwrap())]).start();
        let mut client = proxy.connect();
        client.send(format!("PUT /a HTTP/1.1\r\nHost: h\r\n{expectation}Content-Length: 9999\r\n\r\n"));
        client.send(vec![b'x'; sent_bytes]);
        let mut origin = Client::over(listener.accept().unwrap().0);
        origin.head();
        origin.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno");
        client.answer().assert_status(413).assert_body("no").assert_field("Connection", "close");
    }
}

#[test]
fn interim_responses_are_passed_on_and_never_stored() {
    let hints = "HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </s.css>\r\n\r\n";
    let net = Setup::new().origin(Reply::fresh("page").after(hints));
    let first = net.ask("/a");
    assert_eq!(
        first.interim.iter().map(|head| head.field("Link")).collect::<Vec<_>>(),
        [None, Some("</s.css>")]
    );
    assert!(net.ask("/a").assert_hit().assert_no_field("Link").interim.is_empty());
}

#[test]
fn an_upgrade_becomes_a_tunnel() {
    for setup in Setup::each_back_end() {
        let switch = Reply::status(101).field("Connection", "Upgrade").field("Upgrade", "websocket");
        let net = setup.origin(switch.then_echo());
        let mut client = net.connect();
        let ask = Ask::get("/socket").field("Connection", "Upgrade").field("Upgrade", "websocket");
        client.ask(ask).assert_status(101).assert_field("Upgrade", "websocket");
        assert_eq!(net.origin.last_request().field("Upgrade"), Some("websocket"));
        assert_eq!(client.send("ping").receive(4), b"ping");
    }
}

#[test]
fn hop_by_hop_fields_are_removed_in_both_directions_and_from_the_store() {
    let hop_by_hop = [
        "Keep-Alive",
        "Proxy-Connection",
        "Proxy-Authenticate",
        "Proxy-Authorization",
        "TE",
        "Upgrade",
        "X-Hop",
    ];
    let reply = hop_by_hop.iter().fold(Reply::fresh("body"), |reply, name| reply.field(name, "secret"));
    let net = Setup::new().forward_to(reply.field("Connection", "x-hop").field("X-End", "kept"));
    for method in ["GET", "GET", "POST"] {
        let ask = hop_by_hop.iter().fold(Ask::new(method, "/a"), |ask, name| ask.field(name, "secret"));
        let answer = net.ask(ask.field("Connection", "X-HOP").field("X-End", "kept"));
        for head in [&answer.head, &net.origin.last_request().head] {
            let text = format!("{head:?}").to_lowercase();
            assert!(!text.contains("secret") && !text.contains("x-hop"), "{head:?}");
            assert_eq!(head.field("X-End"), Some("kept"));
        }
    }
}

#[test]
fn connection_cannot_take_away_the_host_or_the_framing() {
    let net = Setup::new().origin(|seen: &Seen| Reply::ok(&seen.body));
    net.ask(Ask::new("POST", "/a").field("Connection", "Host, Content-Length").body("abc"))
        .assert_body("abc");
    assert_eq!(net.origin.last_request().all("Host").len(), 1);
}

#[test]
fn the_url_of_a_forward_request_overrides_its_host_field() {
    let net = Setup::new().forward_to(echo_target);
    net.ask(Ask::get(&net.origin.url("?q")).field("Host", "elsewhere.test")).assert_body("/?q");
    assert_eq!(net.origin.last_request().all("Host"), [net.origin.address.to_string()]);
}

#[test]
fn paths_reach_the_origin_as_written_and_are_cached_apart() {
    let net = Setup::new().origin(echo_target);
    for path in ["/b", "/a/../b", "/B", "//b", "/%62", "/b?", "/b?x=1&y=2", "/b?y=2&x=1"] {
        net.ask(path).assert_body(path);
    }
}

#[test]
fn via_names_this_hop_after_the_earlier_ones() {
    let net = Setup::new().toml("hostname = 'pond'").origin(Reply::fresh("").field("Via", "1.1 far"));
    let this_hop = &format!("1.1 pond-{} (millpond)", net.address.port());
    for _ in 0..2 {
        assert_eq!(net.ask(Ask::get("/a").field("Via", "1.0 near")).all("Via"), ["1.1 far", this_hop]);
    }
    assert_eq!(net.origin.last_request().all("Via"), ["1.0 near", this_hop]);
}

#[test]
fn a_request_that_has_been_here_before_ends_at_once() {
    let net = Setup::new().origin(Reply::ok(""));
    net.ask("/a");
    let via = net.origin.last_request().field("Via").unwrap().to_owned();
    super::assert_proxy_error(
        &net.ask(Ask::get("/a").field("Via", format!("{via}, 1.1 other"))),
        508,
        "proxy_loop_detected",
    );
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn max_forwards_counts_down_and_ends_here_at_zero() {
    let net = Setup::new().origin(Reply::ok(""));
    net.ask(Ask::new("OPTIONS", "*").field("Max-Forwards", 3)).assert_status(200);
    let seen = net.origin.last_request();
    assert_eq!((seen.target(), seen.all("Max-Forwards")), ("*", vec!["2"]));
    net.ask(Ask::new("OPTIONS", "/a").field("Max-Forwards", 0)).assert_status(200);
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn origin_connections_are_reused_and_a_closed_one_costs_the_client_nothing() {
    for setup in Setup::each_back_end() {
        let net = setup.shards(1).origin(echo_target);
        let mut client = net.connect();
        for path in ["/a", "/b"] {
            client.ask(path).assert_body(path);
        }
        assert_eq!(net.origin.requests()[0].peer, net.origin.requests()[1].peer);
        net.origin.close_connections();
        client.ask("/c").assert_body("/c");
    }
}

#[test]
fn a_get_is_sent_again_when_a_reused_connection_dies_under_it_but_a_post_is_not() {
    let net = Setup::new().shards(1).origin(in_turn([
        Reply::ok("1"),
        Reply::raw(""),
        Reply::ok("2"),
        Reply::raw(""),
    ]));
    net.ask("/a").assert_body("1");
    net.ask("/b").assert_body("2");
    net.ask(Ask::new("POST", "/c").body("order")).assert_status(502);
    assert_eq!(net.origin.request_count(), 4);
}

#[test]
fn ipv6_works_on_both_sides() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let origin = Origin::start_on("[::1]:0", echo_target);
    let proxy = Setup::new().flags(["--listen", "[::1]:0"]).start();
    proxy.connect().ask(origin.url("/a")).assert_miss().assert_body("/a");
    proxy.connect().ask(origin.url("/a")).assert_hit();
}
