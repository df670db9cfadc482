//! The link is cut, a poll fails, either side dies: trust ends by itself, and no change is missed.

use super::far_side::*;
use crate::support::*;

/// Fresh for an hour, so only an invalidation can make the cache give it up.
fn watched_while_fresh(poller: &Poller) -> Scenario {
    let net = poller.cache().forward_to(Object::sized(KIB));
    net.ask("/a");
    await_gauge(&net, "poller_vouched_objects", 1);
    net
}

#[track_caller]
fn assert_change_arrives(net: &Scenario) {
    net.await_metric("poller_invalidations_total", 1);
    net.ask("/a").assert_miss().assert_body(Object::version(2, KIB).content());
}

#[test]
fn a_cut_link_or_a_dead_poller_means_ordinary_validation_until_it_is_back() {
    let mut poller = Poller::start(LONG);
    let net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/a");
    for kills in [false, true] {
        if kills {
            poller.end(Signal::KILL)
        } else {
            poller.cable.cut()
        }
        await_gauge(&net, "poller_connected", 0);
        assert!(was_validated(&net.ask("/a")));
        if kills {
            poller.start_again()
        } else {
            poller.mend()
        }
        await_hit(&net, "/a").assert_body(expired(1).content());
    }
}

#[test]
fn a_link_that_falls_silent_or_a_poller_that_hangs_is_not_trusted_past_one_period() {
    for hangs in [false, true] {
        let poller = Poller::start(SHORT);
        let net = poller.cache().forward_to(expired(1));
        await_hit(&net, "/a");
        if hangs {
            poller.process.signal(Signal::STOP)
        } else {
            poller.cable.silence()
        }
        net.origin.switch_to(expired(2));
        // The promise is about time, and a slow machine only makes the wait longer.
        std::thread::sleep(humantime::parse_duration(SHORT).unwrap());
        net.ask("/a").assert_body(expired(2).content());
    }
}

#[test]
fn a_failed_poll_ends_the_lease_and_a_good_one_restores_it() {
    let poller = Poller::start(SHORT);
    let net = poller.cache().forward_to(expired(1));
    for failure in [Reply::status(500), Reply::raw("nonsense\r\n\r\n")] {
        await_hit(&net, "/a");
        let failed_before = poller.count("poller_polls_total{result=\"failed\"}");
        net.origin.switch_to(
            move |seen: &Seen| if is_poll(seen) { failure.clone() } else { expired(1).reply(seen) },
        );
        poller.await_polls("failed", failed_before + 1);
        await_gauge(&net, "poller_vouched_objects", 0);
        assert!(was_validated(&net.ask("/a")));
        net.origin.switch_to(expired(1));
    }
    await_hit(&net, "/a");
}

#[test]
fn a_poll_that_is_never_answered_ends_the_lease_within_the_period() {
    let (poller, gate) = (Poller::start(SHORT), Gate::closed());
    let net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/a");
    let held = expired(2).whole().held_by(&gate);
    net.origin
        .switch_to(move |seen: &Seen| if is_poll(seen) { held.clone() } else { expired(2).reply(seen) });
    std::thread::sleep(humantime::parse_duration(SHORT).unwrap());
    net.ask("/a").assert_body(expired(2).content());
    gate.open();
}

#[test]
fn a_change_found_while_the_link_is_down_or_lost_on_it_arrives_afterwards() {
    for is_lost in [false, true] {
        let poller = Poller::start(SHORT);
        let net = watched_while_fresh(&poller);
        if is_lost {
            poller.cable.silence()
        } else {
            poller.cable.cut()
        }
        net.origin.switch_to(Object::version(2, KIB));
        poller.await_polls("changed", 1);
        poller.mend();
        assert_change_arrives(&net);
    }
}

#[test]
fn a_change_outlives_the_poller_that_found_it() {
    for signal in [Signal::KILL, Signal::TERM] {
        let mut poller = Poller::start(SHORT);
        let net = watched_while_fresh(&poller);
        poller.cable.cut();
        net.origin.switch_to(Object::version(2, KIB));
        poller.await_polls("changed", 1);
        poller.end(signal);
        poller.start_again();
        assert_change_arrives(&net);
    }
}

#[test]
fn a_change_made_while_both_sides_are_dead_arrives_when_they_are_back() {
    let mut poller = Poller::start(SHORT);
    let mut net = watched_while_fresh(&poller);
    // The first stop puts the object on disk for certain.
    net.restart();
    await_gauge(&net, "poller_vouched_objects", 1);
    net.kill();
    poller.end(Signal::KILL);
    net.origin.switch_to(Object::version(2, KIB));
    poller.start_again();
    poller.await_polls("changed", 1);
    net.start_again();
    assert_change_arrives(&net);
}

#[test]
fn an_acknowledged_change_stays_in_force_when_the_cache_is_killed() {
    let poller = Poller::start(SHORT);
    let mut net = watched_while_fresh(&poller);
    net.restart();
    net.origin.switch_to(Object::version(2, KIB));
    poller.await_list_of(0);
    net.kill();
    net.start_again();
    net.ask("/a").assert_miss().assert_body(Object::version(2, KIB).content());
}

#[test]
fn a_restarted_cache_has_its_leases_back_without_a_validation() {
    let poller = Poller::start(LONG);
    let mut net = poller.cache().forward_to(expired(1));
    await_hit(&net, "/a");
    net.restart();
    let asked = net.origin.request_count();
    await_hit(&net, Ask::get("/a").field("Cache-Control", "only-if-cached"))
        .assert_body(expired(1).content());
    assert_eq!(net.origin.request_count(), asked);
}

#[test]
fn a_poller_that_has_lost_its_list_learns_it_again_from_the_next_request() {
    let mut poller = Poller::start(SHORT);
    let net = watched_while_fresh(&poller);
    poller.end(Signal::KILL);
    std::fs::remove_dir_all(poller.path("state")).unwrap();
    net.origin.switch_to(Object::version(2, KIB));
    poller.start_again();
    await_gauge(&net, "poller_watched_objects", 0);
    net.ask("/a");
    assert_change_arrives(&net);
}

#[test]
fn what_is_stored_before_the_poller_is_up_is_offered_once_it_is() {
    let poller = Poller::start(LONG);
    poller.cable.cut();
    let net = poller.cache().forward_to(Object::sized(KIB));
    net.ask("/a").assert_miss();
    poller.mend();
    poller.await_list_of(1);
}
