//! Slow readers, uncacheable URLs and tiny objects cannot grow the server.
//!
//! The bounds here are loose, and catch growth with the traffic. `benches/large_objects.py` has the figures.

use crate::support::*;

/// Lets the server take all that it will from the origin, and says how much that is.
///
/// A wait that ends too early can only let a faulty server pass; it cannot fail a sound one.
fn settled_origin_bytes(net: &Scenario) -> u64 {
    let (mut last_bytes, mut unchanged) = (0, 0);
    eventually("the origin is held back", || {
        let sent_bytes = net.origin.sent_bytes();
        unchanged = if sent_bytes == last_bytes { unchanged + 1 } else { 0 };
        last_bytes = sent_bytes;
        unchanged >= 25
    });
    last_bytes
}

#[track_caller]
fn assert_grown_less_than(net: &Scenario, before_bytes: u64, limit_bytes: u64) {
    let grown_bytes = net.process.resident_bytes().saturating_sub(before_bytes);
    assert!(grown_bytes < limit_bytes, "it grew by {} MiB", grown_bytes / MIB);
}

#[test]
fn a_stalled_reader_holds_back_the_origin() {
    let huge = Content::generated(1, 10 * GIB);
    let replies = [
        Reply::ok(huge.clone()),
        Reply::ok(huge.clone()).chunked(),
        Reply::fresh(huge).chunked(),
        Object::sized(10 * GIB).whole(),
    ];
    for (setup, reply) in Setup::each_back_end().into_iter().cycle().zip(replies) {
        let net = setup.origin(reply);
        let _stalled = net.begin("/a").received(MIB);
        assert!(settled_origin_bytes(&net) < 96 * MIB, "{} bytes", net.origin.sent_bytes());
    }
}

#[test]
fn many_stalled_readers_share_the_transit_memory_and_others_are_still_served() {
    let object = Object::sized(GIB);
    let net =
        Setup::new().toml("limits.transit-memory = '16MiB'").flags(["--ram", "4MiB"]).origin(object.clone());
    let before_bytes = net.process.resident_bytes();
    let _stalled: Vec<_> = (0..24).map(|number| net.begin(format!("/{number}")).started()).collect();
    settled_origin_bytes(&net);
    assert_grown_less_than(&net, before_bytes, 160 * MIB);
    super::ask_range(&net, "/other", &object.content(), 0..8 * MIB);
}

#[test]
fn a_stalled_origin_holds_back_an_upload() {
    for setup in Setup::each_back_end() {
        let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = setup.flags(["--origin", &format!("http://{}", deaf.local_addr().unwrap())]).start();
        let mut client = proxy.connect();
        client.send(format!("PUT /a HTTP/1.1\r\nHost: h\r\nContent-Length: {GIB}\r\n\r\n"));
        assert!(bytes_accepted(&client, &[0; 64 * 1024]) < 96 * MIB);
    }
}

#[test]
fn a_client_that_pipelines_without_reading_is_held_back() {
    for setup in Setup::each_back_end() {
        let net = setup.flags(["--access-log", "off"]).origin(Object::sized(4 * KIB));
        net.ask("/a");
        let before_bytes = net.process.resident_bytes();
        assert!(bytes_accepted(&net.connect(), &net.aim("/a").to_bytes().repeat(1000)) < 96 * MIB);
        assert_grown_less_than(&net, before_bytes, 48 * MIB);
    }
}

/// Writes `block` over and over until the server stops taking it, or has taken far too much.
fn bytes_accepted(client: &Client, block: &[u8]) -> u64 {
    client.socket().set_write_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    let mut accepted_bytes = 0;
    while accepted_bytes < 128 * MIB && std::io::Write::write_all(&mut client.socket(), block).is_ok() {
        accepted_bytes += block.len() as u64;
    }
    accepted_bytes
}

/// Asks for many long URLs, 20 MB of them in each half, and checks that the second half adds little.
#[track_caller]
fn assert_many_urls_do_not_grow_it(reply: Reply) {
    let net =
        Setup::new().flags(["--ram", "2MiB", "--store-size", "16MiB", "--access-log", "off"]).origin(reply);
    let (mut client, padding) = (net.connect(), "x".repeat(20_000));
    let mut ask_all = |numbers: std::ops::Range<u32>| {
        for number in numbers {
            client.ask(format!("/{number}/{padding}")).assert_status(200);
        }
    };
    ask_all(0..1000);
    let before_bytes = net.process.resident_bytes();
    ask_all(1000..2000);
    assert_grown_less_than(&net, before_bytes, 16 * MIB);
}

#[test]
fn uncacheable_urls_do_not_grow_it() {
    assert_many_urls_do_not_grow_it(Reply::ok("x").cache_control("no-store"));
}

#[test]
fn tiny_objects_do_not_grow_it() {
    assert_many_urls_do_not_grow_it(Reply::fresh("x"));
}
