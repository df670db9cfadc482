//! A crowd makes one fetch, across shards, and nobody in it waits for another client.

use super::{await_waiting, expired};
use crate::support::*;

fn crowd(net: &Scenario, count: usize) -> Vec<Download> {
    (0..count).map(|_| net.begin("/a")).collect()
}

#[test]
fn a_crowd_waiting_for_the_head_makes_one_fetch() {
    for (setup, size) in Setup::each_way().zip([KIB, 3 * MIB, 3 * MIB, KIB]) {
        let (object, gate) = (Object::sized(size), Gate::closed());
        let net = setup.origin(object.whole().held_by(&gate));
        let crowd = crowd(&net, 30);
        await_waiting(&net, 30);
        gate.open();
        let collapsed = crowd
            .into_iter()
            .filter_map(|download| download.verify(&object.content()).cache_says("collapsed").then_some(()));
        assert_eq!((collapsed.count(), net.origin.request_count()), (29, 1));
    }
}

#[test]
fn joiners_stream_at_once_from_the_fill_in_progress() {
    for (size, held_at) in [(100 * KIB, 10 * KIB), (6 * MIB, 2 * MIB + 5)] {
        for framing in [std::convert::identity, Reply::chunked] {
            let (object, gate) = (Object::sized(size).with(framing), Gate::closed());
            let net = Setup::new().shards(3).origin(object.holding_at(held_at, &gate));
            let downloads: Vec<_> = (0..6).map(|_| net.begin("/a").received(held_at)).collect();
            gate.open();
            for download in downloads {
                download.verify(&object.content());
            }
            assert_eq!(net.origin.request_count(), 1);
        }
    }
}

#[test]
fn followers_finish_when_the_first_client_leaves() {
    for setup in Setup::each_back_end() {
        let (object, gate) = (Object::sized(8 * MIB), Gate::closed());
        let net = setup.origin(object.holding_at(MIB, &gate));
        let (first, second) = (net.begin("/a").started(), net.begin("/a").started());
        first.hang_up();
        gate.open();
        second.verify(&object.content());
        assert_eq!(net.origin.request_count(), 1);
    }
}

