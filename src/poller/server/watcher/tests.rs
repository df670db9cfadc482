use std::collections::HashMap;

use super::*;
use crate::poller::samples::watch;

const START_MS: u64 = 1_700_000_000_000;
const PERIOD_MS: u64 = 12_000;
const UNCHANGED: Answer = Answer::Unchanged { good_for_ms: u64::MAX };

fn watcher(pace: Pace, polls_per_second: f64) -> Watcher {
    Watcher::new(pace, Politeness { polls_per_second: Some(polls_per_second), connections: 4 }, 1 << 20)
}

/// Answers every poll at once for this long, and returns when each was made.
fn run(watcher: &mut Watcher, span_ms: Range<u64>, answer: Answer) -> Vec<u64> {
    let mut times_ms = Vec::new();
    for elapsed_ms in span_ms.step_by(10) {
        watcher.advance(START_MS + elapsed_ms);
        while let Some(poll) = watcher.next_poll(START_MS + elapsed_ms) {
            times_ms.push(elapsed_ms);
            watcher.answered(&poll, answer, START_MS + elapsed_ms);
        }
    }
    times_ms
}

fn told(watcher: &mut Watcher) -> Vec<(CacheId, Standing)> {
    watcher.notices.drain(..).map(|notice| (notice.cache, notice.standing)).collect()
}

#[test]
fn an_unchanged_object_is_polled_once_for_all_its_caches_and_they_hear_nothing() {
    let mut watcher = watcher(Pace::fixed(PERIOD_MS), 100.0);
    for cache in 0..3 {
        assert_eq!(watcher.watch(cache, &watch(1, 1, START_MS), START_MS), Standing::Vouched);
    }
    assert_eq!(run(&mut watcher, 0..2 * PERIOD_MS, UNCHANGED), [8_310, 16_620]);
    assert_eq!(told(&mut watcher), []);
}

#[test]
fn a_change_stays_on_the_list_until_every_cache_has_acknowledged_it() {
    let (mut watcher, watch) = (watcher(Pace::fixed(PERIOD_MS), 100.0), watch(1, 1, 0));
    assert_eq!([0, 1].map(|cache| watcher.watch(cache, &watch, START_MS)), [Standing::Listed; 2]);
    assert_eq!(run(&mut watcher, 0..3 * PERIOD_MS, Answer::Changed), [0]);
    assert_eq!(told(&mut watcher), [(0, Standing::Changed), (1, Standing::Changed)]);
    assert!(watcher.forget(0, watch.object()));
    assert!(!watcher.forget(1, Object { version: 0, ..watch.object() }));
    let left: Vec<_> = watcher.standings(0..9).collect();
    assert_eq!(left, [Notice { cache: 1, object: watch.object(), standing: Standing::Changed }]);
    assert!(watcher.forget(1, watch.object()));
    assert_eq!(watcher.counts().urls, 0);
}

#[test]
fn a_failed_poll_ends_the_lease_and_is_tried_again_ever_more_slowly() {
    let mut watcher = watcher(Pace::fixed(PERIOD_MS), 100.0);
    watcher.watch(0, &watch(1, 1, START_MS), START_MS);
    assert_eq!(run(&mut watcher, 0..40_000, Answer::Failed), [8_310, 9_820, 12_830, 18_840, 30_850]);
    assert_eq!(told(&mut watcher), [(0, Standing::Listed)]);
    run(&mut watcher, 40_000..45_000, UNCHANGED);
    assert_eq!(told(&mut watcher), [(0, Standing::Vouched)]);
}

#[test]
fn an_origin_is_asked_no_faster_than_its_rate_and_holds_up_no_other() {
    let mut watcher = watcher(Pace::fixed(100 * PERIOD_MS), 10.0);
    (0..500).for_each(|number| _ = watcher.watch(0, &watch(number, 1, 0), START_MS));
    assert_eq!(run(&mut watcher, 0..5_000, UNCHANGED).len(), 51);
    watcher.watch(0, &Watch { url: "http://other.example/".into(), ..watch(999, 1, 0) }, START_MS);
    watcher.advance(START_MS + 4_999);
    assert_eq!(watcher.next_poll(START_MS + 4_999).unwrap().watch.url, "http://other.example/");
}

