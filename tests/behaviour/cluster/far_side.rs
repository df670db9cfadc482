//! A real `millpond poller` at the far end of a cable, and words for the objects it watches.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::cable::Cable;
use crate::support::*;

const SECRET: &str = "a secret of the tests, long enough";
/// No poll falls due during a test, and leases outlast any pause of a busy machine.
pub(super) const LONG: &str = "1h";
/// Polls follow each other quickly. Leases may lapse on a busy machine, so wait for them.
pub(super) const SHORT: &str = "600ms";

pub(super) struct Poller {
    pub(super) process: Process,
    pub(super) address: SocketAddr,
    /// What the caches connect to. It stays the same across restarts.
    pub(super) cable: Cable,
    pub(super) flags: Vec<String>,
    admin: SocketAddr,
    folder: TempDir,
}

impl Poller {
    pub(super) fn start(period: &str) -> Self {
        Self::with(&["--period", period], &[])
    }

    pub(super) fn with(flags: &[&str], files: &[(&str, &str)]) -> Self {
        let (folder, flags) = (folder(files), flags.iter().map(ToString::to_string).collect::<Vec<_>>());
        let process = Process::spawn(command(&folder).args(&flags));
        let (cable, (address, admin)) = (Cable::unplugged(), addresses(&process));
        cable.plug_into(address);
        Self { process, address, cable, flags, admin, folder }
    }

    /// A cache that uses this poller for every object.
    pub(super) fn cache(&self) -> Setup {
        self.link(Setup::new()).flags(["--poll", "all"])
    }

    pub(super) fn link(&self, setup: Setup) -> Setup {
        setup.file("secret", SECRET).flags([
            "--poller",
            &self.cable.address.to_string(),
            "--secret-file",
            "secret",
        ])
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(super) fn command(&self) -> Command {
        command(&self.folder)
    }

    pub(super) fn end(&mut self, signal: Signal) {
        self.process.signal(signal);
        assert_eq!(self.process.wait().success(), signal != Signal::KILL);
        self.cable.cut();
    }

    pub(super) fn start_again(&mut self) {
        self.process = Process::spawn(self.command().args(&self.flags));
        (self.address, self.admin) = addresses(&self.process);
        self.mend();
    }

    pub(super) fn mend(&self) {
        self.cable.plug_into(self.address);
    }

    pub(super) fn count(&self, selector: &str) -> u64 {
        Metrics { text: Client::connect(self.admin).ask("/metrics").text() }.count(selector)
    }

    #[track_caller]
    pub(super) fn await_list_of(&self, urls: u64) {
        eventually(&format!("the poller lists {urls} URLs"), || self.count("poller_watched_objects") == urls);
    }

    #[track_caller]
    pub(super) fn await_polls(&self, result: &str, count: u64) {
        let selector = format!("poller_polls_total{{result=\"{result}\"}}");
        eventually(&format!("{selector} reaches {count}"), || self.count(&selector) >= count);
    }
}

pub(super) fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    // No test may send a query off the machine.
    for (name, contents) in [("secret", SECRET), ("poller.toml", "dns = '127.0.0.1:9'")].iter().chain(files) {
        std::fs::write(folder.path().join(name), contents).unwrap();
    }
    folder
}

pub(super) fn command(folder: &TempDir) -> Command {
    let mut command = millpond();
    command.current_dir(folder).args(["poller", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]);
    command.args(["--secret-file", "secret", "--state", "state", "--config", "poller.toml"]);
    command
}

fn addresses(process: &Process) -> (SocketAddr, SocketAddr) {
    process.await_stderr("to poll every");
    let said = process.stderr();
    let after = |lead| said.split_once(lead).unwrap().1.split([',', '\n']).next().unwrap().parse().unwrap();
    (after("listening on "), after("admin on "))
}

/// An object with an ETag and no lifetime, which a cache by itself validates at every request.
pub(super) fn expired(version: u64) -> Object {
    Object::version(version, KIB).with(|reply| reply.without("Cache-Control"))
}

pub(super) fn is_poll(seen: &Seen) -> bool {
    seen.field("User-Agent").is_some_and(|agent| agent.starts_with("millpond-poller"))
}

pub(super) fn polled_paths(origin: &Origin) -> Vec<String> {
    origin.requests().iter().filter(|seen| is_poll(seen)).map(|seen| seen.target().into()).collect()
}

/// Asks until the answer is a hit, and returns that one.
#[track_caller]
pub(super) fn await_hit(net: &Scenario, ask: impl Into<Ask>) -> Answer {
    let (ask, mut answer) = (ask.into(), None);
    eventually("it is a hit", || answer.insert(net.ask(ask.clone())).is_hit());
    answer.unwrap()
}

#[track_caller]
pub(super) fn await_gauge(proxy: &Proxy, selector: &str, value: u64) {
    eventually(&format!("{selector} is {value}"), || proxy.metrics().count(selector) == value);
}

pub(super) fn was_validated(answer: &Answer) -> bool {
    answer.cache_says("fwd-status=304")
}
