//! Metrics of the store.

use super::metrics;
use crate::observe::Device;

metrics! {
    in Store;

    /// Objects in the store. Chunks and other parts of an object do not count.
    OBJECTS: Gauge = "objects";
    /// RAM that the index takes.
    INDEX_BYTES: Reading = "index_bytes";
    /// RAM that the policy and the filter take.
    POLICY_BYTES: Gauge = "store_policy_bytes";
    /// Records evicted because the index was full.
    INDEX_EVICTIONS: Counter = "index_evictions_total";

    /// Bytes written to the store's devices.
    WRITTEN_BYTES: Counter = "store_written_bytes_total";
    /// Bytes of new records: bodies, heads and URLs.
    ADMITTED_BYTES: Counter = "store_admitted_bytes_total";
    /// Bytes that reclaim copied because the policy valued them.
    REWRITTEN_BYTES: Counter = "store_rewritten_bytes_total";
    /// Segments that reclaim has freed.
    RECLAIMED_SEGMENTS: Counter = "store_reclaimed_segments_total";
    /// Records not written because the disks were behind or gone.
    SHED: Counter = "store_shed_total";
    /// Records not written because the daily write budget was spent.
    OVER_BUDGET: Counter = "store_over_budget_total";
    /// Records found damaged, by a request, reclaim or the scrub. Each became a miss.
    CHECKSUM_ERRORS: Counter = "store_checksum_errors_total";
    /// Bytes that the scrub has read.
    SCRUBBED_BYTES: Counter = "store_scrubbed_bytes_total";
    /// Purges by prefix, host or service that are still checked at each hit.
    BANS: Reading = "store_bans";

    /// 1 while a device serves, 0 if it was missing at the start or has been taken out.
    DEVICE_UP: Reading<Device> = "device_up";
    /// Bytes of a device that hold segments.
    DEVICE_CAPACITY_BYTES: Reading<Device> = "device_capacity_bytes";
    /// Bytes of a device that hold records which can be served.
    DEVICE_USED_BYTES: Reading<Device> = "device_used_bytes";
    /// Bytes read from a device.
    DEVICE_READ_BYTES: Counter<Device> = "device_read_bytes_total";
    /// Bytes written to a device.
    DEVICE_WRITTEN_BYTES: Counter<Device> = "device_written_bytes_total";
    /// Reads, writes and flushes that failed or timed out.
    DEVICE_ERRORS: Counter<Device> = "device_errors_total";
    /// The time a read of a device took.
    DEVICE_READ_SECONDS: Histogram<Device> = "device_read_seconds";
}
