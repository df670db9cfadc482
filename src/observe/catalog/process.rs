//! Metrics of the process, its log and its admin port.

use super::{labels, metrics};
use crate::observe::label::Version;

labels! {
    /// What a purge covers.
    enum Scope as "scope" {
        Url = "url",
        Prefix = "prefix",
        Host = "host",
        Service = "service",
    }
}

metrics! {
    in Process;

    /// Always 1; the label names the release.
    BUILD: Reading<Version> = "build_info";
    /// When the process started or was last upgraded, in seconds since 1970.
    START_TIME: Reading = "start_time_seconds";
    /// Time since then.
    UPTIME: Reading = "uptime_seconds";
    /// CPU time of all threads, in user space and in the kernel.
    CPU_SECONDS: Tally = "cpu_seconds_total";
    /// RAM that the process holds.
    RESIDENT_BYTES: Reading = "resident_bytes";
    /// Open file descriptors. Before Linux 6.2 this reads 0.
    DESCRIPTORS: Reading = "open_descriptors";
    /// The limit on open file descriptors.
    DESCRIPTOR_LIMIT: Reading = "max_descriptors";
    /// Access-log lines that were lost because the log's disk or reader stalled or failed.
    LOG_DROPPED_LINES: Counter = "access_log_dropped_lines_total";
    /// Purges carried out through the admin port.
    PURGES: Counter<Scope> = "admin_purges_total";
}