#[test]
fn followers_finish_when_the_first_client_leaves_before_the_head() {
    let gate = Gate::closed();
    let net = Setup::new().origin(Reply::fresh("body").held_by(&gate));
    let first = net.begin("/a");
    gate.await_arrivals(1);
    let second = net.begin("/a");
    await_waiting(&net, 2);
    first.hang_up();
    gate.open();
    second.finish().assert_body("body");
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn the_fill_outlives_its_only_client() {
    let (object, gate) = (Object::sized(24 * MIB), Gate::closed());
    let net = Setup::new().origin(object.holding_at(MIB, &gate));
    net.begin("/a").received(KIB).hang_up();
    gate.open();
    net.await_metric("origin_bytes_total", 24 * MIB);
    net.begin("/a").verify(&object.content());
    assert_eq!(net.origin.request_count(), 1);
}

#[test]
fn a_stalled_reader_slows_nobody_and_still_gets_right_bytes() {
    for store_size in ["256MiB", "16MiB"] {
        let object = Object::sized(64 * MIB);
        let net = Setup::new().flags(["--store-size", store_size]).origin(object.clone());
        let stalled = net.begin("/a").started();
        net.begin("/a").verify(&object.content());
        stalled.verify(&object.content());
    }
}

#[test]
fn a_range_far_ahead_of_a_fill_does_not_wait_for_it() {
    let (object, gate) = (Object::sized(GIB), Gate::closed());
    let net = Setup::new().origin(object.holding_at(2 * MIB, &gate));
    let slow = net.begin("/a").received(MIB);
    super::ask_range(&net, "/a", &object.content(), 500 * MIB..500 * MIB + 10);
    super::ask_range(&net, "/a", &object.content(), 10..20);
    assert_eq!(net.origin.request_count(), 2);
    slow.hang_up();
    gate.open();
}

#[test]
fn bytes_that_have_arrived_are_a_hit_while_the_rest_of_their_chunk_is_on_its_way() {
    for start in [0, 5 * MIB] {
        let (object, gate) = (Object::sized(20 * MIB), Gate::closed());
        let net = Setup::new().origin(object.holding_at(KIB, &gate));
        super::ask_range(&net, "/a", &object.content(), start..start + KIB).assert_miss();
        super::ask_range(&net, "/a", &object.content(), start..start + KIB).assert_hit();
        let beyond = net.begin(Ask::get("/a").range(start..start + KIB + 1)).started();
        gate.open();
        assert!(beyond.finish().cache_says("collapsed"));
        assert_eq!(net.origin.request_count(), 1);
    }
}

#[test]
fn a_crowd_on_one_missing_chunk_makes_one_fetch() {
    for warm in [false, true] {
        let (object, gate) = (Object::sized(GIB), Gate::closed());
        let net = Setup::new().shards(3).origin(object.clone());
        warm.then(|| net.ask(Ask::get("/a").range(0..1)));
        net.origin.switch_to(object.with(|reply| reply.held_by(&gate)));
        let ranges = (0..20).map(|number| 9 * MIB + number * 100..9 * MIB + 5000);
        let crowd: Vec<_> =
            ranges.map(|range| (net.begin(Ask::get("/a").range(range.clone())), range)).collect();
        await_waiting(&net, 20);
        gate.open();
        for (download, range) in crowd {
            download.finish().assert_body(object.content().slice(range));
        }
        assert_eq!(net.origin.request_count(), 1 + usize::from(warm));
    }
}

#[test]
fn a_crowd_on_a_stale_response_makes_one_revalidation() {
    let gate = Gate::closed();
    let confirmation = Reply::status(304).cache_control("max-age=600").held_by(&gate);
    let net =
        Setup::new().shards(3).origin(in_turn([expired("body", "").field("ETag", "\"1\""), confirmation]));
    net.ask("/a");
    let crowd = crowd(&net, 20);
    await_waiting(&net, 20);
    gate.open();
    for download in crowd {
        download.finish().assert_status(200).assert_body("body");
    }
    assert_eq!(net.origin.request_count(), 2);
}

#[test]
fn an_uncacheable_answer_releases_the_waiters_together_and_is_remembered() {
    for directives in ["private", "no-store", "no-cache"] {
        let gates = [(); 3].map(|()| Gate::closed());
        let held = gates.clone();
        let net = Setup::new().shards(3).origin(move |seen: &Seen| {
            let gate = &held[usize::from(seen.number >= 1) + usize::from(seen.number >= 10)];
            Reply::ok(seen.field("Who").unwrap()).cache_control(directives).held_by(gate)
        });
        let begin_all =
            || (0..10).map(|who| (who, net.begin(Ask::get("/a").field("Who", who)))).collect::<Vec<_>>();
        let finish_all = |crowd: Vec<(u32, Download)>| {
            for (who, download) in crowd {
                download.finish().assert_body(who.to_string());
            }
        };
        let first_crowd = begin_all();
        await_waiting(&net, 10);
        gates[0].open();
        gates[1].await_arrivals(9);
        gates[1].open();
        finish_all(first_crowd);

        let second_crowd = begin_all();
        gates[2].await_arrivals(10);
        gates[2].open();
        finish_all(second_crowd);
    }
}

#[test]
fn waiters_are_not_queued_one_by_one_behind_an_answer_that_must_be_revalidated() {
    let (first, rest) = (Gate::closed(), Gate::closed());
    let reply = Reply::ok("body").cache_control("no-cache").field("ETag", "\"1\"");
    let net = Setup::new().origin(in_turn([reply.clone().held_by(&first), reply.held_by(&rest)]));
    let crowd = crowd(&net, 8);
    await_waiting(&net, 8);
    first.open();
    rest.await_arrivals(7);
    rest.open();
    for download in crowd {
        download.finish().assert_body("body");
    }
}

#[test]
fn a_url_that_was_uncacheable_is_cached_as_soon_as_it_may_be() {
    let net = Setup::new().origin(in_turn([Reply::ok("").cache_control("no-store"), Reply::fresh("")]));
    net.ask("/a");
    assert!(super::is_reused(&net, "/a"));
}

#[test]
fn a_failed_fetch_fails_its_waiters_and_is_not_remembered() {
    let gate = Gate::closed();
    let net = Setup::new().origin(Reply::raw("garbage\r\n").held_by(&gate));
    let crowd = crowd(&net, 10);
    await_waiting(&net, 10);
    gate.open();
    for download in crowd {
        download.finish().assert_status(502);
    }
    net.origin.switch_to(Reply::fresh(""));
    assert!(super::is_reused(&net, "/a"));
}

/// A client stalls while another takes the object through a store that is too small to keep it.
fn overtaken(object: &Object) -> (Scenario, Download) {
    let net = Setup::new().flags(["--store-size", "16MiB", "--ram", "1MiB"]).origin(object.whole());
    let stalled = net.begin("/a").started();
    net.begin("/a").verify(&object.content());
    (net, stalled)
}

#[test]
fn a_reader_left_behind_gets_right_bytes_even_without_a_validator_or_a_length() {
    for framing in [std::convert::identity, Reply::chunked] {
        let object = Object::sized(48 * MIB).with(|reply| framing(reply.without("ETag")));
        let (_net, stalled) = overtaken(&object);
        stalled.verify(&object.content());
    }
}

#[test]
fn a_reader_left_behind_is_never_given_the_rest_of_another_version() {
    let untagged = |number| Object::version(number, 48 * MIB).with(|reply| reply.without("ETag"));
    let (net, stalled) = overtaken(&untagged(1));
    net.origin.switch_to(untagged(2).whole());
    // It is cut, unless the chunks that it needs happen to have stayed.
    untagged(1).content().assert_at(0, &stalled.outcome().body);
}
