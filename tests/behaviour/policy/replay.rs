//! `millpond replay`, against the real server and against proxies that misbehave.

use super::*;
use crate::support::{Origin, Reply, Setup};

#[test]
fn a_server_with_room_for_everything_reaches_the_simulators_ceiling() {
    let trace = TraceFile::of(&[zipf_requests(300, 100), vec![(1000, 3 << 20, 50); 2]].concat());
    let ceiling = &trace.simulate("--policy infinite --cost latency")[0];
    for setup in Setup::each_back_end() {
        let proxy = setup.start();
        let flags = format!("--proxy {} --cost latency --delays=0.001 --format json", proxy.address);
        let report = json(&trace.run("replay", &flags));
        for name in ["requests", "hit_ratio", "byte_hit_ratio", "cost_reduction_ratio"] {
            assert!(
                (number(&report, name) - number(ceiling, name)).abs() < 1e-9,
                "{name}: {report} against {ceiling}"
            );
        }
    }
}

#[test]
fn the_origin_waits_the_traces_latency_when_asked() {
    let proxy = Setup::new().start();
    let flags = format!("--proxy {} --delays --connections 2 --format json", proxy.address);
    let report = json(&TraceFile::of(&[(1, 10, 400), (2, 10, 1)]).run("replay", &flags));
    assert!(number(&report, "seconds") >= 0.39, "{report}");
}

#[test]
fn wrong_bytes_and_error_statuses_fail_the_replay() {
    let trace = TraceFile::of(&[(1, 5, 1)]);
    for (reply, cause) in
        [(Reply::ok("hello"), "the body was not the origin's"), (Reply::status(403), "the status was 403")]
    {
        let impostor = Origin::start(reply);
        let refusal = trace.refusal("replay", &format!("--proxy {}", impostor.address));
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn with_no_cache_in_between_nothing_is_saved() {
    let address = std::net::TcpListener::bind("127.0.0.2:0").unwrap().local_addr().unwrap();
    let flags = format!("--proxy {address} --origin {address} --reverse --format json");
    let report = json(&TraceFile::of(&[(1, 5000, 1); 3]).run("replay", &flags));
    let measures = ["hit_ratio", "byte_hit_ratio", "origin_bytes"].map(|name| number(&report, name));
    assert_eq!(measures, [0.0, 0.0, 15_000.0]);
}
