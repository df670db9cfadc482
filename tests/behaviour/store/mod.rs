//! The store under the real server: restarts, kills, damage, devices and the `store` command.

mod damage;
mod devices;
mod kills;
mod loop_devices;
mod restarts;
mod space;
mod tools;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use crate::support::*;

/// What a kill may lose, and a margin for a busy machine.
const FLUSHED_AFTER: Duration = Duration::from_secs(3);

/// Objects of one size, each with its own bytes, at `/SIZE/NUMBER`.
#[derive(Clone)]
struct Objects {
    size_bytes: u64,
    numbers: Range<u64>,
}

fn objects(numbers: Range<u64>, size_bytes: u64) -> Objects {
    Objects { size_bytes, numbers }
}

fn origin(seen: &Seen) -> Reply {
    let mut numbers = seen.target().split('/').filter_map(|part| part.parse().ok());
    let (size_bytes, number) = (numbers.next().unwrap(), numbers.next().unwrap());
    let object = Object::version(number, size_bytes);
    seen.range(size_bytes).map_or_else(|| object.whole(), |range| object.part(range))
}

/// Admits everything, and has too little RAM to hide the disk.
fn on_disk(setup: Setup) -> Setup {
    setup.flags(["--filter", "off", "--ram", "0", "--access-log", "off"])
}

impl Objects {
    fn path(&self, number: u64) -> String {
        format!("/{}/{number}", self.size_bytes)
    }

    fn content(&self, number: u64) -> Content {
        Object::version(number, self.size_bytes).content()
    }

    /// Asks for each, checks its bytes, and counts those for which the origin was not asked.
    #[track_caller]
    fn hits(&self, net: &Scenario) -> u64 {
        let mut client = net.connect();
        let is_hit = |&number: &u64| {
            let requests_before = net.origin.request_count();
            client.ask(net.aim(self.path(number))).assert_status(200).assert_body(self.content(number));
            net.origin.request_count() == requests_before
        };
        self.numbers.clone().filter(is_hit).count() as u64
    }

    /// Fetches them, and waits until they are in the store.
    #[track_caller]
    fn store(&self, net: &Scenario) {
        let (counter, count) = ("store_admitted_bytes_total", self.numbers.end - self.numbers.start);
        let admitted_before = net.metrics().count(counter);
        assert_eq!(self.hits(net), 0);
        net.await_metric(counter, admitted_before + count * self.size_bytes);
        net.ask(self.path(self.numbers.end - 1));
    }
}

fn overwrite(path: &Path, position: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, position).unwrap();
}

/// Where in the store's file an object's byte is, once it has been written.
fn position_of(path: &Path, content: &Content, offset: u64) -> u64 {
    let (needle, mut position) = (content.slice(offset..offset + 64).to_vec(), None);
    eventually("the object is on disk", || {
        position = memchr::memmem::find(&std::fs::read(path).unwrap(), &needle);
        position.is_some()
    });
    position.unwrap() as u64
}

fn flip(path: &Path, position: u64) {
    let mut byte = [0];
    File::open(path).unwrap().read_exact_at(&mut byte, position).unwrap();
    overwrite(path, position, &[byte[0] ^ 0x10]);
}

/// Runs `millpond store`. Gives its output, or after a failure its output and its message.
fn store_command(words: &[&str], path: &Path) -> Result<String, String> {
    let output = millpond().arg("store").args(words).arg(path).output().unwrap();
    let [said, complained] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(said) } else { Err(said + &complained) }
}

fn info(path: &Path) -> serde_json::Value {
    serde_json::from_str(&store_command(&["info", "--json"], path).unwrap()).unwrap()
}

fn purge(net: &Scenario, path: &str) -> u16 {
    net.ask(Ask::new("PURGE", path)).status
}

#[track_caller]
fn assert_says(message: &str, words: &str) {
    assert!(message.contains(words), "{words:?} is not in {message:?}");
}
