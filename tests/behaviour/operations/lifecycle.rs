//! The stop, the upgrade of the binary, and what systemd is told.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rustix::process::{Pid, kill_process};
use tempfile::TempDir;

use crate::support::*;

/// A process that an upgrade started. It is no child of the test, so this has to end it.
struct Successor(Pid);

impl Successor {
    /// The one that took over in upgrade number `turn`, from 0.
    #[track_caller]
    fn of(proxy: &Proxy, turn: usize) -> Successor {
        let number = || {
            proxy.process.stderr().split("upgraded: process ").nth(turn + 1)?.split_once(' ')?.0.parse().ok()
        };
        eventually("a new process has taken over", || {
            assert!(!proxy.process.stderr().contains("the upgrade failed"));
            number().is_some()
        });
        Successor(number().and_then(Pid::from_raw).unwrap())
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        // Its command line is empty once it has ended, and another's if the number was taken again.
        let command = fs::read_to_string(format!("/proc/{}/cmdline", self.0.as_raw_nonzero()));
        if command.is_ok_and(|command| command.contains("serve\0--config")) {
            let _ = kill_process(self.0, Signal::KILL);
        }
    }
}

#[track_caller]
fn upgrade(proxy: &Proxy) -> Successor {
    proxy.process.signal(Signal::USR2);
    Successor::of(proxy, 0)
}

/// Plays systemd's end of the notification socket.
struct Systemd(UnixDatagram, TempDir);

