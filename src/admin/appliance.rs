//! What the admin port asks of the running cache.

use futures_util::future::BoxFuture;
use serde::Serialize;

use crate::observe::catalog::process::Scope;

/// Every method is called on the control thread. The routes put a deadline on each future.
pub(crate) trait Appliance: Send + Sync {
    /// Whether new clients should be sent here: no longer once it drains.
    fn is_ready(&self) -> bool;

    /// Resolves when every shard has answered, which shows that none is stuck.
    fn roll_call(&self) -> BoxFuture<'_, ()>;

    /// The token that lets other hosts change things, as of the last reload.
    fn admin_token(&self) -> Option<String>;

    /// Resolves once the purge is durable. For a URL it tells whether anything was cached; the wider
    /// kinds take effect without looking, and give `None`.
    fn purge(&self, purge: Purge) -> BoxFuture<'_, Result<Option<bool>, Failure>>;

    /// Tells whether and why `url` is cached, without fetching it or counting a hit.
    fn look_up(&self, url: String) -> BoxFuture<'_, Result<Lookup, Failure>>;

    /// The settings in force that the status page shows: back end, shards, policy and the like.
    fn facts(&self) -> Vec<Fact>;
}

/// What to purge. The text is as the operator wrote it, trimmed and not empty, but not yet normalised.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Purge {
    Url(String),
    Prefix(String),
    Host(String),
    Service(String),
}

impl Purge {
    pub(super) fn of(scope: &str, text: String) -> Option<Purge> {
        let kinds = [Purge::Url, Purge::Prefix, Purge::Host, Purge::Service];
        kinds.into_iter().map(|kind| kind(text.clone())).find(|purge| purge.parts().0.name() == scope)
    }

    pub(crate) fn parts(&self) -> (Scope, &str) {
        match self {
            Purge::Url(text) => (Scope::Url, text),
            Purge::Prefix(text) => (Scope::Prefix, text),
            Purge::Host(text) => (Scope::Host, text),
            Purge::Service(text) => (Scope::Service, text),
        }
    }
}

/// Why a purge or look-up was not done, in words for the operator.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The request is at fault: a malformed URL, an unknown service.
    Invalid(String),
    /// The cache is: a disk error, or it is stopping.
    Unavailable(String),
}

#[derive(Debug, Serialize)]
pub(crate) struct Lookup {
    /// The URL as normalised.
    pub(crate) url: String,
    pub(crate) presence: Presence,
    /// One sentence: why it is so, and what the next request will do.
    pub(crate) reason: String,
    /// Whatever else is known, in the order to show it: service, key, tier, size, age, lifetime.
    pub(crate) facts: Vec<Fact>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Presence {
    Fresh,
    /// Stored, but to be validated before it is served.
    Stale,
    /// Only some chunks are stored, or it is being fetched.
    Partial,
    /// Stored in variants, of which a request's fields choose one.
    Varies,
    Absent,
    /// A rule or the origin forbids caching it, or it is blocked.
    Uncacheable,
}

#[derive(Debug, Serialize)]
pub(crate) struct Fact {
    name: &'static str,
    value: String,
}

impl Fact {
    pub(crate) fn new(name: &'static str, value: impl ToString) -> Fact {
        Fact { name, value: value.to_string() }
    }
}
