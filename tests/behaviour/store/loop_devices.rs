//! What needs root: loop devices over files of the test, and a file system in a mount namespace of its own.

use std::process::Command;

use super::*;

struct LoopDevice {
    path: String,
    backing: tempfile::NamedTempFile,
}

#[track_caller]
fn run(program: &str, words: &[&str]) -> String {
    let output = Command::new(program).args(words).output().unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}

impl LoopDevice {
    fn new(size_bytes: u64, sector_bytes: u64) -> Self {
        let backing = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        backing.as_file().set_len(size_bytes).unwrap();
        let words = [
            "--find",
            "--show",
            "--sector-size",
            &sector_bytes.to_string(),
            backing.path().to_str().unwrap(),
        ];
        Self { path: run("losetup", &words), backing }
    }

    fn resize(&self, size_bytes: u64) {
        self.backing.as_file().set_len(size_bytes).unwrap();
        run("losetup", &["--set-capacity", &self.path]);
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.path]).status();
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_store_runs_on_block_devices_with_512_and_4096_byte_sectors() {
    for setup in Setup::each_back_end() {
        let devices = [LoopDevice::new(20 * MIB, 512), LoopDevice::new(40 * MIB, 4096)];
        let mut net =
            on_disk(setup.flags(devices.iter().flat_map(|device| ["--store", &device.path]))).origin(origin);
        let (small, large) = (objects(0..300, 1234), objects(300..310, MIB + 1));
        small.store(&net);
        large.store(&net);
        net.restart();
        assert!(!net.process.stderr().contains("O_DIRECT"));
        net.kill();
        devices[0].resize(30 * MIB);
        net.start_again();
        assert_eq!(small.hits(&net) + large.hits(&net), 310);
        objects(400..500, MIB).hits(&net);
        net.stop();
        for (device, sector_bytes) in devices.iter().zip([512, 4096]) {
            let info = info(device.path.as_ref());
            assert!(info["sector_bytes"] == sector_bytes && info["records"].as_u64() > Some(100), "{info}");
            store_command(&["verify"], device.path.as_ref()).unwrap();
        }
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_device_that_fails_while_it_serves_is_taken_out() {
    let device = LoopDevice::new(64 * MIB, 512);
    let mut net = on_disk(Setup::new().flags(["--store", "file", "--store", &device.path])).origin(origin);
    let all = objects(0..400, 20_000);
    all.store(&net);
    net.restart();
    device.resize(0);
    assert!((150..250).contains(&all.hits(&net)));
    eventually("it is taken out", || net.metrics().count("device_up") == 1);
    eventually("the other device has taken over", || all.hits(&net) == 400);
    assert_eq!(purge(&net, &all.path(0)), 200);
    net.stop();
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs"]
fn a_device_with_a_file_system_is_taken_over_only_by_force_even_if_it_once_was_a_store() {
    let device = LoopDevice::new(32 * MIB, 512);
    let setup = || Setup::new().flags(["--store", &device.path]);
    setup().start().stop();
    run("mkfs.ext4", &["-qF", "-E", "nodiscard", &device.path]);
    assert_says(&setup().refusal(), "store format --force");
    run("e2fsck", &["-fn", &device.path]);
    store_command(&["format", "--force"], device.path.as_ref()).unwrap();
    setup().start();
}

#[test]
#[ignore = "needs root, to mount a file system"]
fn a_file_system_without_direct_io_is_used_through_the_page_cache_with_a_notice() {
    let in_ramfs = ["unshare", "--mount", "sh", "-c", r#"mount -t ramfs none ram && exec "$@""#, "sh"];
    let net = on_disk(Setup::new().under(in_ramfs).file("ram/.keep", "").flags(["--store", "ram/store"]))
        .origin(origin);
    assert_says(&net.process.stderr(), "does not take O_DIRECT");
    let all = objects(0..100, 50 * KIB);
    all.store(&net);
    assert_eq!(all.hits(&net), 100);
    net.await_metric("device_read_bytes_total", MIB);
}