#[test]
fn an_origin_that_asks_for_a_rest_gets_it() {
    let mut watcher = watcher(Pace::fixed(PERIOD_MS), 100.0);
    (0..50).for_each(|number| _ = watcher.watch(0, &watch(number, 1, 0), START_MS));
    let busy = Answer::Unavailable { retry_after_ms: Some(20_000) };
    assert_eq!(run(&mut watcher, 0..50_000, busy), [0, 20_000, 40_000]);
}

#[test]
fn a_short_lifetime_and_a_full_list_are_declined() {
    let mut watcher = watcher(Pace::fixed(PERIOD_MS), 100.0);
    let mut brief = watch(0, 1, START_MS);
    brief.terms.limit_s = 11;
    assert_eq!(watcher.watch(0, &brief, START_MS), Standing::Declined);
    let taken = (0..99_999)
        .take_while(|number| watcher.watch(0, &watch(*number, 1, 0), START_MS) != Standing::Declined);
    assert!((6_000..7_000).contains(&taken.count()));
}

#[test]
fn an_adaptive_list_drops_what_nobody_asks_for() {
    let mut watcher = watcher(Pace::adaptive(PERIOD_MS), 100.0);
    for cache in [0, 1] {
        watcher.watch(cache, &watch(cache.into(), 1, START_MS), START_MS);
    }
    watcher.count_demand(1, watch(1, 1, 0).key, 100);
    run(&mut watcher, 0..20 * PERIOD_MS, UNCHANGED);
    assert_eq!(told(&mut watcher), [(0, Standing::Unlisted)]);
}

/// Caches come and go, polls take any time and end any way, and the round trip changes.
#[test]
fn no_lease_ever_reaches_past_one_period_from_the_last_confirmation() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let pace = if seed % 2 == 0 { Pace::fixed(PERIOD_MS) } else { Pace::adaptive(PERIOD_MS) };
        let mut watcher = watcher(pace, 5.0);
        let (mut in_flight, mut confirmed_ms) = (Vec::<Poll>::new(), HashMap::<Object, u64>::new());
        let (mut vouched, mut leased_ms, mut leases_checked) = (HashMap::new(), 0, 0);
        for now_ms in (START_MS..START_MS + 20 * PERIOD_MS).step_by(100) {
            let (cache, mut watch) = (random.u16(..3), watch(random.u32(..20), random.u32(..2), 0));
            watch.validated_ms = now_ms - random.u64(..2 * PERIOD_MS);
            let mut confirm = |object, time_ms: u64| {
                let latest_ms = confirmed_ms.entry(object).or_default();
                *latest_ms = time_ms.max(*latest_ms);
            };
            match random.u8(..10) {
                0 => {
                    confirm(watch.object(), watch.validated_ms);
                    let standing = watcher.watch(cache, &watch, now_ms);
                    watcher.notices.push(Notice { cache, object: watch.object(), standing });
                }
                1 if watcher.forget(cache, watch.object()) => _ = vouched.remove(&(cache, watch.key)),
                2 => watcher.round_trip_ms = random.u64(..3_000),
                3..7 if !in_flight.is_empty() => {
                    let poll = in_flight.swap_remove(random.usize(..in_flight.len()));
                    let others = [
                        Answer::Changed,
                        Answer::Failed,
                        Answer::Unavailable { retry_after_ms: None },
                        Answer::Refused,
                    ];
                    let answer = others.get(random.usize(..40)).copied().unwrap_or(UNCHANGED);
                    if answer == UNCHANGED {
                        confirm(poll.watch.object(), poll.sent_ms);
                    }
                    watcher.answered(&poll, answer, now_ms);
                }
                _ => {}
            }
            leased_ms = watcher.advance(now_ms).max(leased_ms);
            in_flight.extend(std::iter::from_fn(|| watcher.next_poll(now_ms)));
            for Notice { cache, object, standing } in watcher.notices.drain(..) {
                vouched.insert((cache, object.key), (standing == Standing::Vouched).then_some(object));
            }
            for object in vouched.values().flatten() {
                assert!(leased_ms <= confirmed_ms[object] + pace.longest_ms, "seed {seed} at {now_ms}");
                leases_checked += 1;
            }
        }
        assert!(leases_checked > 5_000, "seed {seed} vouched for too little to show anything");
    }
}
