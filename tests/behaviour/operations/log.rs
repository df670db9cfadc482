//! The access log of a running cache. The formats themselves have unit tests.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::process::Command;

use rustix::fs::{CWD, Mode, OFlags};
use serde_json::Value;

use super::run;
use crate::support::*;

fn await_lines(path: &Path, count: usize) -> String {
    let text = || fs::read_to_string(path).unwrap_or_default();
    eventually(&format!("{} has {count} lines", path.display()), || text().lines().count() >= count);
    text()
}

#[test]
fn a_miss_and_a_hit_are_logged_as_squid_would_without_the_query() {
    let net =
        Setup::new().forward_to(Reply::fresh("hello").field("Content-Type", "text/plain; charset=utf-8"));
    let mut client = net.connect();
    client.ask(net.aim("/a?secret")).assert_miss();
    client.ask(net.aim("/a?secret")).assert_hit();
    let lines = net.await_log(2);
    let [miss, hit] = [0, 1].map(|line| lines[line].split_whitespace().collect::<Vec<_>>());
    assert_eq!(miss[2..4], ["127.0.0.1", "TCP_MISS/200"]);
    assert_eq!(miss[5..], ["GET", &net.origin.url("/a?"), "-", "HIER_DIRECT/127.0.0.1", "text/plain"]);
    assert!(hit[3].ends_with("_HIT/200"), "{hit:?}");
    assert_eq!(hit[8..], ["HIER_NONE/-", "text/plain"]);
}

#[test]
fn the_settings_choose_the_format_hide_the_client_and_keep_the_query() {
    let settings = "log-format = 'json'\nlog-anonymise = true\nlog-queries = true";
    let net = Setup::new().toml(settings).forward_to(Reply::fresh("hello"));
    net.ask(Ask::get("/a?b").field("User-Agent", "say \"hi\" \\"));
    let line: Value = serde_json::from_str(&net.await_log(1)[0]).unwrap();
    assert_eq!(line["client"], "127.0.0.0");
    assert_eq!(line["url"], net.origin.url("/a?b"));
    assert_eq!(line["agent"], "say \"hi\" \\");
    assert_eq!(line["body_bytes"], 5);
}

#[test]
fn a_rotated_log_is_opened_again_on_sighup_and_is_complete_after_a_stop() {
    let mut net = Setup::new().flags(["--access-log", "access.log"]).origin(Reply::fresh("hello"));
    net.ask("/before");
    await_lines(&net.path("access.log"), 1);
    fs::rename(net.path("access.log"), net.path("access.log.1")).unwrap();
    net.process.signal(Signal::HUP);
    eventually("the log is made again", || net.path("access.log").exists());
    net.ask("/after");
    net.stop();
    for (name, path) in [("access.log.1", "/before "), ("access.log", "/after ")] {
        let text = fs::read_to_string(net.path(name)).unwrap();
        assert!(text.lines().count() == 1 && text.contains(path), "{name}: {text}");
    }
}

#[test]
fn a_stalled_log_costs_whole_lines_which_are_counted_and_never_a_request() {
    const REQUESTS: u64 = 1500;
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("log");
    rustix::fs::mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
    let mut reader =
        fs::File::from(rustix::fs::open(&pipe, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()).unwrap());
    let net = Setup::new().flags(["--access-log", pipe.to_str().unwrap()]).origin(Reply::fresh("hello"));

    let (mut client, long_path) = (net.connect(), format!("/{}", "a".repeat(4000)));
    for _ in 0..REQUESTS {
        client.ask(net.aim(long_path.as_str())).assert_status(200);
    }
    let dropped = || net.metrics().count("access_log_dropped_lines_total");
    assert!(dropped() > 0);

    let mut text = Vec::new();
    eventually("every request is logged or counted", || {
        while reader.read_to_end(&mut text).is_err() && !text.ends_with(b"\n") {
            std::thread::yield_now();
        }
        memchr::memchr_iter(b'\n', &text).count() as u64 + dropped() == REQUESTS
    });
    assert!(String::from_utf8(text).unwrap().lines().all(|line| line.split_whitespace().count() == 10));
}

#[test]
fn a_full_log_disk_is_reported_once_and_its_lines_are_counted() {
    let net = Setup::new().flags(["--access-log", "/dev/full"]).origin(Reply::fresh("hello"));
    for count in 1..=3 {
        net.ask("/a").assert_status(200);
        net.await_metric("access_log_dropped_lines_total", count);
    }
    assert_eq!(net.process.stderr().matches("cannot write the access log").count(), 1);
}

#[test]
fn a_log_that_cannot_be_opened_stops_the_start() {
    let message = Setup::new().flags(["--access-log", "nowhere/access.log"]).refusal();
    assert!(message.contains("cannot open the access log nowhere/access.log"), "{message}");
}

#[test]
#[ignore = "needs goaccess"]
fn goaccess_reads_the_combined_format_with_no_bad_line() {
    let net =
        Setup::new().flags(["--access-log=log", "--log-format=combined"]).forward_to(Reply::fresh("hello"));
    for path in ["/a", "/a", "/%22?b"] {
        net.ask(Ask::get(path).field("User-Agent", "say \"hi\" \\"));
    }
    net.connect().send("nonsense\r\n\r\n").answer().assert_status(400);
    await_lines(&net.path("log"), 4);
    let report =
        run(Command::new("goaccess").arg(net.path("log")).args(["--log-format=COMBINED", "-o", "json"]));
    let general = &serde_json::from_str::<Value>(&report.succeeded()).unwrap()["general"];
    assert_eq!([&general["valid_requests"], &general["failed_requests"]], [4, 0]);
}
