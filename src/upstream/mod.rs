//! Connections to origins: finding, opening, pooling and reading them.

mod answer;
mod connect;
pub(crate) mod dns;
mod failure;
pub(crate) mod parents;
mod pool;
mod source;
pub(crate) mod tls;

pub(crate) use answer::{Answer, Head, read_head};
pub(crate) use connect::{Destination, End, Link, Reuse, Upstream, secure};
pub(crate) use failure::Failure;
