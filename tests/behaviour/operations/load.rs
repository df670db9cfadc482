//! A cache under a small mixed load, for the tests that watch one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::support::*;

/// Its RAM tier is too small for the load, so that some hits come from the disk.
pub(super) fn cache() -> Scenario {
    let service = "[[rule]]\nservice = 'games'\nhosts = ['games.test']";
    let setup = Setup::new().flags(["--ram", "1MiB", "--access-log=off", "--hosts=hosts"]);
    setup.file("hosts", "127.0.0.1 games.test").toml(service).forward_to(Object::sized(48 * KIB))
}

/// Sends hits, misses and requests of a named service for as long as `watch` runs.
pub(super) fn during(net: &Scenario, watch: impl FnOnce() + Send) {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(1);
            while !is_over.load(Relaxed) {
                let mut client = net.connect();
                let game = format!("http://games.test:{}/{}", net.origin.address.port(), random.u8(..4));
                client.ask(Ask::get(&game)).assert_status(200);
                for objects in [2, 64, u32::MAX] {
                    client.ask(net.aim(format!("/{}", random.u32(..objects)).as_str())).assert_status(200);
                }
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        let watched = scope.spawn(watch).join();
        is_over.store(true, Relaxed);
        load.join().and(watched).unwrap();
    });
}
