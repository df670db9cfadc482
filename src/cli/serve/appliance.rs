//! What the admin port can do to the running cache.

use std::sync::atomic::Ordering;

use bytesize::ByteSize;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{Server, lookup};
use crate::admin::{Appliance, Fact, Failure, Lookup, Purge};
use crate::config::host;
use crate::http::Url;
use crate::observe::Service;
use crate::rules::{Route, Target};
use crate::store::Ban;

impl Server {
    fn target_of(&self, url: &str) -> Result<(Route, Target), Failure> {
        let mut target = Target::default();
        match self.loaded.load().snapshot.rules.target_of(url, &mut target) {
            Ok(route) => Ok((route, target)),
            Err(refusal) => {
                Err(Failure::Invalid(format!("{url:?}: {refusal}; write a URL such as http://host/path")))
            }
        }
    }

    async fn purge_now(&self, purge: Purge) -> Result<Option<bool>, Failure> {
        let ban = match purge {
            Purge::Url(url) => {
                let (_, target) = self.target_of(&url)?;
                let purged = self.shards.on(fastrand::usize(..), async move |worker| {
                    worker.proxy.cache.purge(worker.proxy.cache.key(target.key())).await
                });
                return done(purged.await).map(Some);
            }
            Purge::Prefix(prefix) => Ban::Prefix(normal_prefix(&prefix)?),
            Purge::Host(name) => Ban::Host(normal_host(&name)?),
            Purge::Service(name) => Ban::Service(known_service(&name)?),
        };
        let banned = self
            .shards
            .on(fastrand::usize(..), async move |worker| worker.proxy.cache.store().ban(ban).await);
        done(banned.await).map(|()| None)
    }
}

fn done<T>(result: Option<std::io::Result<T>>) -> Result<T, Failure> {
    let result = result.ok_or_else(|| Failure::Unavailable("the shard did not answer".into()))?;
    result.map_err(|error| Failure::Unavailable(format!("the purge is not durable: {error}")))
}

fn normal_prefix(prefix: &str) -> Result<String, Failure> {
    let invalid = || {
        Failure::Invalid(format!(
            "{prefix:?} is not the start of a URL; write one such as http://host/folder/"
        ))
    };
    let mut normal = Vec::new();
    Url::parse(prefix).ok_or_else(invalid)?.write(&mut normal);
    String::from_utf8(normal).map_err(|_| invalid())
}

fn normal_host(text: &str) -> Result<String, Failure> {
    let port_start =
        text.rfind(':').filter(|&colon| text[colon + 1..].parse::<u16>().is_ok()).unwrap_or(text.len());
    let (name, port) = text.split_at(port_start);
    let name =
        host::host(name).map_err(|remedy| Failure::Invalid(format!("{text:?} is not a host; {remedy}")))?;
    Ok(format!("{name}{port}"))
}

/// A misspelt name must not look like a purge that worked.
fn known_service(name: &str) -> Result<String, Failure> {
    let found = Service::names().find(|known| known.eq_ignore_ascii_case(name));
    found.map(String::from).ok_or_else(|| {
        let known = Service::names().collect::<Vec<_>>().join(", ");
        Failure::Invalid(format!(
            "no rule has named the service {name:?} since the start; choose from {known}"
        ))
    })
}

impl Appliance for Server {
    fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Relaxed)
    }

    fn roll_call(&self) -> BoxFuture<'_, ()> {
        self.shards.on_each(async |_| ()).boxed()
    }

    fn admin_token(&self) -> Option<String> {
        self.loaded.load().admin_token.clone()
    }

    fn purge(&self, purge: Purge) -> BoxFuture<'_, Result<Option<bool>, Failure>> {
        self.purge_now(purge).boxed()
    }

    fn look_up(&self, url: String) -> BoxFuture<'_, Result<Lookup, Failure>> {
        Box::pin(async move {
            let (route, target) = self.target_of(&url)?;
            let found = self.shards.on(fastrand::usize(..), async move |worker| {
                lookup::describe(&worker.proxy.cache, &route, &target).await
            });
            found.await.ok_or_else(|| Failure::Unavailable("the shard did not answer".into()))
        })
    }

    fn facts(&self) -> Vec<Fact> {
        let policy = &self.settings.policy;
        vec![
            Fact::new("back end", self.shards.backend),
            Fact::new("shards", self.shards.count()),
            Fact::new("policy", policy.policy),
            Fact::new("cost", policy.cost),
            Fact::new("filter", policy.filter),
            Fact::new("RAM tier", ByteSize(self.settings.ram_bytes)),
            Fact::new("chunk size", ByteSize(self.store.chunk_bytes().into())),
        ]
    }
}
