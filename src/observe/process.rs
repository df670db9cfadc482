//! Reads the process's own figures from the kernel when it is scraped.

use std::sync::LazyLock;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

use super::catalog::process::{
    BUILD, CPU_SECONDS, DESCRIPTOR_LIMIT, DESCRIPTORS, RESIDENT_BYTES, START_TIME, UPTIME,
};
use super::label::Version;

static STARTED: LazyLock<(Instant, SystemTime)> = LazyLock::new(|| (Instant::now(), SystemTime::now()));

pub(super) fn note_start() {
    LazyLock::force(&STARTED);
}

pub(super) fn refresh() {
    let (instant, time) = *STARTED;
    BUILD.set(Version::named(env!("CARGO_PKG_VERSION")), 1.0);
    START_TIME.set(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64());
    UPTIME.set(instant.elapsed().as_secs_f64());
    let cpu = clock_gettime(ClockId::ProcessCPUTime);
    CPU_SECONDS.set(cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9);
    DESCRIPTOR_LIMIT.set(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) as f64);
    if let Some(pages) = resident_pages() {
        RESIDENT_BYTES.set((pages * rustix::param::page_size()) as f64);
    }
    // Since Linux 6.2 the size of this folder is the count, which saves listing a million entries.
    if let Ok(folder) = std::fs::metadata("/proc/self/fd") {
        DESCRIPTORS.set(folder.len() as f64);
    }
}

fn resident_pages() -> Option<usize> {
    std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()
}
