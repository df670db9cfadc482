//! Every limit is above real use, and past it comes a quick refusal that names it.

use crate::support::*;

#[track_caller]
fn assert_refusal(answer: &Answer, status: u16, setting: &str) {
    assert!(answer.assert_status(status).text().contains(setting), "{setting} is not named: {answer:?}");
}

fn with_fields(count: usize) -> Ask {
    (0..count).fold(Ask::get("/a"), |ask, number| ask.field(&format!("X-{number}"), "x"))
}

fn with_ranges(count: usize) -> Ask {
    let list: Vec<_> = (0..count).map(|number| format!("{0}-{0}", number * 2)).collect();
    Ask::get("/a").field("Range", format!("bytes={}", list.join(",")))
}

#[test]
fn large_but_real_heads_pass_and_are_cached() {
    for setup in Setup::each_back_end() {
        let large = "x".repeat(60_000);
        let mut net = setup.origin(Object::sized(KIB).with(|reply| reply.field("Policy", &large[..16_000])));
        net.ask(with_fields(200)).assert_status(200);
        net.ask(with_ranges(256)).assert_status(206);
        net.ask(Ask::get("/b").field("Cookie", &large)).assert_status(200);
        net.ask(format!("/{large}")).assert_status(200);
        net.restart();
        net.ask(format!("/{large}")).assert_hit().assert_field("Policy", &large[..16_000]);
    }
}

#[test]
fn a_head_past_a_limit_is_refused() {
    for setup in Setup::each_back_end() {
        let (net, huge) = (setup.origin(Object::sized(KIB)), "x".repeat(200_000));
        assert_refusal(&net.ask(format!("/{huge}")), 414, "limits.head-bytes");
        assert_refusal(&net.ask(Ask::get("/a").field("Cookie", &huge)), 431, "limits.head-bytes");
        assert_refusal(&net.ask(with_fields(256)), 431, "limits.fields");
        assert_refusal(&net.ask(with_ranges(257)), 416, "limits.ranges");
        assert_eq!(net.origin.request_count(), 0);
    }
}

#[test]
fn the_limits_on_heads_can_be_lowered() {
    let net = Setup::new()
        .toml("[limits]\nhead-bytes = '2KiB'\nfields = 10\nranges = 2")
        .origin(Object::sized(KIB));
    net.ask(with_fields(9)).assert_status(200);
    assert_refusal(&net.ask(with_fields(10)), 431, "10 fields");
    assert_refusal(&net.ask(with_ranges(3)), 416, "2 ranges");
    assert_refusal(&net.ask(Ask::get("/a").field("Cookie", "x".repeat(2048))), 431, "2048 bytes");
}

#[test]
fn connections_past_a_limit_are_refused_until_one_closes() {
    for (setting, status) in [("limits.connections", 503), ("limits.connections-per-client", 429)] {
        let net = Setup::new().shards(3).toml(&format!("{setting} = 5")).origin(Reply::fresh(""));
        let mut held: Vec<Client> = (0..5).map(|_| net.connect()).collect();
        for client in &mut held {
            client.ask("/a").assert_status(200);
        }
        assert_refusal(&net.ask("/a"), status, setting);
        held.pop();
        eventually("a connection is let in again", || net.ask("/a").status == 200);
    }
}

#[test]
fn a_head_that_trickles_in_gets_408() {
    for setup in Setup::each_back_end() {
        let net = setup.toml("timeouts.client-head = '300ms'").origin(Reply::ok(""));
        let mut client = net.connect();
        client.send("GET /a HTTP/1.1\r\nHost: h\r\nSlow: ").socket().set_nonblocking(true).unwrap();
        eventually("the server answers", || client.send("x").socket().peek(&mut [0]).is_ok());
        client.socket().set_nonblocking(false).unwrap();
        assert_refusal(&client.answer(), 408, "timeouts.client-head");
    }
}

#[test]
fn a_body_that_stalls_gets_408() {
    let net = Setup::new().toml("timeouts.client-body = '200ms'").origin(Reply::ok(""));
    let answer = net.connect().send("PUT /a HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nhalf").answer();
    assert_refusal(&answer, 408, "timeouts.client-body");
}

#[test]
fn an_idle_connection_is_closed_without_a_word() {
    for setup in Setup::each_back_end() {
        let net =
            setup.toml("[timeouts]\nclient-idle = '200ms'\nclient-head = '200ms'").origin(Reply::ok(""));
        net.connect().assert_closed();
    }
}

#[test]
fn a_client_that_stops_reading_is_dropped() {
    for setup in Setup::each_back_end() {
        let net = setup.toml("timeouts.client-send = '200ms'").origin(Reply::ok(Content::generated(1, GIB)));
        let download = net.begin("/a");
        net.origin.await_requests(1);
        eventually("the transfer is given up", || net.origin.open_connections() == 0);
        assert!(download.outcome().cut);
    }
}

#[test]
fn running_out_of_descriptors_sheds_load_and_recovers() {
    for setup in Setup::each_back_end() {
        let net =
            setup.under(["sh", "-c", "ulimit -n 128 && exec \"$@\"", "sh"]).origin(Reply::fresh("body"));
        let mut early = net.connect();
        early.ask("/a").assert_status(200);
        let flood: Vec<Client> = (0..200).map(|_| net.connect()).collect();
        for _ in 0..20 {
            net.connect()
                .send(net.aim(Ask::get("/a").field("Connection", "close")).to_bytes())
                .until_closed();
        }
        early.ask("/a").assert_hit();
        drop(flood);
        eventually("it serves misses again", || {
            let ask = net.aim(Ask::get("/b").field("Connection", "close"));
            net.connect().send(ask.to_bytes()).until_closed().ends_with(b"body")
        });
        assert!(net.metrics().count("connections_shed_total") > 0);
    }
}
