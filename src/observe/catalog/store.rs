//! Metrics of the store.

use super::metrics;

metrics! {
    in Store;

    /// Objects in the store.
    OBJECTS: Gauge = "objects";
    /// Bytes written to the store's devices.
    WRITTEN_BYTES: Counter = "store_written_bytes_total";
}
