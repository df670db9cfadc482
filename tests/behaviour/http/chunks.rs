//! Large objects are kept in chunks. Whatever the origin does with ranges, clients get right bytes.

use super::ask_range;
use crate::support::*;

const SIZE: u64 = 6 * MIB + 123;

/// Scattered ranges and then the whole, which has to be put together from cached and missing chunks.
#[track_caller]
fn assert_right_bytes(content: &Content, origin: impl Behaviour) {
    let net = Setup::new().origin(origin);
    for range in [2 * MIB + 5..2 * MIB + 50, SIZE - 10..SIZE, 4 * MIB - 1..4 * MIB + 1] {
        let answer = net.ask(Ask::get("/a").range(range.clone()));
        match answer.status {
            // A server may always ignore Range.
            200 => answer.assert_body(content.clone()),
            _ => answer.assert_status(206).assert_body(content.slice(range)),
        };
    }
    for _ in 0..2 {
        net.ask("/a").assert_status(200).assert_body(content.clone());
    }
}

/// An origin that answers each range request with `misbehave`.
fn on_ranges(misbehave: impl Fn(&Object, std::ops::Range<u64>) -> Reply + Send + Sync + 'static) {
    let object = Object::sized(SIZE);
    assert_right_bytes(&object.content(), move |seen: &Seen| match seen.range(SIZE) {
        Some(range) => misbehave(&object, range),
        None => object.whole(),
    });
}

#[test]
fn an_origin_that_ignores_range() {
    on_ranges(|object, _| object.whole());
}

#[test]
fn an_origin_that_ignores_range_and_sends_no_length() {
    on_ranges(|object, _| object.whole().chunked());
    on_ranges(|object, _| object.whole().until_close());
}

#[test]
fn an_origin_that_sends_ranges_without_a_length() {
    on_ranges(|object, range| object.part(range.start..range.end.min(SIZE)).chunked());
}

#[test]
fn an_origin_that_does_not_tell_the_total() {
    on_ranges(|object, range| {
        let range = range.start..range.end.min(SIZE);
        let content_range = format!("bytes {}-{}/*", range.start, range.end - 1);
        object.part(range).without("Content-Range").field("Content-Range", content_range)
    });
}

#[test]
fn an_origin_that_refuses_a_range_that_passes_the_end() {
    on_ranges(|object, range| if range.end > SIZE { Reply::status(416) } else { object.part(range) });
    on_ranges(|object, range| match range.end > SIZE {
        true => Reply::status(416).field("Content-Range", format!("bytes */{SIZE}")),
        false => object.part(range),
    });
}

#[test]
fn an_origin_that_sends_more_than_was_asked() {
    on_ranges(|object, range| object.part(range.start.saturating_sub(1000)..(range.end + 1000).min(SIZE)));
}

#[test]
fn an_origin_that_sends_less_than_was_asked() {
    on_ranges(|object, range| object.part(range.start..range.end.min(range.start + 300 * KIB).min(SIZE)));
}

#[test]
fn an_origin_that_sends_another_range_than_was_asked() {
    on_ranges(|object, _| object.part(0..MIB));
    on_ranges(|object, range| object.part((range.start + 7).min(SIZE - 1)..SIZE));
}

#[test]
fn an_origin_whose_content_range_is_garbled_or_belies_its_length() {
    on_ranges(|object, _| object.part(0..10).without("Content-Range"));
    on_ranges(|object, range| object.part(range.start..range.end.min(SIZE)).body(object.content()));
}

#[test]
fn an_origin_that_sends_an_unasked_part_is_never_taken_for_the_whole() {
    let object = Object::sized(SIZE);
    let net = Setup::new().origin(object.part(0..MIB));
    let answer = net.begin("/a").outcome();
    assert!(answer.status != 200 || answer.cut, "{answer:?}");
    net.origin.switch_to(object.clone());
    net.ask("/a").assert_status(200).assert_body(object.content());
}

#[test]
fn one_failed_chunk_is_fetched_again_and_its_error_is_not_stored() {
    let object = Object::sized(SIZE);
    let error = Reply::status(503).body("busy").cache_control("max-age=600");
    for failure in [error, Reply::raw(""), object.part(MIB..SIZE).cut_at(1000)] {
        let net = Setup::new().origin(object.clone());
        ask_range(&net, "/a", &object.content(), 0..MIB);
        let (failing, object) = (net.origin.request_count(), object.clone());
        let content = object.content();
        net.origin.switch_to(
            move |seen: &Seen| if seen.number == failing { failure.clone() } else { object.reply(seen) },
        );
        net.ask("/a").assert_status(200).assert_body(content.clone());
        net.ask("/a").assert_hit().assert_body(content);
    }
}

#[test]
fn a_chunk_that_keeps_failing_cuts_the_transfer_and_keeps_the_others() {
    let object = Object::sized(SIZE);
    let net = Setup::new().origin(object.clone());
    ask_range(&net, "/a", &object.content(), 0..MIB);
    net.origin.switch_to(Reply::status(500));
    let answer = net.begin("/a").outcome();
    assert!(answer.cut || answer.status >= 500, "{answer:?}");
    assert!(net.origin.request_count() < 10);
    ask_range(&net, "/a", &object.content(), 0..MIB).assert_hit();
}

