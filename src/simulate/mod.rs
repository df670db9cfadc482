//! What a cache would save on a trace: worked out with the server's own policies and filters, or measured
//! by playing the trace through a running proxy.

pub(crate) mod cache;
pub(crate) mod chart;
mod foresight;
pub(crate) mod origin;
pub(crate) mod polling;
pub(crate) mod progress;
pub(crate) mod replay;
pub(crate) mod report;
pub(crate) mod savings;
pub(crate) mod sweep;
pub(crate) mod trace;
