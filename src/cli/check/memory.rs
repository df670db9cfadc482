//! The RAM that a configuration takes, against what the machine has.

use super::finding::{Finding, advice, fine, problem, size};
use super::machine::Machine;
use crate::config::Settings;
use crate::store;

/// The program, and each shard's ring, pools and log buffer. These two and the allocator's share are
/// rounded up from the resident size of caches with two and eight shards and a full RAM tier.
const PROCESS_BYTES: u64 = 48 << 20;
const SHARD_BYTES: u64 = 20 << 20;
/// The leases on one object that a poller watches.
const WATCHED_OBJECT_BYTES: u64 = 100;
/// An idle connection, not counting the kernel's socket buffers.
const CONNECTION_BYTES: u64 = 4 << 10;

pub(super) fn budget(
    machine: &Machine,
    settings: &Settings,
    shards: usize,
    device_bytes: &[u64],
    mean_object_bytes: u64,
) -> Vec<Finding> {
    let store = store::memory_estimate(&settings.store, device_bytes, shards, mean_object_bytes);
    let connections = settings.limits.connections as u64;
    let watched = settings.cluster.link.as_ref().map_or(0, |link| link.max_objects as u64);
    let steady = [
        (settings.ram_bytes, "RAM tier".into()),
        (settings.ram_bytes / 4, "the allocator's slack around it".into()),
        (
            store.index_bytes,
            format!("index and default policy, when full of objects of {}", size(mean_object_bytes)),
        ),
        (PROCESS_BYTES + SHARD_BYTES * shards as u64, "program and shards".into()),
        (WATCHED_OBJECT_BYTES * watched, format!("{watched} objects watched by the poller")),
    ];
    let peaks = [
        (store.buffer_bytes, "write buffers, while the disks are behind".into()),
        (settings.limits.transit_bytes, "bodies in transit, at limits.transit-memory".into()),
        (CONNECTION_BYTES * connections, format!("{connections} connections, at limits.connections")),
    ];
    let sum =
        |parts: &[(u64, String)]| parts.iter().fold(0_u64, |sum, (bytes, _)| sum.saturating_add(*bytes));
    let list = |parts: &[(u64, String)]| -> String {
        parts
            .iter()
            .filter(|(bytes, _)| *bytes > 0)
            .map(|(bytes, what)| format!("\n{:>11}  {what}", size(*bytes)))
            .collect()
    };
    let (steady_bytes, peak_bytes) = (sum(&steady), sum(&steady).saturating_add(sum(&peaks)));
    let mut findings = vec![
        fine(format!("these settings take about {} of RAM:{}", size(steady_bytes), list(&steady))),
        fine(format!("and up to {} with every limit reached:{}", size(peak_bytes), list(&peaks))),
    ];
    findings.extend(available_bytes(machine).map(|available| verdict(steady_bytes, peak_bytes, available)));
    findings
}

fn verdict(steady_bytes: u64, peak_bytes: u64, available_bytes: u64) -> Finding {
    let available = size(available_bytes);
    if steady_bytes > available_bytes {
        problem(format!("that is more than the {available} there are"), "lower ram or disk.max-objects")
    } else if peak_bytes > available_bytes / 4 * 3 {
        let what =
            format!("at a peak that leaves the kernel's socket buffers under a quarter of {available}");
        advice(what, "lower ram, limits.transit-memory or limits.connections")
    } else {
        fine(format!("there are {available}"))
    }
}

/// The machine's RAM, or the tightest limit on this process's control group and those above it.
fn available_bytes(machine: &Machine) -> Option<u64> {
    let total_kib: u64 = machine.read("proc/meminfo")?.split_whitespace().nth(1)?.parse().ok()?;
    let groups = machine.read("proc/self/cgroup").unwrap_or_default();
    let group = std::path::Path::new(groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("/"));
    let limit =
        |group: &std::path::Path| machine.number(format!("sys/fs/cgroup{}/memory.max", group.display()));
    group.ancestors().filter_map(limit).chain([total_kib << 10]).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_on_a_control_group_above_counts_before_the_machines_ram() {
        let files = [
            ("proc/meminfo", "MemTotal:  8 kB\nMemFree: 1 kB"),
            ("proc/self/cgroup", "0::/slice/unit"),
            ("sys/fs/cgroup/slice/unit/memory.max", "max"),
            ("sys/fs/cgroup/slice/memory.max", "4096"),
        ];
        assert_eq!(Machine::with(&files, available_bytes), Some(4096));
        assert_eq!(Machine::with(&files[..3], available_bytes), Some(8192));
    }
}
