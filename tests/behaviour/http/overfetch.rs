//! The origin is asked for little more than clients want, in few requests.

use super::ask_range;
use crate::support::*;

fn roomy() -> Setup {
    Setup::new().flags(["--store-size", "256MiB"])
}

#[test]
fn a_cold_full_download_is_one_origin_request() {
    let object = Object::sized(40 * MIB);
    let net = roomy().origin(object.clone());
    net.begin("/a").verify(&object.content());
    net.begin(Ask::get("/b").field("Range", "bytes=0-")).verify(&object.content());
    assert_eq!((net.origin.request_count(), net.origin.sent_bytes()), (2, 80 * MIB));
}

#[test]
fn scattered_ranges_pull_at_most_their_own_chunks() {
    let object = Object::sized(10 * GIB);
    let net = roomy().origin(object.clone());
    for start in (0..20).map(|number| (number * 7 % 20) * 400 * MIB + 12_345) {
        ask_range(&net, "/a", &object.content(), start..start + 64 * KIB);
    }
    assert!(net.origin.sent_bytes() <= 20 * MIB, "{} bytes", net.origin.sent_bytes());
}

#[test]
fn a_cold_suffix_or_probe_does_not_pull_the_object() {
    let net = roomy().origin(Object::sized(GIB));
    for (path, list) in [("/a", "bytes=-100"), ("/b", "bytes=0-1"), ("/c", "bytes=0-1,-100")] {
        net.ask(Ask::get(path).field("Range", list)).assert_status(206);
    }
    net.ask(Ask::new("HEAD", "/d"));
    assert!(net.origin.sent_bytes() <= 6 * MIB, "{} bytes", net.origin.sent_bytes());
}

#[test]
fn only_the_missing_chunks_are_fetched_and_a_gap_takes_one_request() {
    let object = Object::sized(24 * MIB);
    let net = roomy().origin(object.clone());
    ask_range(&net, "/a", &object.content(), 8 * MIB..16 * MIB);
    net.begin("/a").verify(&object.content());
    assert_eq!((net.origin.request_count(), net.origin.sent_bytes()), (3, 24 * MIB));
    net.begin("/a").verify(&object.content()).assert_hit();
}

#[test]
fn small_ranges_in_sequence_fetch_each_byte_once() {
    let object = Object::sized(4 * MIB);
    let net = roomy().origin(object.clone());
    for start in (0..4 * MIB).step_by(128 * KIB as usize) {
        ask_range(&net, "/a", &object.content(), start..start + 128 * KIB);
    }
    assert_eq!(net.origin.sent_bytes(), 4 * MIB);
}

#[test]
fn a_fill_that_nobody_reads_stops_at_its_limit() {
    let net = roomy()
        .toml("limits.abandoned-fill = '4MiB'\nlimits.read-ahead = '2MiB'")
        .origin(Object::sized(10 * GIB));
    net.begin("/a").received(MIB).hang_up();
    eventually("the fetch is given up", || net.origin.open_connections() == 0);
    assert!(net.origin.sent_bytes() < 64 * MIB, "{} bytes", net.origin.sent_bytes());
}

#[test]
fn a_probe_to_an_origin_that_ignores_range_does_not_pull_everything() {
    let object = Object::sized(10 * GIB);
    let net = roomy().toml("limits.abandoned-fill = '4MiB'").origin(object.whole());
    ask_range(&net, "/a", &object.content(), 0..2);
    eventually("the fetch is given up", || net.origin.open_connections() == 0);
    assert!(net.origin.sent_bytes() < 64 * MIB, "{} bytes", net.origin.sent_bytes());
}

#[test]
fn the_gaps_of_one_response_are_fetched_side_by_side() {
    let (object, gate) = (Object::sized(GIB), Gate::closed());
    let net = roomy().origin({
        let (prompt, held) = (object.clone(), object.with(|reply| reply.held_by(&gate)));
        move |seen: &Seen| if seen.number == 0 { prompt.reply(seen) } else { held.reply(seen) }
    });
    let list: Vec<_> =
        (0..5).map(|number| format!("{}-{}", number * 100 * MIB, number * 100 * MIB + 9)).collect();
    let download = net.begin(Ask::get("/a").field("Range", format!("bytes={}", list.join(","))));
    gate.await_arrivals(4);
    gate.open();
    download.finish().assert_status(206);
    assert_eq!(net.origin.request_count(), 5);
}

#[test]
fn adjoining_ranges_are_fetched_ahead_of_the_client_within_the_limit() {
    let object = Object::sized(GIB);
    let net = roomy().toml("limits.read-ahead = '8MiB'").origin(object.clone());
    let mut client = net.connect();
    for range in (0..24).map(|number| number * MIB..(number + 1) * MIB) {
        client.ask(net.aim(Ask::get("/a").range(range.clone()))).assert_body(object.content().slice(range));
    }
    net.await_metric("origin_bytes_total", 25 * MIB);
    assert!(net.origin.request_count() <= 12, "{} requests", net.origin.request_count());
    assert!(net.origin.sent_bytes() <= 32 * MIB, "{} bytes", net.origin.sent_bytes());
    assert_eq!(net.metrics().count("saved_bytes_total"), 0);
}
