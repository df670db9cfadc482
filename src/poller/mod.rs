//! The poller layer.
