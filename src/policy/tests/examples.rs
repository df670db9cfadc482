//! Small cases worked by hand from each paper's rule. An object is a letter and its size.

use super::{Cost, Driven, Object, PolicyName, Timings};

/// Plays words like `a4` (object `a`, 4 bytes) or `a4@30` (a fetch of 30 ms), and returns what is left.
fn left_by(policy: PolicyName, cost: Cost, capacity_bytes: u64, requests: &str) -> String {
    let mut cache = Driven::new(policy, cost, capacity_bytes);
    for word in requests.split(' ') {
        let (size, latency_ms) = word[1..].split_once('@').unwrap_or((&word[1..], "1"));
        let latency_us = latency_ms.parse::<u32>().unwrap() * 1000;
        cache.request(Object::new(word.as_bytes()[0].into(), size.parse().unwrap_or(1), latency_us));
    }
    cache.held().map(|object| char::from(object.key as u8)).collect()
}

fn left(policy: PolicyName, capacity_bytes: u64, requests: &str) -> String {
    left_by(policy, Cost::Hits, capacity_bytes, requests)
}

#[test]
fn a_hit_saves_an_object_under_lru_but_not_under_fifo() {
    assert_eq!(left(PolicyName::Lru, 3, "a b c a d"), "acd");
    assert_eq!(left(PolicyName::Fifo, 3, "a b c a d"), "bcd");
}

#[test]
fn lfu_keeps_old_popularity_for_ever_and_lfuda_lets_it_age() {
    assert_eq!(left(PolicyName::Lfu, 2, "a a a b c d e f"), "af");
    assert_eq!(left(PolicyName::Lfuda, 2, "a a a b c d e f"), "ef");
}

#[test]
fn lru_threshold_refuses_a_large_object_even_with_room() {
    assert_eq!(left(PolicyName::LruThreshold, 1000, "a60 b61"), "a");
}

#[test]
fn lru_min_evicts_the_oldest_that_is_large_enough_and_then_halves_its_demand() {
    assert_eq!(left(PolicyName::LruMin, 20, "a2 b9 c9 d8"), "acd");
    assert_eq!(left(PolicyName::LruMin, 20, "a2 b6 c6 d6 e12"), "ade");
}

#[test]
fn size_evicts_the_largest_and_log2_size_the_oldest_of_the_largest_class() {
    assert_eq!(left(PolicyName::Size, 30, "a4 b9 c15 d4"), "abd");
    assert_eq!(left(PolicyName::Log2Size, 30, "a4 b9 c15 d4"), "acd");
}

#[test]
fn gds_keeps_the_slow_object_until_inflation_has_caught_up_with_it() {
    // a is worth 35 and each other 10. b, c and d go at 10, 20 and 30; e is then at 40, above a.
    let requests = "a1@35 b1@10 c1@10 d1@10 e1@10";
    assert_eq!(left_by(PolicyName::Gds, Cost::Latency, 2, requests), "ae");
    assert_eq!(left_by(PolicyName::Gds, Cost::Latency, 2, &format!("{requests} f1@10")), "ef");
}

#[test]
fn a_large_newcomer_is_its_own_victim_under_gdsf_but_not_under_gds() {
    assert_eq!(left(PolicyName::Gdsf, 10, "a2 b2 c9"), "ab");
    assert_eq!(left(PolicyName::Gds, 10, "a2 b2 c9"), "c");
}

#[test]
fn cera_prefers_the_smaller_of_two_objects_that_cost_the_same_for_each_byte() {
    // a is worth (1/2)^(1/0.77) / 4^1.3 = 0.067, and d, the least of the rest, (1/5)^(1/0.77) / 1 = 0.124.
    assert_eq!(left_by(PolicyName::Cera, Cost::Bytes, 10_025, "a10000 b10 c10 d10"), "bcd");
    assert_eq!(left_by(PolicyName::Cera, Cost::Bytes, 10_025, "b10 a10000 c10 d10"), "bcd");
    assert_eq!(left_by(PolicyName::Gds, Cost::Bytes, 10_025, "b10 a10000 c10 d10"), "acd");
}

#[test]
fn the_packet_cost_is_two_plus_the_size_over_536() {
    assert_eq!(Cost::Packets.of(&Object::new(0, 5360, 0)), 12.0);
    assert_eq!(Cost::Packets.of(&Object { cost_percent: 250, ..Object::new(0, 5360, 0) }), 30.0);
}

#[test]
fn hybrid_values_a_slow_link_as_it_does_a_slow_start() {
    let mut cache = Driven::new(PolicyName::Hybrid, Cost::Hits, 2 * 16_384);
    // 8 KB of a takes half of its 100 ms. b's 40 ms are less than that, and c's 60 ms more.
    let phases = [(0, 100_000), (40_000, 0), (60_000, 0), (70_000, 0)];
    let mut held = Vec::new();
    for (key, (access_us, transfer_us)) in (0..).zip(phases) {
        let object = Object::new(key, 16_384, access_us + transfer_us);
        let mark = cache.policy.insert(&object, &Timings { request_us: 0, access_us, transfer_us });
        cache.index.insert(key, (object, mark));
        held.push(cache.held_keys());
    }
    assert_eq!(held[2..], [[0, 2], [2, 3]]);
}

#[test]
fn mix_lets_an_idle_object_go_where_hybrid_keeps_it() {
    assert_eq!(left(PolicyName::Hybrid, 2, "a a a b c d e f"), "af");
    assert_eq!(left(PolicyName::Mix, 2, "a a a b c d e f"), "ef");
}

#[test]
fn mpdrc_discards_only_unmarked_pages() {
    assert_eq!(left(PolicyName::Mpdrc, 3, "a b c a c d e f"), "acf");
}

#[test]
fn lru_distance_drops_a_newcomer_before_an_older_object_that_was_hit() {
    assert_eq!(left(PolicyName::LruDistance, 4, "a b c d a e f g h i j"), "acij");
    assert_eq!(left(PolicyName::Lru, 4, "a b c d a e f g h i j"), "ghij");
}

#[test]
fn modified_lru_distance_needs_several_hits_to_reach_the_top() {
    // From the bottom, the stack is b d f g e c a. One hit takes b to the middle, not to the top.
    let requests = "a b c d e f g b h4";
    assert_eq!(left(PolicyName::LruDistance, 7, requests), "abch");
    assert_eq!(left(PolicyName::ModifiedLruDistance, 7, requests), "aceh");
}

#[test]
fn a_scan_passes_by_what_slru_and_sieve_have_seen_twice() {
    assert_eq!(left(PolicyName::Slru, 100, "a30 a30 b30 c30 d30 e30"), "ade");
    assert_eq!(left(PolicyName::Sieve, 100, "a30 a30 b30 c30 d30 e30"), "ade");
}

#[test]
fn s3_fifo_keeps_a_returning_ghost_in_its_main_queue() {
    let fill = "a b c d e f g h i j k l m n o p q r s t";
    assert!(!left(PolicyName::S3Fifo, 20, &format!("{fill} u v w x y")).contains('u'));
    assert!(left(PolicyName::S3Fifo, 20, &format!("{fill} u v w u x y z")).contains('u'));
}
