//! The proxy layer.
