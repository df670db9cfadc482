//! Bytes that change on the disk.

use super::*;

#[test]
fn a_flipped_byte_costs_one_object_and_is_counted() {
    for setup in Setup::each_back_end() {
        let (mut net, all) = (on_disk(setup).origin(origin), objects(0..30, 4000));
        all.store(&net);
        net.restart();
        flip(&net.path("store"), position_of(&net.path("store"), &all.content(7), 2000));
        assert_eq!(all.hits(&net), 29);
        assert_eq!(net.await_metric("store_checksum_errors_total", 1), 1);
        eventually("it is cached again", || all.hits(&net) == 30);
    }
}

#[test]
fn damage_in_the_middle_of_a_response_is_made_up_for_by_the_origin() {
    let (mut net, large) = (on_disk(Setup::new()).origin(origin), objects(0..1, 900 * KIB));
    large.store(&net);
    net.restart();
    flip(&net.path("store"), position_of(&net.path("store"), &large.content(0), 500 * KIB));
    let sent_before = net.origin.sent_bytes();
    assert_eq!(large.hits(&net), 0);
    assert!(net.origin.sent_bytes() - sent_before < 300 * KIB);
}

#[test]
fn a_lost_superblock_or_checkpoint_costs_no_object() {
    let (mut net, all) = (on_disk(Setup::new()).origin(origin), objects(0..30, 4000));
    all.store(&net);
    let checkpoint =
        |path: &Path| u64::from_le_bytes(std::fs::read(path).unwrap()[112..120].try_into().unwrap());
    for place in [|_| 0, |_| 64 * MIB - 4096, |checkpoint| checkpoint] {
        net.stop();
        overwrite(&net.path("store"), place(checkpoint(&net.path("store"))), &[0xaa; 4096]);
        assert!(store_command(&["verify"], &net.path("store")).is_err());
        net.start_again();
        assert_eq!(all.hits(&net), 30);
    }
}

#[test]
fn a_wrecked_stretch_costs_little_more_than_the_objects_in_it() {
    let (mut net, all) = (on_disk(Setup::new()).origin(origin), objects(0..400, 16 * KIB));
    all.store(&net);
    net.restart();
    net.kill();
    overwrite(&net.path("store"), 2 * MIB + 12_345, &Content::generated(999, MIB).to_vec());
    net.start_again();
    assert!((330..345).contains(&all.hits(&net)));
}

#[test]
fn a_store_that_is_cut_short_while_it_runs_gives_misses() {
    let (mut net, all) = (on_disk(Setup::new()).origin(origin), objects(0..100, 4000));
    all.store(&net);
    net.restart();
    File::options().write(true).open(net.path("store")).unwrap().set_len(4096).unwrap();
    assert_eq!(all.hits(&net), 0);
    net.await_metric("device_errors_total", 1);
    net.restart();
    all.hits(&net);
}

#[test]
fn the_scrub_removes_a_damaged_object_that_nobody_asks_for() {
    let setup = on_disk(Setup::new()).toml("disk.scrub-interval = \"1s\"");
    let (mut net, all) = (setup.origin(origin), objects(0..30, 4000));
    all.store(&net);
    net.restart();
    flip(&net.path("store"), position_of(&net.path("store"), &all.content(7), 2000));
    eventually("the scrub has found it", || net.metrics().count("objects") == 29);
    assert_eq!(net.metrics().count("store_checksum_errors_total"), 1);
}

#[test]
fn a_device_that_has_lost_both_superblocks_is_left_out_and_the_rest_serve() {
    let mut net = on_disk(Setup::new().flags(["--store", "a", "--store", "b"])).origin(origin);
    let all = objects(0..200, 20_000);
    all.store(&net);
    net.stop();
    let on_a = info(&net.path("a"))["objects"].as_u64();
    [20, 64 * MIB - 4000].into_iter().for_each(|position| flip(&net.path("b"), position));
    net.start_again();
    assert_says(&net.process.stderr(), "store format --force");
    assert_eq!(Some(all.hits(&net)), on_a);
}
