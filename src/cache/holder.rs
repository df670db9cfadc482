//! The cache as tasks on the control thread see it. The shards do the work.

use std::io;
use std::net::IpAddr;

use futures_util::future::BoxFuture;

use crate::observe::catalog::cluster::Motive;
use crate::rules::Route;

pub(crate) trait Holder: Send + Sync {
    fn holds(&self, key: u128) -> bool;

    /// Starts at once. Resolves once the response is gone for good, even after a power cut.
    fn remove(&self, key: u128) -> BoxFuture<'static, io::Result<Option<Removed>>>;

    /// Fetches a URL into the cache, unless it is there already.
    fn fetch(&self, errand: Errand) -> BoxFuture<'static, Fetched>;
}

pub(crate) struct Removed {
    pub(crate) url: String,
    pub(crate) body_bytes: u64,
}

/// A GET that no client waits for.
pub(crate) struct Errand {
    pub(crate) url: String,
    /// Field lines, besides Host.
    pub(crate) fields: Vec<u8>,
    pub(crate) asker: Asker,
    pub(crate) motive: Motive,
}

/// Whose rights an errand has under the access rules.
#[derive(Clone, Copy)]
pub(crate) enum Asker {
    Address(IpAddr),
    /// The client of an earlier request, by the same way in.
    ClientOf(Route),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fetched {
    pub(crate) origin_bytes: u64,
    /// The origin sent it, but it may not be stored.
    pub(crate) is_uncacheable: bool,
}
