//! Metrics of the process, its log and its admin port.

use super::{labels, metrics};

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

    /// Access-log lines that were lost because the log's disk or reader stalled or failed.
    LOG_DROPPED_LINES: Counter = "access_log_dropped_lines_total";
    /// Purges carried out through the admin port.
    PURGES: Counter<Scope> = "admin_purges_total";
}
