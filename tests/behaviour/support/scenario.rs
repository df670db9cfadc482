//! Sets up and runs `millpond serve`, alone or in front of a scripted origin.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{
    Answer, Ask, Behaviour, Client, Download, Metrics, Origin, Process, Signal, eventually, process,
};

/// How to start the server. It runs in a fresh folder, so paths in flags and settings may be relative.
#[derive(Clone, Debug, Default)]
pub(crate) struct Setup {
    flags: Vec<String>,
    settings: String,
    files: Vec<(String, Vec<u8>)>,
    wrapper: Vec<String>,
    environment: Vec<(String, String)>,
}

impl Setup {
    /// Two shards, free ports, a 64 MiB store named `store`, 16 MiB of RAM, and the access log on
    /// standard output. A flag or a top-level setting of the test replaces each of these.
    pub(crate) fn new() -> Self {
        Self::default()
    }

    /// One setup for each back end. Where io_uring is forbidden, both are epoll.
    pub(crate) fn each_back_end() -> [Self; 2] {
        ["auto", "epoll"].map(|io| Self::new().flags(["--io", io]))
    }

    /// Each back end, with one shard and with three.
    pub(crate) fn each_way() -> impl Iterator<Item = Self> {
        Self::each_back_end().into_iter().flat_map(|setup| [setup.clone().shards(1), setup.shards(3)])
    }

    pub(crate) fn flags<T: ToString>(mut self, flags: impl IntoIterator<Item = T>) -> Self {
        self.flags.extend(flags.into_iter().map(|flag| flag.to_string()));
        self
    }

    pub(crate) fn shards(self, count: usize) -> Self {
        self.flags(["--cpus", &cpu_list(count)])
    }

    /// Adds lines to `millpond.toml`.
    pub(crate) fn toml(mut self, lines: &str) -> Self {
        self.settings += &format!("{lines}\n");
        self
    }

    /// Puts a file into the server's folder.
    pub(crate) fn file(mut self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        self.files.push((name.into(), contents.as_ref().into()));
        self
    }

    /// Starts the server through a program that then becomes it, such as `prlimit --nofile=64`.
    pub(crate) fn under<T: ToString>(self, wrapper: impl IntoIterator<Item = T>) -> Self {
        Self { wrapper: wrapper.into_iter().map(|word| word.to_string()).collect(), ..self }
    }

    pub(crate) fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.environment.push((name.into(), value.to_string()));
        self
    }

    /// Starts the server alone, and waits until it is ready.
    #[track_caller]
    pub(crate) fn start(self) -> Proxy {
        let folder = self.make_folder();
        let process = self.spawn(&folder);
        let (listeners, admin) = addresses(&process);
        Proxy { process, address: listeners[0], listeners, admin, setup: self, folder }
    }

    /// Starts an origin, and the server as its reverse proxy.
    #[track_caller]
    pub(crate) fn origin(self, behaviour: impl Behaviour) -> Scenario {
        let origin = Origin::start(behaviour);
        Scenario { proxy: self.flags(["--origin", &origin.url("")]).start(), origin, forward: false }
    }

    /// Starts an origin, and the server as a forward proxy. Paths are asked for as the origin's URLs.
    #[track_caller]
    pub(crate) fn forward_to(self, behaviour: impl Behaviour) -> Scenario {
        Scenario { proxy: self.start(), origin: Origin::start(behaviour), forward: true }
    }

    /// Expects the server to refuse to start, and gives its message.
    #[track_caller]
    pub(crate) fn refusal(self) -> String {
        let folder = self.make_folder();
        let mut process = self.spawn(&folder);
        assert!(!process.wait().success());
        process.stderr()
    }

    fn make_folder(&self) -> TempDir {
        // Under `target`, because /tmp may be a tmpfs, which has no direct I/O.
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        std::fs::write(folder.path().join("millpond.toml"), &self.settings).unwrap();
        for (name, contents) in &self.files {
            let path = folder.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| std::fs::write(path, contents))
                .unwrap();
        }
        folder
    }

    fn spawn(&self, folder: &TempDir) -> Process {
        let mut words = self.wrapper.iter().map(Into::into).chain([process::binary()]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).args(["serve", "--config", "millpond.toml"]).args(&self.flags);
        let settings = std::fs::read_to_string(folder.path().join("millpond.toml")).unwrap_or_default();
        let settings: toml::Table = settings.parse().unwrap_or_default();
        let io = std::env::var("MILLPOND_TEST_IO").unwrap_or("auto".into());
        for (key, value) in [
            ("listen", "127.0.0.1:0"),
            ("admin", "127.0.0.1:0"),
            ("store", "store"),
            ("store-size", "64MiB"),
            ("ram", "16MiB"),
            ("cpus", &cpu_list(2)),
            ("io", &io),
            // No test may send a query off the machine.
            ("dns", "127.0.0.1:9"),
        ] {
            let flag = format!("--{key}");
            let in_file =
                settings.contains_key(key) || (key == "listen" && settings.contains_key("listener"));
            if !in_file && !self.flags.contains(&flag) {
                command.args([&flag, value]);
            }
        }
        Process::spawn(command.current_dir(folder.path()).envs(self.environment.iter().cloned()))
    }
}

