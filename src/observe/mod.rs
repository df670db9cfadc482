//! What the cache tells about itself: metrics, the access log and diagnostics.

mod access_log;
pub(crate) mod catalog;
mod diagnostics;
mod exposition;
mod label;
mod metric;
mod process;
#[cfg(test)]
mod reference;
mod slots;

pub(crate) use access_log::{AccessLog, Entry, LogSettings, LogTarget, LogWriter, Peer, Tag};
pub(crate) use exposition::exposition;
pub(crate) use label::{Device, Neighbour, Service, Shard};

/// To be called once, as the process starts.
pub(crate) fn start() {
    process::note_start();
    diagnostics::start();
}
