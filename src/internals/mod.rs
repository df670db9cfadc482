//! Entry points for benchmarks and fuzz targets.

pub mod http;
pub mod policy;
pub mod store;
