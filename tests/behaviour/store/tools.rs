//! `millpond store`.

use super::*;

#[test]
fn info_tells_the_layout_and_the_contents() {
    let mut net = on_disk(Setup::new().toml("disk.stripe-size = \"192KiB\"")).origin(origin);
    objects(0..20, 1000).store(&net);
    purge(&net, "/1000/3");
    net.stop();
    let info = info(&net.path("store"));
    assert_eq!(
        ["format", "objects", "tombstones", "stripe_bytes"].map(|name| &info[name]),
        [1, 19, 1, 192 << 10]
    );
    assert_says(&store_command(&["info"], &net.path("store")).unwrap(), "stopped cleanly");
}

#[test]
fn verify_passes_a_sound_store_and_names_the_place_of_a_flipped_byte() {
    let (mut net, all) = (on_disk(Setup::new()).origin(origin), objects(0..20, 3000));
    all.store(&net);
    net.stop();
    let path = net.path("store");
    assert_says(&store_command(&["verify"], &path).unwrap(), "ok; 20 sound records");

    flip(&path, position_of(&path, &all.content(5), 100));
    let before = std::fs::read(&path).unwrap();
    let report = store_command(&["verify"], &path).unwrap_err();
    ["1 damaged records", "19 sound records", "the record at byte"]
        .into_iter()
        .for_each(|words| assert_says(&report, words));
    assert!(std::fs::read(&path).unwrap() == before);
}

#[test]
fn verify_checks_the_unsealed_segments_that_a_kill_leaves() {
    let (mut net, all) = (on_disk(Setup::new().shards(1)).origin(origin), objects(0..20, 3000));
    all.store(&net);
    let path = net.path("store");
    position_of(&path, &all.content(19), 2900);
    net.kill();
    assert_says(&store_command(&["verify"], &path).unwrap(), "ok; 20 sound records");
    flip(&path, position_of(&path, &all.content(5), 100));
    assert_says(&store_command(&["verify"], &path).unwrap_err(), "1 damaged records");
}

#[test]
fn format_empties_a_store_only_by_force() {
    let (mut net, all) = (on_disk(Setup::new()).origin(origin), objects(0..20, 3000));
    all.store(&net);
    net.stop();
    assert_says(&store_command(&["format"], &net.path("store")).unwrap_err(), "--force");
    store_command(&["format", "--force"], &net.path("store")).unwrap();
    net.start_again();
    net.kill();
    net.start_again();
    assert_eq!(all.hits(&net), 0);
}

#[test]
fn a_command_that_fails_makes_no_file_and_says_what_is_wrong() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    for action in ["info", "verify"] {
        assert_says(&store_command(&[action], &path).unwrap_err(), "No such file");
        assert_says(&store_command(&[action], folder.path()).unwrap_err(), "neither a regular file");
    }
    assert_says(&store_command(&["format", "--size", "200TiB"], &path).unwrap_err(), "cannot allocate");
    assert!(!path.exists());
}