impl Systemd {
    fn new() -> Systemd {
        let folder = tempfile::tempdir().unwrap();
        let socket = UnixDatagram::bind(folder.path().join("notify")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Systemd(socket, folder)
    }

    fn setup(&self) -> Setup {
        Setup::new()
            .env("NOTIFY_SOCKET", self.1.path().join("notify").display())
            .env("WATCHDOG_USEC", 400_000)
    }

    /// Reads up to a line that begins with `lead`, and gives the rest of it.
    #[track_caller]
    fn await_news(&self, lead: &str) -> String {
        let (mut message, mut rest) = ([0; 256], None);
        eventually(lead, || {
            let length = self.0.recv(&mut message).unwrap_or(0);
            let text = String::from_utf8_lossy(&message[..length]);
            rest = text.lines().find_map(|line| line.strip_prefix(lead)).map(String::from);
            rest.is_some()
        });
        rest.unwrap()
    }
}

#[test]
fn upgrades_under_load_fail_no_request_and_keep_the_cache() {
    for setup in Setup::each_back_end() {
        let object = Object::sized(20 * KIB);
        let mut net = setup.origin(object.clone());
        net.ask("/a").assert_miss();
        net.await_metric("objects", 1);
        let (answered, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
        let keep_asking = || {
            while !is_over.load(Relaxed) {
                net.ask("/a").assert_hit().assert_body(object.content());
                answered.fetch_add(1, Relaxed);
            }
        };
        let await_answers = || {
            let enough = answered.load(Relaxed) + 20;
            eventually("clients are answered", || answered.load(Relaxed) >= enough);
        };
        let upgrade_twice = || {
            await_answers();
            let second = upgrade(&net);
            await_answers();
            kill_process(second.0, Signal::USR2).unwrap();
            let third = Successor::of(&net, 1);
            await_answers();
            (second, third)
        };
        let _successors = std::thread::scope(|scope| {
            (0..3).for_each(|_| drop(scope.spawn(keep_asking)));
            let successors = scope.spawn(upgrade_twice).join();
            is_over.store(true, Relaxed);
            successors.unwrap()
        });
        assert!(net.process.wait().success());
        assert_eq!(net.origin.request_count(), 1);
        net.ask_admin("/readyz").assert_status(200);
    }
}

#[test]
fn a_new_connection_gets_longer_for_its_request_than_an_idle_one() {
    for setup in Setup::each_back_end() {
        let net = setup.origin(Reply::fresh("body"));
        let (mut new, mut idle) = (net.connect(), net.connect());
        idle.ask("/a");
        net.await_metric("connections_accepted_total", 2);
        net.process.signal(Signal::TERM);
        idle.assert_closed();
        new.ask("/a").assert_body("body").assert_field("Connection", "close");
    }
}

#[test]
fn downloads_from_the_origin_and_from_the_disk_outlast_an_upgrade() {
    let (gate, object) = (Gate::closed(), Object::sized(24 * MIB));
    let mut net = Setup::new().toml("timeouts.drain = '2m'").flags(["--ram", "1MiB"]).origin(object.clone());
    net.ask("/stored");
    net.origin.switch_to(object.holding_at(MIB, &gate));
    let downloads = ["/stored", "/fetched"].map(|path| net.begin(path).started());

    let _successor = upgrade(&net);
    net.ask(Ask::get("/stored").range(0..KIB)).assert_hit();
    gate.open();
    for download in downloads {
        download.verify(&object.content());
    }
    assert!(net.process.wait().success());
}

#[test]
fn an_upgrade_takes_up_new_settings_and_leaves_no_socket_unserved() {
    for (before, after, shards) in [("0,0,0", "0", 1), ("0", "0,0,0", 3)] {
        let cpu = core_affinity::get_core_ids().unwrap()[0].id.to_string();
        let settings = |cpus: &str| format!("cpus = '{}'", cpus.replace('0', &cpu));
        let net = Setup::new().toml(&settings(before)).origin(Reply::fresh("hello"));
        net.ask("/a");
        net.await_metric("objects", 1);
        fs::write(net.path("millpond.toml"), settings(after)).unwrap();
        let _successor = upgrade(&net);
        for _ in 0..40 {
            net.ask("/a").assert_hit();
        }
        assert_eq!(net.metrics().text.matches("\nmillpond_connections{").count(), shards);
    }
}

#[test]
fn a_new_process_that_cannot_start_leaves_the_old_one_serving() {
    let net =
        Setup::new().toml("store = 'store'").file("thesis", "years of work").origin(Reply::fresh("hello"));
    for (turn, (settings, reason)) in
        [("polcy = 'lru'", "polcy"), ("store = 'thesis'", "thesis")].iter().enumerate()
    {
        fs::write(net.path("millpond.toml"), settings).unwrap();
        net.process.signal(Signal::USR2);
        eventually("it gives up", || net.process.stderr().matches("not upgraded").count() > turn);
        net.process.await_stderr(reason);
        net.ask(format!("/{turn}").as_str()).assert_miss();
        net.await_metric("objects", turn as u64 + 1);
    }
}

#[test]
fn an_upgrade_runs_whatever_is_at_the_binarys_path_by_then() {
    let link = "ln -s \"$0\" current && exec ./current \"$@\"";
    let net = Setup::new().under(["sh", "-c", link]).origin(Reply::fresh("hello"));
    let binary = fs::read_link(net.path("current")).unwrap();
    fs::remove_file(net.path("current")).unwrap();
    net.process.signal(Signal::USR2);
    assert!(net.process.await_stderr("not upgraded").contains("current: No such file"));
    symlink(binary, net.path("current")).unwrap();
    let _successor = upgrade(&net);
    net.ask("/a").assert_status(200);
}

#[test]
fn systemd_hears_of_the_start_of_signs_of_life_and_of_the_stop() {
    let systemd = Systemd::new();
    let proxy = systemd.setup().start();
    for news in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        systemd.await_news(news);
    }
    proxy.process.signal(Signal::TERM);
    systemd.await_news("STOPPING=1");
}

#[test]
fn after_an_upgrade_systemd_knows_the_new_process_which_feeds_the_watchdog() {
    let systemd = Systemd::new();
    let mut proxy = systemd.setup().under(["sh", "-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\""]).start();
    proxy.process.signal(Signal::USR2);
    let named = systemd.await_news("MAINPID=");
    let successor = Successor::of(&proxy, 0);
    assert_eq!(named, successor.0.as_raw_nonzero().to_string());
    assert!(proxy.process.wait().success());
    systemd.await_news("WATCHDOG=1");
}
