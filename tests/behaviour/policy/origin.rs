//! `millpond origin`.

use std::net::SocketAddr;

use crate::support::*;

fn start() -> (Process, SocketAddr) {
    let process = Process::spawn(millpond().args(["origin", "--listen", "127.0.0.1:0", "--threads", "2"]));
    let line = process.await_stderr("origin listening on");
    let address = line.split_whitespace().find_map(|word| word.parse().ok()).unwrap();
    (process, address)
}

#[test]
fn bodies_have_the_size_asked_for_and_differ_by_path_and_by_offset() {
    let (_origin, address) = start();
    let mut client = Client::connect(address);
    let (one, other) = (client.ask("/1MiB/a"), client.ask("/1048576/b"));
    one.assert_status(200).assert_field("Cache-Control", "max-age=86400");
    assert_eq!((one.body.len(), other.body.len()), (1 << 20, 1 << 20));
    let blocks: std::collections::HashSet<_> = one.body.chunks(4096).chain(other.body.chunks(4096)).collect();
    assert_eq!(blocks.len(), 512);
    assert!(client.ask("/1MiB/a?signed").body == one.body);
    assert!(client.ask("/0/empty").assert_status(200).body.is_empty());
}

#[test]
fn ranges_are_parts_of_the_whole_at_any_offset() {
    let (_origin, address) = start();
    let mut client = Client::connect(address);
    let whole = client.ask("/600000/a");
    let part = client.ask(Ask::get("/600000/a").range(262_000..530_000));
    assert!(part.assert_status(206).body == whole.body[262_000..530_000]);
    client
        .ask(Ask::get("/80GB/a").field("Range", "bytes=-2"))
        .assert_field("Content-Range", "bytes 79999999998-79999999999/80000000000");
    client.ask(Ask::get("/10/a").range(10..20)).assert_status(416);
    let parts = client.ask(Ask::get("/600000/a").field("Range", "bytes=0-9,500000-500009"));
    assert!(parts.body.windows(10).any(|window| *window == whole.body[500_000..500_010]));
    client.ask(Ask::get("/10/a").range(0..5).field("If-Range", "\"other\"")).assert_status(200);
}

#[test]
fn conditionals_and_heads_send_no_body_and_the_status_counts_what_was_sent() {
    let (_origin, address) = start();
    let mut client = Client::connect(address);
    let tag = client.ask("/100/a").field("ETag").unwrap().to_owned();
    client.ask(Ask::get("/100/a").field("If-None-Match", &tag)).assert_status(304);
    client.ask(Ask::get("/100/b").field("If-None-Match", &tag)).assert_status(200);
    client.ask(Ask::new("HEAD", "/100/a")).assert_field("Content-Length", "100");
    client.ask("/no-size").assert_status(404);
    let status: serde_json::Value = serde_json::from_str(&client.ask("/status").text()).unwrap();
    assert_eq!(status, serde_json::json!({"requests": 4, "body_bytes": 200, "connections": 1}));
}

#[test]
fn pipelined_requests_are_answered_in_order_until_a_bad_one() {
    let (_origin, address) = start();
    let mut client = Client::connect(address);
    client
        .send("GET /3/a HTTP/1.1\r\nHost: h\r\n\r\nGET /70000/a HTTP/1.1\r\nHost: h\r\n\r\nnonsense\r\n\r\n");
    assert_eq!([client.answer().body.len(), client.answer().body.len()], [3, 70_000]);
    client.answer().assert_status(400);
    client.assert_closed();
}
