//! `millpond check`, and the settings files that the project ships.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::{Ran, project, read, run};
use crate::support::*;

fn folder() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn check(folder: &Path, flags: &str) -> Ran {
    run(millpond().arg("check").args(flags.split_whitespace()).current_dir(folder))
}

#[test]
fn sound_settings_pass_with_their_ram_added_up_and_nothing_is_made() {
    let folder = folder();
    let report =
        check(folder.path(), "--store store --store-size 64MiB --ram 100MiB --access-log log").succeeded();
    for part in
        ["Kernel\n", "Limits\n", "Interrupts\n", "store will be made", "100.0 MiB  RAM tier", "of RAM"]
    {
        assert!(report.contains(part), "{part} in {report}");
    }
    assert_eq!(report.matches("  advice ").count(), report.matches(" remedy: ").count(), "{report}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn each_problem_is_named_with_a_remedy_and_fails_the_check() {
    let folder = folder();
    fs::write(folder.path().join("thesis"), "years of work").unwrap();
    for (flags, finding) in [
        ("--store thesis", "not a millpond store"),
        ("--store .", "neither a regular file nor a block device"),
        ("--store nowhere/store", "cannot make nowhere/store"),
        ("--store /dev/no-such-disk", "there is no device"),
        ("--store store --store-size 250TiB", "are free"),
        ("--store store --store-size 16MiB --ram 100TiB", "more than the"),
        ("--store store --store-size 16MiB --cpus 1023", "cpus has 1023"),
        ("--store store --store-size 16MiB --access-log nowhere/log", "cannot make nowhere/log"),
    ] {
        let report = check(folder.path(), flags).failed_saying("there is a problem");
        let lines: Vec<&str> = report.lines().skip_while(|line| !line.contains("PROBLEM")).collect();
        assert!(lines[0].contains(finding) && lines[1].contains("remedy: "), "{flags}: {report}");
    }
    assert_eq!(fs::read_to_string(folder.path().join("thesis")).unwrap(), "years of work");
}

#[test]
fn a_wrong_setting_or_a_file_that_it_names_fails_the_check() {
    let folder = folder();
    for (settings, message) in [
        ("\nram = '4 TBB'", "millpond.toml:2: ram"),
        ("block-list = 'no-list'", "no-list"),
        ("hosts = 'no-hosts'", "no-hosts"),
        ("admin-token-file = 'no-token'", "no-token"),
        ("origin-ca = 'no-ca'", "no-ca"),
        ("[[certificate]]\nchain = 'no-chain'", "no-chain"),
        ("poller = '127.0.0.1:9'\nsecret-file = 'no-secret'", "no-secret"),
    ] {
        fs::write(folder.path().join("millpond.toml"), settings).unwrap();
        check(folder.path(), "--settings-only --config millpond.toml").failed_saying(message);
    }
}

#[test]
fn a_store_in_use_can_be_checked_and_probed() {
    let net = Setup::new().origin(Object::sized(KIB));
    net.ask("/a");
    let report = check(&net.path(""), "--store store --probe").succeeded();
    assert!(report.contains("store is a store of 64.0 MiB"), "{report}");
    let cannot_probe = report.contains("io_uring does not work") || report.contains("no direct I/O");
    assert!(report.contains("reads of 16 KiB a second") || cannot_probe, "{report}");
    net.ask("/a").assert_hit();
}

#[test]
fn the_settings_of_the_package_the_image_and_each_reference_build_load() {
    for file in
        ["deploy/millpond.toml", "deploy/docker/millpond.toml", "hw/10g.toml", "hw/40g.toml", "hw/100g.toml"]
    {
        check(&project(""), &format!("--settings-only --config {file}")).succeeded();
    }
}

#[test]
fn the_packaged_settings_load_with_every_suggestion_switched_on() {
    let folder = folder();
    let text = read("deploy/millpond.toml").replace("/etc/millpond/", "");
    let switch_on = |line| str::strip_prefix(line, '#').filter(|rest| rest.starts_with(char::is_alphabetic));
    let lines: Vec<&str> = text.lines().map(|line| switch_on(line).unwrap_or(line)).collect();
    assert!(lines.contains(&"hit-dscp = 12"));
    for (name, text) in
        [("all.toml", &*lines.join("\n")), ("admin-token", "sesame"), ("blocked.txt", "a.example")]
    {
        fs::write(folder.path().join(name), text).unwrap();
    }
    check(folder.path(), "--settings-only --config all.toml").succeeded();
}
