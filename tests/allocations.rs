//! A RAM hit allocates nothing. This program is also the server: given one of millpond's commands, it runs
//! that with an allocator that counts, and answers each line on its standard input with the count.

use std::alloc::System;
use std::io::{BufRead, BufReader, Read, Write, stdin};
use std::net::TcpStream;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Duration;

use libtest_mimic::{Arguments, Trial};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const HITS: usize = 2000;
/// The server's timers allocate a little whether or not it has requests.
const HOUSEKEEPING: usize = HITS / 10;

fn main() -> ExitCode {
    if matches!(std::env::args().nth(1).as_deref(), Some("serve" | "origin")) {
        std::thread::spawn(tell_counts);
        return millpond::run();
    }
    let trials = ["auto", "epoll"].map(|io| {
        Trial::test(format!("a_ram_hit_allocates_nothing::{io}"), move || {
            a_ram_hit_allocates_nothing(io);
            Ok(())
        })
    });
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit_code()
}

fn a_ram_hit_allocates_nothing(io: &str) {
    let home = tempfile::tempdir().unwrap();
    let origin = Process::start(&["origin"]);
    let (url, store) = (format!("http://{}", origin.address), home.path().join("store"));
    let mut cache = Process::start(
        &[
            &["serve", "--admin", "127.0.0.1:0", "--origin", &url, "--io", io, "--ram", "16MiB"][..],
            &["--store", store.to_str().unwrap(), "--store-size", "64MiB", "--access-log", "/dev/null"],
        ]
        .concat(),
    );
    let mut client = BufReader::new(TcpStream::connect(&cache.address).unwrap());
    client.get_ref().set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut allocations_for = |count, body_bytes| {
        let before = cache.allocations();
        (0..count).for_each(|_| get(&mut client, body_bytes));
        cache.allocations() - before
    };
    for body_bytes in [1 << 10, 1 << 14, 1 << 16] {
        assert!(allocations_for(100, body_bytes) > 0, "the miss was not counted");
        let allocations = allocations_for(HITS, body_bytes);
        assert!(
            allocations < HOUSEKEEPING,
            "{allocations} allocations for {HITS} hits of {body_bytes} bytes"
        );
    }
}

fn get(client: &mut BufReader<TcpStream>, body_bytes: usize) {
    let request = format!("GET /{body_bytes}/a HTTP/1.1\r\nHost: example.test\r\n\r\n");
    client.get_mut().write_all(request.as_bytes()).unwrap();
    client.lines().map(Result::unwrap).find(String::is_empty).unwrap();
    client.read_exact(&mut vec![0; body_bytes]).unwrap();
}

fn tell_counts() {
    while stdin().read(&mut [0]).is_ok_and(|count| count > 0) {
        let stats = ALLOCATOR.stats();
        println!("{}", stats.allocations + stats.reallocations);
    }
}

struct Process {
    child: Child,
    address: String,
}

impl Process {
    fn start(words: &[&str]) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(words).args(["--listen", "127.0.0.1:0"]);
        let child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut process = Self { child, address: String::new() };
        process.address = BufReader::new(process.child.stderr.as_mut().unwrap())
            .lines()
            .find_map(|line| Some(line.ok()?.split_once("listening on ")?.1.split(' ').next()?.to_owned()))
            .expect("it did not start");
        process
    }

    fn allocations(&mut self) -> usize {
        self.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
        BufReader::new(self.child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap().parse().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
