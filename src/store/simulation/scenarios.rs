//! Single situations that random work reaches too rarely, on the same simulated disks.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::rig::{self, Rig, simulate};
use super::{Fetched, Subject};
use crate::config::FilterName;
use crate::io;
use crate::store::segment::State;
use crate::store::{Ban, Put, ShardStore};

const SEGMENT_BYTES: u32 = 64 << 10;

fn rig(segment_counts: &[u32]) -> Rig {
    let mut rig = Rig::new(1);
    segment_counts.iter().for_each(|&count| _ = rig.add_disk(count, SEGMENT_BYTES, 4096));
    rig.policy.filter = FilterName::Off;
    rig
}

/// One run with one shard, ended by a power cut.
fn run<T>(rig: &mut Rig, work: impl AsyncFnOnce(&ShardStore) -> T) -> T {
    let output = simulate(async { work(&rig.start().await.attach(0)).await });
    rig.bays.iter().for_each(|bay| bay.disk.state().cut_power());
    output
}

fn url(number: u32) -> String {
    format!("http://example.com/{number}")
}

async fn put(shard: &ShardStore, number: u32, body_bytes: usize) -> Put {
    let (body, born) = (vec![number as u8; body_bytes | 1].into(), shard.store().stamp());
    Subject::put(shard, Fetched { url: url(number), service: "other", body, born, durable: false }).await
}

async fn fill(shard: &ShardStore, numbers: Range<u32>, body_bytes: usize) {
    for number in numbers {
        assert_eq!(put(shard, number, body_bytes).await, Put::Stored);
    }
}

async fn hits(shard: &ShardStore, numbers: Range<u32>) -> usize {
    let mut hits = 0;
    for number in numbers {
        hits += usize::from(Subject::get(shard, &url(number)).await.is_some());
    }
    hits
}

async fn wait_seconds(seconds: u64) {
    io::sleep(Duration::from_secs(seconds)).await;
}

fn records(shard: &ShardStore) -> u64 {
    shard.store().devices.iter().map(|device| device.live_records.load(Relaxed)).sum()
}

fn bans(shard: &ShardStore) -> usize {
    shard.store().bans.current().len()
}

fn journal_segments(shard: &ShardStore) -> Vec<u32> {
    shard.store().devices[0].segments_in(State::Journal).collect()
}

#[test]
fn tombstones_retire_so_the_journal_stays_small_and_a_purge_still_holds() {
    let mut rig = rig(&[64]);
    run(&mut rig, async |shard| {
        fill(shard, 1000..1015, 4000).await;
        assert!(shard.purge(&url(1000)).await.unwrap());
        for _ in 0..300 {
            fill(shard, 0..100, 300).await;
            hits(shard, 1001..1015).await;
            assert!(journal_segments(shard).len() <= 10);
        }
        wait_seconds(2).await;
    });
    run(&mut rig, async |shard| {
        assert_eq!(
            [hits(shard, 0..100).await, hits(shard, 1000..1001).await, hits(shard, 1001..1015).await],
            [100, 0, 14]
        );
    });
}

#[test]
fn a_ban_becomes_tombstones_and_retires_for_good() {
    let mut rig = rig(&[32]);
    run(&mut rig, async |shard| {
        fill(shard, 100..300, 1000).await;
        let before = shard.store().stamp();
        shard.ban(Ban::Prefix(url(1))).await.unwrap();
        fill(shard, 300..400, 1000).await;
        wait_seconds(1300).await;
        assert_eq!((bans(shard), records(shard)), (0, 200));
        assert!(shard.store().banned(url(100).as_bytes(), "other", before), "a copy in RAM must not revive");
        let survivor = shard.get(super::key(shard.store(), &url(200))).await.unwrap();
        assert!(!shard.store().banned(&survivor.url, "other", survivor.born));
    });
    for _ in 0..2 {
        run(&mut rig, async |shard| {
            assert_eq!((bans(shard), hits(shard, 100..200).await, hits(shard, 200..400).await), (0, 0, 200));
        });
    }
}

#[test]
fn a_device_that_has_lost_its_whole_journal_starts_empty_rather_than_undo_a_purge() {
    let mut rig = rig(&[32]);
    let journal = run(&mut rig, async |shard| {
        fill(shard, 0..100, 1000).await;
        wait_seconds(2).await;
        shard.purge(&url(0)).await.unwrap();
        journal_segments(shard)[0]
    });
    let bay = &rig.bays[0];
    bay.disk.state().alter(bay.layout.position(journal, 0), SEGMENT_BYTES as usize, |bytes| bytes.fill(0));
    for _ in 0..2 {
        assert_eq!(run(&mut rig, async |shard| hits(shard, 0..100).await), 0);
    }
}

#[test]
fn devices_fill_in_proportion_and_a_new_one_catches_up() {
    let mut rig = rig(&[20, 60]);
    let shares_used = |shard: &ShardStore| {
        let devices = &shard.store().devices;
        devices
            .iter()
            .map(|device| device.live_bytes.load(Relaxed) as f64 / device.layout.capacity_bytes() as f64)
            .collect::<Vec<_>>()
    };
    for numbers in [0..500, 500..1000] {
        let shares = run(&mut rig, async |shard| {
            fill(shard, numbers, 4000).await;
            wait_seconds(2).await;
            shares_used(shard)
        });
        assert!(shares.iter().all(|share| (share - shares[0]).abs() < 0.07), "{shares:?}");
        rig.add_disk(80, SEGMENT_BYTES, 4096);
    }
}

