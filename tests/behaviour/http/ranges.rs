//! Single, suffix and multiple ranges, and If-Range: cold, half cached and warm.

use std::ops::Range;

use super::ask_range;
use crate::support::*;

/// Runs `check` on paths that hold nothing, a part and the whole of a small and of a large object.
fn at_each_warmth(check: impl Fn(&Scenario, &dyn Fn() -> String, &Content)) {
    for size in [10 * KIB, 3 * MIB + 5] {
        let object = Object::sized(size).with(|reply| reply.field("Content-Type", "video/mp4"));
        let net = Setup::new().flags(["--store-size", "256MiB"]).origin(object.clone());
        let serial = std::cell::Cell::new(0);
        for warming in [None, Some(size / 2..size / 2 + 100), Some(0..size)] {
            let new_path = || {
                let path = format!("/{}", serial.replace(serial.get() + 1));
                warming.clone().map(|range| ask_range(&net, &path, &object.content(), range));
                path
            };
            check(&net, &new_path, &object.content());
        }
    }
}

fn ranges(path: &str, list: impl std::fmt::Display) -> Ask {
    Ask::get(path).field("Range", format!("bytes={list}"))
}

#[track_caller]
fn assert_multipart(answer: &Answer, content: &Content, parts: &[Range<u64>]) {
    answer.assert_status(206).assert_no_field("Content-Range");
    let [content_type] = answer.all("Content-Type")[..] else { panic!("{answer:?}") };
    let boundary = content_type.strip_prefix("multipart/byteranges; boundary=").unwrap();
    let mut expected = Vec::new();
    for part in parts {
        let range = format!("bytes {}-{}/{}", part.start, part.end - 1, content.len());
        expected.extend(
            format!("\r\n--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: {range}\r\n\r\n").bytes(),
        );
        expected.extend(content.slice(part.clone()).to_vec());
    }
    expected.extend(format!("\r\n--{boundary}--\r\n").bytes());
    answer.assert_body(expected);
}

#[test]
fn a_single_range_in_each_of_its_forms() {
    at_each_warmth(|net, new_path, content| {
        let size = content.len();
        for (list, range) in [
            ("0-0".into(), 0..1),
            (format!("1-{}", size - 2), 1..size - 1),
            (format!("{}-", size / 3), size / 3..size),
            ("0-".into(), 0..size),
            ("-7".into(), size - 7..size),
            (format!("-{}", size + 1), 0..size),
            (format!("{}-99999999999999999999", size - 1), size - 1..size),
            (format!("5-9, {size}-"), 5..10),
        ] {
            let content_range = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            let answer = net.ask(ranges(&new_path(), list));
            answer
                .assert_status(206)
                .assert_field("Content-Range", &content_range)
                .assert_body(content.slice(range));
        }
    });
}

#[test]
fn several_ranges_come_as_multipart_in_the_order_asked() {
    at_each_warmth(|net, new_path, content| {
        let (size, middle) = (content.len(), content.len() / 2);
        let answer = net.ask(ranges(&new_path(), format!("-5, 0-9,{middle}-{}, 20-20", middle + 999)));
        assert_multipart(&answer, content, &[size - 5..size, 0..10, middle..middle + 1000, 20..21]);
    });
}

#[test]
fn a_range_past_the_end_gets_416_and_spoils_nothing() {
    at_each_warmth(|net, new_path, content| {
        for list in [format!("{}-", content.len()), format!("{}-{}", 50 * GIB, 51 * GIB), "-0".into()] {
            let path = new_path();
            let answer = net.ask(ranges(&path, list));
            answer.assert_status(416).assert_field("Content-Range", &format!("bytes */{}", content.len()));
            net.ask(&path).assert_status(200).assert_body(content.clone());
        }
    });
}

#[test]
fn a_malformed_range_is_ignored() {
    at_each_warmth(|net, new_path, content| {
        for value in ["bytes=9-5", "bytes=", "bytes=a-b", "pages=1-2"] {
            net.ask(Ask::get(&new_path()).field("Range", value))
                .assert_status(200)
                .assert_body(content.clone());
        }
    });
}

#[test]
fn if_range_gives_the_range_of_the_same_version_and_else_the_whole() {
    at_each_warmth(|net, new_path, content| {
        let resume = |validator| net.ask(ranges(&new_path(), "100-").field("If-Range", validator));
        resume("\"v1\"").assert_status(206).assert_body(content.slice(100..content.len()));
        for validator in ["\"v0\"", "W/\"v1\"", "Wed, 01 Jan 2020 00:00:00 GMT"] {
            resume(validator)
                .assert_status(200)
                .assert_no_field("Content-Range")
                .assert_body(content.clone());
        }
    });
}

#[test]
fn overlapping_ranges_cannot_multiply_the_object() {
    at_each_warmth(|net, new_path, content| {
        net.ask(ranges(&new_path(), ["0-"; 100].join(","))).assert_body(content.clone());
    });
}

#[test]
fn a_range_once_fetched_is_a_hit_also_after_a_restart() {
    let object = Object::sized(20 * MIB);
    let mut net = Setup::new().origin(object.clone());
    let range = 5 * MIB - 10..7 * MIB + 10;
    ask_range(&net, "/a", &object.content(), range.clone()).assert_miss();
    ask_range(&net, "/a", &object.content(), range.clone()).assert_hit();
    net.restart();
    ask_range(&net, "/a", &object.content(), range).assert_hit();
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn ranges_apply_to_a_200_only_and_never_to_head() {
    let net = Setup::new().origin(in_turn([
        Reply::status(404).body("not here").cache_control("max-age=600"),
        Reply::fresh("0123"),
    ]));
    for _ in 0..2 {
        net.ask(ranges("/gone", "0-1")).assert_status(404).assert_body("not here");
    }
    net.ask("/a");
    net.ask(Ask::new("HEAD", "/a").range(0..2)).assert_status(200).assert_field("Content-Length", "4");
}

#[test]
fn an_empty_object_has_no_range() {
    let net = Setup::new().origin(Object::sized(0));
    for _ in 0..2 {
        net.ask(ranges("/a", "0-")).assert_status(416);
        net.ask("/a").assert_status(200).assert_body("");
    }
}

#[test]
fn a_range_of_an_uncacheable_object_is_exactly_what_was_asked() {
    let object = Object::sized(8 * MIB).with(|reply| reply.cache_control("private"));
    let net = Setup::new().origin(object.clone());
    for _ in 0..2 {
        ask_range(&net, "/a", &object.content(), 3 * MIB + 1..3 * MIB + 11).assert_miss();
    }
}

#[test]
fn a_range_of_a_stale_object_revalidates_it_without_fetching_it_again() {
    let object = Object::sized(4 * MIB);
    let net = Setup::new().origin(object.with(|reply| reply.field("Age", 9999)));
    net.ask("/a");
    net.origin.switch_to(object.clone());
    ask_range(&net, "/a", &object.content(), MIB..2 * MIB).assert_miss();
    net.ask("/a").assert_hit().assert_body(object.content());
    assert_eq!(net.origin.sent_bytes(), 4 * MIB);
}
