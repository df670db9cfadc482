//! Several devices, missing ones, and files that are not ours.

use super::*;

fn on(paths: &[&str]) -> Setup {
    on_disk(Setup::new().flags(paths.iter().flat_map(|path| ["--store", path])))
}

#[test]
fn files_of_unequal_size_fill_in_proportion() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let [small, large] = [("small", "16MiB"), ("large", "48MiB")].map(|(name, size)| {
        store_command(&["format", "--size", size], &folder.path().join(name)).unwrap();
        folder.path().join(name).display().to_string()
    });
    let origin = Origin::start(origin);
    let mut command = millpond();
    command.args(["serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--dns", "127.0.0.1:9"]);
    let mut server =
        Process::spawn(command.args(["--origin", &origin.url(""), "--store", &small, "--store", &large]));
    let address = server.await_stderr("listening on ").split(' ').next().unwrap().parse().unwrap();
    let mut client = Client::connect(address);
    (0..800).for_each(|number| _ = client.ask(format!("/30000/{number}")));
    server.signal(Signal::TERM);
    assert!(server.wait().success());

    let [small, large] = [small, large].map(|path| info(path.as_ref())["objects"].as_u64().unwrap());
    assert!(small + large == 800 && (170..230).contains(&small), "{small} and {large}");
}

#[test]
fn reordering_the_devices_or_adding_one_keeps_the_cache() {
    let (mut net, all) = (on(&["a", "b"]).origin(origin), objects(0..200, 20_000));
    all.store(&net);
    for (paths, stop) in [
        (&["b", "a"][..], Proxy::stop as fn(&mut Proxy)),
        (&["c", "a", "b"], Proxy::stop),
        (&["b", "c", "a"], Proxy::kill),
    ] {
        stop(&mut net);
        net.set_flag("--store", paths);
        net.start_again();
        assert_eq!(all.hits(&net), 200, "{paths:?}");
    }
}

#[test]
fn the_rest_serve_while_a_disk_is_missing_and_it_brings_back_nothing_that_was_purged() {
    let (mut net, all) = (on(&["a", "mount/b"]).file("mount/b", "").origin(origin), objects(0..200, 20_000));
    all.store(&net);
    net.stop();
    let on_a = info(&net.path("a"))["objects"].as_u64().unwrap();
    std::fs::rename(net.path("mount"), net.path("away")).unwrap();
    net.start_again();
    assert_says(&net.process.stderr(), "mount/b is left out");
    assert_eq!(
        ["a", "mount/b"].map(|path| net.metrics().count(&format!("device_up{{device=\"{path}\"}}"))),
        [1, 0]
    );
    assert_eq!((0..200).filter(|&number| purge(&net, &all.path(number)) == 200).count() as u64, on_a);
    let later = objects(200..210, 20_000);
    later.store(&net);

    net.stop();
    std::fs::rename(net.path("away"), net.path("mount")).unwrap();
    net.start_again();
    assert_eq!((all.hits(&net), later.hits(&net)), (0, 10));
}

#[test]
fn with_no_disk_at_all_it_still_proxies() {
    let mut net = on(&["unmounted/store"]).origin(origin);
    objects(0..3, 1000).hits(&net);
    objects(3..4, 3 * MIB).hits(&net);
    net.stop();
}

#[test]
fn a_file_that_is_not_a_store_is_refused_and_left_as_it_is() {
    let mut zeros_first = vec![0; 20 << 20];
    zeros_first[9 << 20] = 1;
    for contents in [b"my thesis".to_vec(), Content::generated(1, 17 * MIB).to_vec(), zeros_first] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, &contents).unwrap();
        assert_says(&on(&[file.path().to_str().unwrap()]).refusal(), "store format --force");
        assert_says(&store_command(&["format"], file.path()).unwrap_err(), "--force");
        assert!(std::fs::read(&file).unwrap() == contents);

        store_command(&["format", "--force", "--size", "16MiB"], file.path()).unwrap();
        on(&[file.path().to_str().unwrap()]).start();
    }
}

#[test]
fn a_store_of_a_later_format_is_refused_and_left_as_it_is() {
    let mut proxy = Setup::new().flags(["--store-size", "16MiB"]).start();
    proxy.stop();
    let path = proxy.path("store");
    [8, 16 * MIB - 4096 + 8].into_iter().for_each(|position| overwrite(&path, position, &[2]));
    let before = std::fs::read(&path).unwrap();
    assert_says(&on(&[path.to_str().unwrap()]).refusal(), "format 2");
    assert_says(&store_command(&["verify"], &path).unwrap_err(), "format 2");
    assert!(std::fs::read(&path).unwrap() == before);
}

#[test]
fn a_store_in_use_is_refused_to_a_second_process() {
    let first = Setup::new().start();
    assert_says(&on(&[first.path("store").to_str().unwrap()]).refusal(), "another process");
    assert_says(&store_command(&["format", "--force"], &first.path("store")).unwrap_err(), "another process");
    assert_eq!(info(&first.path("store"))["condition"], "in-use");
}

#[test]
fn a_path_or_size_that_cannot_work_is_refused_with_a_remedy() {
    assert_says(&on(&["."]).refusal(), "name a file");
    assert_says(&on(&["a", "./a"]).refusal(), "named twice");
    assert_says(&Setup::new().flags(["--store-size", "200TiB"]).refusal(), "smaller --store-size");
    assert_says(&Setup::new().toml("disk.stripe-size = \"16MiB\"").refusal(), "smaller stripe-size");
    assert_says(&Setup::new().toml("disk.stripe-size = \"100 KB\"").refusal(), "multiple of 4KiB");
}
