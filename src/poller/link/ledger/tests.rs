use std::collections::HashSet;

use super::*;
use crate::cache::lease::Secret;
use crate::config::Settings;
use crate::poller::samples::watch;

fn ledger(max_objects: usize) -> Ledger {
    static SECRET: std::sync::LazyLock<Secret> = std::sync::LazyLock::new(|| Secret::new(b"secret"));
    let settings = Settings::from_toml("poller = 'far:1'\nsecret-file = 's'\npoll-objects = 100").unwrap();
    Ledger::new(Arc::new(Leases::new(&settings.cluster.link.unwrap(), 0, SECRET.clone())), max_objects)
}

/// As a shard does.
fn request(ledger: &mut Ledger, watch: &Watch) {
    if !ledger.leases.marks.count_hit(watch.object()) {
        assert!(ledger.leases.marks.add(watch.object()));
        ledger.leases.offers.try_send(watch.clone().into()).unwrap();
    }
    ledger.collect_offers(0);
}

fn is_vouched(ledger: &Ledger, watch: &Watch) -> bool {
    ledger.leases.marks.is_vouched(watch.object())
}

#[test]
fn an_offer_is_sent_once_on_each_connection_until_it_is_answered() {
    let (mut ledger, watch) = (ledger(9), watch(1, 1, 0));
    request(&mut ledger, &watch);
    request(&mut ledger, &watch);
    assert_eq!([ledger.next_offer(0), ledger.next_offer(0)], [Some(watch.clone()), None]);
    ledger.disconnected();
    assert_eq!(ledger.next_offer(0), Some(watch.clone()));
    ledger.hear(watch.object(), Standing::Vouched);
    assert!(is_vouched(&ledger, &watch));
    ledger.disconnected();
    assert!(!is_vouched(&ledger, &watch));
    assert_eq!(ledger.next_offer(0), None);
}

#[test]
fn what_the_poller_has_lost_is_offered_again_by_the_next_request() {
    let (mut ledger, watch) = (ledger(9), watch(1, 1, 0));
    ledger.hear(watch.object(), Standing::Vouched);
    ledger.disconnected();
    ledger.end_of_list();
    request(&mut ledger, &watch);
    assert_eq!(ledger.next_offer(0), Some(watch));
}

#[test]
fn a_change_is_acknowledged_only_once_the_copy_is_gone_for_good() {
    let (mut ledger, object) = (ledger(9), watch(1, 1, 0).object());
    for is_gone in [false, true] {
        assert!(ledger.hear(object, Standing::Changed).is_some());
        assert_eq!(ledger.replies, []);
        ledger.removed(object, is_gone);
    }
    assert_eq!(ledger.replies, [ToPoller::Forget(object)]);
}

#[test]
fn a_full_ledger_takes_no_lease_but_still_takes_a_change() {
    let (mut ledger, second) = (ledger(1), watch(2, 1, 0));
    ledger.hear(watch(1, 1, 0).object(), Standing::Vouched);
    ledger.hear(second.object(), Standing::Vouched);
    assert!(!is_vouched(&ledger, &second));
    assert_eq!(ledger.replies, [ToPoller::Forget(second.object())]);
    assert!(ledger.hear(second.object(), Standing::Changed).is_some());
}

/// Messages cross in flight, copies are replaced and evicted, and the connection breaks. Whenever the link
/// falls quiet, the cache must trust nothing that the poller is not looking after.
#[test]
fn after_any_crossing_of_messages_the_cache_trusts_only_what_the_poller_vouches_for() {
    let mut leases_checked = 0;
    for seed in 0..300 {
        let (mut random, mut ledger) = (fastrand::Rng::with_seed(seed), ledger(9));
        let (mut held, mut listed) = (HashSet::new(), HashMap::<u128, (Object, Standing)>::new());
        let (mut outward, mut inward) = (VecDeque::new(), VecDeque::new());
        for step in 0..400 {
            let (watch, is_settling) = (watch(random.u32(..2), random.u32(..2), 0), step % 100 >= 40);
            let object = watch.object();
            match if is_settling { 5 + step % 3 } else { random.usize(..9) } {
                0 | 8 => {
                    held.insert(object.key);
                    request(&mut ledger, &watch);
                }
                1 => {
                    held.remove(&object.key);
                    (0..2).for_each(|place| ledger.sweep(place, false, |key| held.contains(&key)));
                }
                2 | 3 => {
                    use Standing::*;
                    let standing = [Vouched, Vouched, Listed, Changed, Unlisted, Declined][random.usize(..6)];
                    listed.insert(object.key, (object, standing));
                    inward.push_back((object, standing));
                }
                4 if random.u8(..4) == 0 => {
                    ledger.disconnected();
                    (outward, inward) = (VecDeque::new(), listed.values().copied().collect());
                }
                5 => {
                    outward.extend(ledger.replies.drain(..));
                    outward.extend(std::iter::from_fn(|| ledger.next_offer(0)).map(ToPoller::Watch));
                }
                6 => {
                    let status = match outward.pop_front() {
                        Some(ToPoller::Watch(watch)) => (watch.object(), Standing::Vouched),
                        Some(ToPoller::Forget(object))
                            if listed.get(&object.key).is_some_and(|it| it.0 == object) =>
                        {
                            (object, Standing::Unlisted)
                        }
                        _ => continue,
                    };
                    listed.insert(status.0.key, status);
                    inward.push_back(status);
                }
                7 => {
                    let change =
                        inward.pop_front().and_then(|(object, standing)| ledger.hear(object, standing));
                    change.inspect(|change| ledger.removed(change.object, true));
                }
                _ => {}
            }
            if outward.is_empty() && inward.is_empty() && is_vouched(&ledger, &watch) {
                assert_eq!(listed[&object.key], (object, Standing::Vouched), "seed {seed} at step {step}");
                leases_checked += 1;
            }
        }
    }
    assert!(leases_checked > 5_000);
}
