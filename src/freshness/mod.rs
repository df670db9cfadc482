//! The freshness layer.
