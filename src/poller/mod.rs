//! The polling server of Kim, Cho and Koh, and the cache's link to it.
//!
//! The `server` runs beyond the expensive link. It validates what its caches hold, and tells them only what
//! has changed. The `link` runs on a cache's control thread and turns that into the leases of `cache::lease`.

mod link;
mod pace;
mod protocol;
#[cfg(test)]
mod samples;
mod server;
mod tls;
mod wire;

pub(crate) use self::link::Link;
pub(crate) use self::pace::{History, Pace, parse_period};
pub(crate) use self::server::{Options, Politeness, Poller};
