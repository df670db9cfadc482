//! Policies and filters in the server and in the simulator, and the tools that measure them.

mod formats;
mod origin;
mod replay;
mod savings;
mod server;
mod simulate;

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Output;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::millpond;

/// A key, a size in bytes and a latency in milliseconds.
type Request = (u64, u64, u64);

const POLICIES: &str = "auto,cera,gds,gdsf,lru,fifo,lfu,lfuda,lru-threshold,lru-min,size,log2-size,hybrid,mix,mpdrc,\
                        lru-distance,modified-lru-distance,slru,s3-fifo,sieve";

/// A trace in a file of its own.
struct TraceFile {
    path: PathBuf,
    _folder: TempDir,
}

impl TraceFile {
    fn holding(bytes: impl AsRef<[u8]>) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("trace");
        std::fs::write(&path, bytes).unwrap();
        Self { path, _folder: folder }
    }

    fn of(requests: &[Request]) -> Self {
        Self::holding(csv(requests))
    }

    fn simulate(&self, flags: &str) -> Vec<Value> {
        simulate(&self.path, flags)
    }

    fn run(&self, command: &str, flags: &str) -> Output {
        run(command, &self.path, flags)
    }

    /// What a command that must fail says.
    fn refusal(&self, command: &str, flags: &str) -> String {
        let output = self.run(command, flags);
        assert!(!output.status.success() && output.stdout.is_empty(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

fn run(command: &str, trace: &Path, flags: &str) -> Output {
    millpond().arg(command).arg(trace).args(flags.split_whitespace()).output().unwrap()
}

fn json(output: &Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn simulate(trace: &Path, flags: &str) -> Vec<Value> {
    json(&run("simulate", trace, &format!("{flags} --format json"))).as_array().unwrap().clone()
}

fn number(row: &Value, name: &str) -> f64 {
    row[name].as_f64().unwrap_or_else(|| panic!("no {name} in {row}"))
}

/// One request a second.
fn csv(requests: &[Request]) -> String {
    let mut text = String::from("time,key,size,latency_ms\n");
    for (second, (key, size_bytes, latency_ms)) in requests.iter().enumerate() {
        writeln!(text, "{second},{key},{size_bytes},{latency_ms}").unwrap();
    }
    text
}

/// The request for a key: 256 bytes to 64 KiB, in 4 ms to 1 s.
fn request(key: u64) -> Request {
    let mut random = fastrand::Rng::with_seed(key);
    (key, f64::exp2(8.0 + 8.0 * random.f64()) as u64, f64::exp2(2.0 + 8.0 * random.f64()) as u64)
}

/// Keys below `keys`, by Zipf's law with an exponent of 0.75.
fn zipf(keys: u64) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(keys);
    std::iter::repeat_with(move || (random.f64().powi(4) * keys as f64) as u64)
}

fn zipf_requests(count: usize, keys: u64) -> Vec<Request> {
    zipf(keys).take(count).map(request).collect()
}
