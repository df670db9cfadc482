//! millpond, an HTTP cache appliance. The product is the binary; this library has no stable interface.
//!
//! Modules import only from the groups below their own. `docs/architecture.md` follows a request
//! through them.

mod cli;

mod admin;
mod poller;
mod prefetch;
mod simulate;

mod shard;

mod proxy;

mod cache;
mod upstream;

mod index;
mod store;

mod filter;
mod freshness;
mod http;
mod policy;
mod rules;

mod config;
mod io;
mod observe;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

#[doc(hidden)]
pub use cli::run;