#[test]
fn two_versions_are_never_mixed_whatever_tells_them_apart() {
    let untagged = |number| Object::version(number, SIZE).with(|reply| reply.without("ETag"));
    let with_field = |number, name, value: &str| untagged(number).with(|reply| reply.field(name, value));
    let changes = [
        (Object::version(1, SIZE), Object::version(2, SIZE)),
        (with_field(1, "Last-Modified", &http_date(-900)), with_field(2, "Last-Modified", &http_date(-600))),
        (
            Object::version(1, SIZE),
            with_field(2, "ETag", "\"v1\"").with(|reply| reply.body(Content::generated(2, SIZE + 1))),
        ),
        (with_field(1, "ETag", "W/\"same\""), with_field(2, "ETag", "W/\"same\"")),
        (untagged(1), untagged(2)),
    ];
    for honours_if_range in [true, false] {
        let net = Setup::new().flags(["--store-size", "256MiB"]).origin(Reply::ok(""));
        for (number, (old, new)) in changes.iter().cloned().enumerate() {
            let (path, versions) = (format!("/{number}"), [old.content().to_vec(), new.content().to_vec()]);
            net.origin.switch_to(old.clone());
            ask_range(&net, &path, &old.content(), 0..100);
            net.origin.switch_to(move |seen: &Seen| {
                let mut seen = seen.clone();
                seen.head.fields.retain(|(name, _)| honours_if_range || name != "If-Range");
                new.reply(&seen)
            });
            assert!(versions.contains(&net.ask(&path).body), "change {number} was mixed");
            assert!(versions.contains(&net.ask(&path).body), "change {number} was stored mixed");
        }
    }
}

#[test]
fn a_change_in_the_middle_of_a_response_cuts_it_and_the_next_is_the_new_version() {
    let (old, new, gate) = (Object::version(1, SIZE), Object::version(2, SIZE), Gate::closed());
    let net = Setup::new().origin(old.whole().holding_at(2 * MIB + 9, &gate).cut_at(2 * MIB + 9));
    let download = net.begin("/a").received(2 * MIB);
    net.origin.switch_to(new.clone());
    gate.open();
    let answer = download.outcome();
    assert!(answer.cut);
    old.content().assert_at(0, &answer.body);
    net.ask("/a").assert_body(new.content());
}

#[test]
fn offsets_past_100_gb_work() {
    let object = Object::sized(150 * GIB + 1);
    let net = Setup::new().origin(object.clone());
    for range in
        [0..2, 4 * GIB - 5..4 * GIB + 5, 120 * GIB..120 * GIB + 2 * MIB, 150 * GIB - 9..150 * GIB + 1]
    {
        ask_range(&net, "/a", &object.content(), range.clone());
        ask_range(&net, "/a", &object.content(), range).assert_hit();
    }
    net.ask(Ask::new("HEAD", "/a")).assert_field("Content-Length", &(150 * GIB + 1).to_string());
}

#[test]
fn an_object_larger_than_the_store_comes_whole_again_and_again() {
    let object = Object::sized(24 * MIB);
    for setup in Setup::each_back_end() {
        let net = setup.flags(["--store-size", "16MiB", "--ram", "2MiB"]).origin(object.clone());
        for _ in 0..3 {
            net.begin("/a").verify(&object.content());
        }
    }
}

#[test]
fn an_object_without_validators_larger_than_the_store_still_comes_whole() {
    let object = Object::sized(24 * MIB).with(|reply| reply.without("ETag"));
    let net = Setup::new().flags(["--store-size", "16MiB", "--ram", "2MiB"]).origin(object.clone());
    for _ in 0..3 {
        net.begin("/a").verify(&object.content());
    }
}

#[test]
fn many_clients_with_random_ranges_on_a_small_store_get_right_bytes() {
    let object = |number: u64| Object::version(number, 5 * MIB + number * 999_983);
    for setup in Setup::each_back_end() {
        let origin = move |seen: &Seen| object(seen.target()[1..].parse().unwrap()).reply(seen);
        let net = &setup.shards(3).flags(["--store-size", "16MiB", "--ram", "4MiB"]).origin(origin);
        std::thread::scope(|scope| {
            for seed in 0..8 {
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(seed);
                    for _ in 0..25 {
                        let number = random.u64(0..4);
                        let (path, content) = (format!("/{number}"), object(number).content());
                        let start = random.u64(..content.len());
                        let range = start..content.len().min(start + random.u64(1..2 * MIB));
                        match random.u8(..10) {
                            0 => net.begin(Ask::get(&path).range(range)).started().hang_up(),
                            1 => drop(net.ask(Ask::new("PURGE", &path))),
                            _ => drop(ask_range(net, &path, &content, range)),
                        }
                    }
                });
            }
        });
    }
}
