//! Trace simulation.

pub(crate) mod polling;