/// `count` shards, on the CPUs that this process may use.
fn cpu_list(count: usize) -> String {
    let cpus = core_affinity::get_core_ids().unwrap();
    cpus.iter().cycle().take(count).map(|cpu| cpu.id.to_string()).collect::<Vec<_>>().join(",")
}

#[track_caller]
fn addresses(process: &Process) -> (Vec<SocketAddr>, SocketAddr) {
    process.await_stderr("\nready");
    let said = process.stderr();
    let after =
        |lead| said.lines().filter_map(move |line| line.strip_prefix(lead)?.split(' ').next()?.parse().ok());
    (after("listening on ").collect(), after("admin on ").next().expect("it names its admin address"))
}

/// A running server. Its ports change at each restart.
pub(crate) struct Proxy {
    pub(crate) process: Process,
    /// The first listener.
    pub(crate) address: SocketAddr,
    pub(crate) listeners: Vec<SocketAddr>,
    pub(crate) admin: SocketAddr,
    setup: Setup,
    folder: TempDir,
}

impl Proxy {
    /// A file in the server's folder, such as `store` or `millpond.toml`.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    pub(crate) fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    #[track_caller]
    pub(crate) fn ask_admin(&self, ask: impl Into<Ask>) -> Answer {
        Client::connect(self.admin).ask(ask)
    }

    #[track_caller]
    pub(crate) fn metrics(&self) -> Metrics {
        Metrics { text: self.ask_admin("/metrics").assert_status(200).text() }
    }

    /// Waits until a counter has reached `count`, and gives its value. Counters may trail the response.
    #[track_caller]
    pub(crate) fn await_metric(&self, selector: &str, count: u64) -> u64 {
        eventually(&format!("{selector} reaches {count}"), || self.metrics().count(selector) >= count);
        self.metrics().count(selector)
    }

    /// Waits for `count` lines of the access log on standard output, and gives all there are.
    #[track_caller]
    pub(crate) fn await_log(&self, count: usize) -> Vec<String> {
        eventually(&format!("{count} lines are logged"), || {
            self.process.stdout().matches('\n').count() >= count
        });
        self.process.stdout().lines().map(String::from).collect()
    }

    /// Stops it in good order.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        let status = self.process.wait();
        assert!(status.success(), "it ended with {status}");
    }

    pub(crate) fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.wait();
    }

    /// Starts it again in the same folder, after `stop` or `kill`.
    #[track_caller]
    pub(crate) fn start_again(&mut self) {
        self.process = self.setup.spawn(&self.folder);
        (self.listeners, self.admin) = addresses(&self.process);
        self.address = self.listeners[0];
    }

    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.stop();
        self.start_again();
    }

    /// Gives a flag other values from the next start on. No values remove it.
    pub(crate) fn set_flag(&mut self, flag: &str, values: &[&str]) {
        while let Some(at) = self.setup.flags.iter().position(|other| other == flag) {
            self.setup.flags.drain(at..at + 2);
        }
        self.setup.flags.extend(values.iter().flat_map(|&value| [flag.into(), value.into()]));
    }
}

/// A server and its origin. It derefs to the [`Proxy`].
pub(crate) struct Scenario {
    pub(crate) proxy: Proxy,
    pub(crate) origin: Origin,
    forward: bool,
}

impl Scenario {
    /// Addresses a request to the origin, in the form that this kind of proxy takes.
    pub(crate) fn aim(&self, ask: impl Into<Ask>) -> Ask {
        let mut ask = ask.into();
        if self.forward && ask.target.starts_with('/') {
            ask.target = self.origin.url(&ask.target);
        }
        ask.with_host(&self.origin.address.to_string())
    }

    /// Sends a request on a new connection, and leaves the response unread.
    #[track_caller]
    pub(crate) fn begin(&self, ask: impl Into<Ask>) -> Download {
        self.connect().begin(self.aim(ask))
    }

    /// Sends a request on a new connection, and reads the whole response.
    #[track_caller]
    pub(crate) fn ask(&self, ask: impl Into<Ask>) -> Answer {
        self.begin(ask).finish()
    }
}

impl Deref for Scenario {
    type Target = Proxy;

    fn deref(&self) -> &Proxy {
        &self.proxy
    }
}

impl DerefMut for Scenario {
    fn deref_mut(&mut self) -> &mut Proxy {
        &mut self.proxy
    }
}