#[test]
fn a_slow_disk_sheds_writes_after_one_wait_and_serves_what_it_has() {
    let mut rig = Rig::new(1);
    rig.add_disk(16, 8 << 20, 4096).policy.filter = FilterName::Off;
    let disk = rig.bays[0].disk.clone();
    run(&mut rig, async |shard| {
        disk.state().faults.delay = Duration::from_secs(40);
        let (start, mut shed) = (io::now(), 0);
        for number in 0..100 {
            shed += usize::from(put(shard, number, 1 << 20).await == Put::Shed);
        }
        assert!(io::now() - start < Duration::from_secs(4) && shed > 40, "{shed}");
        assert_eq!(hits(shard, 0..100).await, 100 - shed);
    });
}

#[test]
fn a_failed_disk_is_taken_out_and_with_none_left_a_purge_is_not_acknowledged() {
    let mut rig = rig(&[32, 32]);
    let disks: Vec<_> = rig.bays.iter().map(|bay| bay.disk.clone()).collect();
    run(&mut rig, async |shard| {
        fill(shard, 0..400, 2000).await;
        wait_seconds(2).await;
        disks[0].state().faults.is_dead = true;
        let left = hits(shard, 0..400).await;
        wait_seconds(2).await;
        assert!((150..250).contains(&left) && records(shard) == left as u64);
        fill(shard, 400..500, 2000).await;
        shard.purge(&url(400)).await.unwrap();

        disks[1].state().faults.is_dead = true;
        assert!(shard.purge(&url(401)).await.is_err());
        assert_eq!((put(shard, 0, 10).await, hits(shard, 0..500).await), (Put::Shed, 0));
    });
}

#[test]
fn the_scrub_finds_damage_that_no_request_has_met() {
    let mut rig = rig(&[32]);
    let bay = rig.bays[0].clone();
    run(&mut rig, async |shard| {
        fill(shard, 0..100, 4000).await;
        wait_seconds(2).await;
        bay.disk.state().alter(bay.layout.position(0, 1000), 1, |bytes| bytes[0] ^= 1);
        wait_seconds(3700).await;
        assert_eq!((records(shard), hits(shard, 0..100).await), (99, 99));
    });
}

#[test]
fn a_full_index_evicts() {
    let mut rig = rig(&[32]);
    rig.settings.max_records = Some(1000);
    run(&mut rig, async |shard| {
        fill(shard, 0..3000, 10).await;
        assert_eq!(hits(shard, 0..3000).await, 1000);
    });
}

#[test]
fn writes_are_whole_stripes_until_a_timed_flush() {
    const STRIPE_BYTES: u64 = 192 << 10;
    let mut rig = Rig::new(1);
    rig.add_disk(12, 12 * STRIPE_BYTES as u32, STRIPE_BYTES as u32).policy.filter = FilterName::Off;
    let disk = rig.bays[0].disk.clone();
    run(&mut rig, async |shard| {
        fill(shard, 0..200, 50_000).await;
        io::sleep(Duration::from_millis(100)).await;
        let writes: Vec<_> =
            disk.state().unflushed().map(|(position, bytes)| [position, bytes.len() as u64]).collect();
        assert!(
            writes.len() > 8 && writes.as_flattened().iter().all(|bytes| bytes % STRIPE_BYTES == 0),
            "{writes:?}"
        );
    });
}

#[test]
fn what_the_policy_has_learnt_survives_a_clean_stop_of_a_full_store() {
    let mut rig = rig(&[64]);
    rig.policy.policy = crate::config::PolicyName::Lfu;
    run(&mut rig, async |shard| {
        fill(shard, 0..1200, 4000).await;
        fill(shard, 5000..5100, 4000).await;
        for _ in 0..3 {
            hits(shard, 5000..5100).await;
        }
        rig::stop(std::slice::from_ref(shard)).await;
    });
    assert!(rig.bays[0].superblock().unwrap().checkpoint.is_some());
    run(&mut rig, async |shard| {
        fill(shard, 10_000..13_000, 4000).await;
        assert_eq!(hits(shard, 5000..5100).await, 100);
    });
}

#[test]
fn restarts_that_leave_segments_nearly_empty_evict_nothing() {
    let mut rig = rig(&[24]);
    for round in 0..60 {
        run(&mut rig, async |shard| {
            fill(shard, round * 3..round * 3 + 3, 2000).await;
            wait_seconds(2).await;
            assert_eq!(records(shard), u64::from(round) * 3 + 3);
        });
    }
}

#[test]
fn a_crowd_of_bans_retires_quickly_even_from_an_open_segment() {
    run(&mut rig(&[32]), async |shard| {
        fill(shard, 0..10, 1000).await;
        let crowd = (5..2600).map(|number| shard.ban(Ban::Prefix(url(number))));
        futures_util::future::try_join_all(crowd).await.unwrap();
        wait_seconds(30).await;
        assert_eq!((bans(shard), hits(shard, 0..10).await), (0, 5));
    });
}

#[test]
fn a_burst_that_outruns_a_healthy_disk_is_slowed_down_and_stored_whole() {
    let mut rig = Rig::new(1);
    rig.add_disk(24, 8 << 20, 4096).policy.filter = FilterName::Off;
    rig.bays[0].disk.state().faults.delay = Duration::from_millis(40);
    run(&mut rig, async |shard| {
        for number in 0..130 {
            shard.keep_up().await;
            let shard = shard.clone();
            io::spawn(async move { fill(&shard, number..number + 1, 1 << 20).await });
            io::sleep(Duration::from_micros(100)).await;
        }
        wait_seconds(2).await;
        assert_eq!(records(shard), 130);
    });
}
