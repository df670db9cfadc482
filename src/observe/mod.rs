//! What the cache tells about itself: metrics, the access log and diagnostics.

mod access_log;
pub(crate) mod catalog;
mod diagnostics;
mod exposition;
mod label;
mod metric;
mod slots;

pub(crate) use access_log::{AccessLog, Entry, LogFormat, LogSettings, LogTarget, LogWriter, Peer, Tag};
pub(crate) use diagnostics::start_diagnostics;
pub(crate) use exposition::exposition;
pub(crate) use label::{Device, Neighbour, Service, Shard};
