//! The laws that the HTTP fuzz targets check, and the two modules that they are about.
//!
//! What only the server calls in those modules is reported as unused here.

#[path = "../../src/freshness/mod.rs"]
mod freshness;
#[path = "../../src/http/mod.rs"]
mod http;

#[path = "../../src/freshness/laws.rs"]
pub mod freshness_laws;
#[path = "../../src/http/laws.rs"]
pub mod http_laws;
