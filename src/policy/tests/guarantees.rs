//! What the store relies on, whichever policy it is given.

use clap::ValueEnum;

use super::{Cost, Driven, Mark, Object, PolicyName, Timings, build, settings, skewed_requests};
use crate::policy::restore;

const WITHOUT_NODES: [PolicyName; 3] = [PolicyName::Auto, PolicyName::Cera, PolicyName::Gds];

fn every_policy() -> impl Iterator<Item = PolicyName> {
    PolicyName::value_variants().iter().copied()
}

fn assert_books_balance(cache: &Driven, capacity_bytes: u64, policy: PolicyName) {
    let held_bytes: u64 = cache.held().map(|object| object.size_bytes).sum();
    assert_eq!(cache.policy.used_bytes(), held_bytes, "{policy}");
    assert!(held_bytes <= capacity_bytes, "{policy}");
}

#[test]
fn what_is_held_fits_through_removals_revivals_and_changes_of_capacity() {
    for policy in every_policy() {
        let (mut random, mut capacity_bytes) = (fastrand::Rng::with_seed(7), 2000);
        let mut cache = Driven::new(policy, Cost::Packets, capacity_bytes);
        for object in skewed_requests(4, 150).take(1200) {
            let object = Object { size_bytes: object.size_bytes - 1, ..object };
            match (random.u8(..50), cache.index.get_mut(&object.key)) {
                (0, _) => {
                    capacity_bytes = random.u64(..3000);
                    cache.policy.set_capacity(capacity_bytes);
                }
                (1..5, _) => cache.remove(object.key),
                (5..15, Some((_, mark))) => *mark = cache.policy.hit(&object, *mark),
                _ => _ = cache.request(object),
            }
            assert_books_balance(&cache, capacity_bytes, policy);
            let (object, mark) = cache.index.get(&object.key).unwrap_or(&(object, Mark::EVICTED)).to_owned();
            let worth = cache.policy.worth(&object, mark);
            assert_eq!(worth.is_some(), cache.policy.holds(&object, mark), "{policy}");
            assert!(worth.is_none_or(|worth| (0.0..=1.0).contains(&worth)), "{policy}: {worth:?}");
        }
    }
}

#[test]
fn marks_from_nowhere_and_extreme_objects_do_no_harm() {
    for (policy, cost) in every_policy().zip(Cost::value_variants().iter().copied().cycle()) {
        let (mut real, mut random) = (build(&settings(policy, cost), 5000), fastrand::Rng::with_seed(8));
        for _ in 0..1000 {
            let size_bytes = random.choice([0, 1, 50, 400, 5000, 1 << 50]).unwrap();
            let latency_us = random.choice([0, 1000, u32::MAX]).unwrap();
            let object =
                Object { key: random.u64(..50), size_bytes, latency_us, cost_percent: random.u16(..3) * 100 };
            let mark = Mark(random.u32(..) >> random.u32(..32));
            match random.u8(..4) {
                0 => real.remove(&object, mark),
                1 => _ = real.hit(&object, mark),
                2 => _ = real.adopt(&object, mark),
                _ => _ = real.insert(&object, &Timings::whole(latency_us)),
            }
            assert!(real.used_bytes() <= 5000, "{policy}");
        }
    }
}

#[test]
fn a_restored_policy_goes_on_exactly_as_the_saved_one() {
    for policy in every_policy() {
        let mut requests = skewed_requests(5, 300);
        let mut running = Driven::new(policy, Cost::Latency, 3000);
        requests.by_ref().take(800).for_each(|object| _ = running.request(object));
        let restored = restore(&settings(policy, Cost::Latency), 3000, &running.policy.save()).unwrap();
        let mut restored = Driven { policy: restored, index: running.index.clone() };
        assert!(
            requests.take(800).all(|object| running.request(object) == restored.request(object)),
            "{policy}"
        );
    }
}

#[test]
fn a_state_of_other_settings_or_cut_short_is_not_restored() {
    let saved_under = settings(PolicyName::Gds, Cost::Bytes);
    let state = build(&saved_under, 100).save();
    assert!(restore(&saved_under, 200, &state).is_some());
    assert!(restore(&saved_under, 100, &state[..state.len() / 2]).is_none());
    assert!(restore(&settings(PolicyName::Gds, Cost::Hits), 100, &state).is_none());
    assert!(restore(&settings(PolicyName::Cera, Cost::Bytes), 100, &state).is_none());
}

#[test]
fn with_more_objects_than_bins_the_cache_stays_full_and_memory_stays_small() {
    const CAPACITY_BYTES: u64 = 1_500_000;
    for policy in WITHOUT_NODES {
        let mut cache = Driven::new(policy, Cost::Packets, CAPACITY_BYTES);
        skewed_requests(6, 400_000).take(70_000).for_each(|object| _ = cache.request(object));
        assert_books_balance(&cache, CAPACITY_BYTES, policy);
        assert!(cache.held().count() > 25_000, "{policy}");
        assert!(cache.policy.used_bytes() > CAPACITY_BYTES / 100 * 98, "{policy}");
        assert!(cache.policy.memory_bytes() < 2 << 20, "{policy}: {}", cache.policy.memory_bytes());
    }
}

#[test]
fn gds_with_shared_bins_and_equal_priorities_is_still_lru() {
    let hits = |policy| {
        let mut cache = Driven::new(policy, Cost::Bytes, 1_000_000);
        skewed_requests(9, 100_000).take(80_000).filter(|&object| cache.request(object)).count()
    };
    let (gds, lru) = (hits(PolicyName::Gds), hits(PolicyName::Lru));
    assert!(gds.abs_diff(lru) < lru / 200, "{gds} against {lru}");
}
