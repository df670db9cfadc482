//! What a shard does for the control thread: a fetch that no client waits for, and the removal of an object
//! that the poller found changed.

use std::rc::Rc;

use bytes::Bytes;

use super::body::Body;
use super::cluster::{Visit, url_hash};
use super::job::Job;
use super::reply::Served;
use super::{Proxy, fetch};
use crate::cache::holder::{Asker, Errand, Fetched, Removed};
use crate::cache::{Entry, Role};
use crate::http::range::Ranges;
use crate::http::report::Forward;
use crate::http::{Fields, Name, write};
use crate::index::Key;
use crate::io;
use crate::observe::catalog::cluster::{Motive, PREFETCHED_BYTES};
use crate::observe::catalog::proxy::Tier;
use crate::rules::Target;

/// A playlist can name any file. Of one that is larger, no more than this is waited for.
const MAX_SEGMENT_BYTES: u64 = 64 << 20;

impl Proxy {
    pub(crate) async fn remove_changed(&self, key: Key) -> io::Result<Option<Removed>> {
        let entry = self.cache.lookup(key, Fields::new(b""), false).await.entry;
        let removed = entry.map(|entry| Removed {
            url: String::from_utf8_lossy(&entry.from.url).into(),
            body_bytes: entry.total_bytes().unwrap_or(0),
        });
        if let Some((leases, removed)) = self.shared.cluster.leases.as_ref().zip(removed.as_ref()) {
            leases.note_changed(url_hash(self, &removed.url));
        }
        self.cache.purge(key).await.map(|_| removed)
    }

    /// `None` if nothing came of it: the rules refuse it, the cache has it or is fetching it, or it failed.
    pub(crate) async fn run_errand(self: &Rc<Self>, errand: Errand) -> Option<Fetched> {
        let (job, cache) = (self.job_for(&errand)?, &self.cache);
        let request = job.request().ok()?;
        let lookup = cache.lookup(cache.key(job.target.key()), request.fields, false).await;
        let is_usable = |entry: &Entry| {
            entry.freshness.is_fresh(io::unix_ms()) || Visit::of(&job, &request, entry).is_vouched_for()
        };
        if lookup.entry.as_deref().is_some_and(is_usable) {
            return None;
        }
        let (url, service) = (job.target.url().as_bytes(), job.route.service.name());
        let lead = match cache.lead_or_follow(&lookup, url, service) {
            Role::Lead(lead) if !cache.changed_since(&lookup) => lead,
            _ => return None,
        };
        let (entry, kept) = match fetch::fetch(&job, &request, &Ranges::default(), &lookup, Some(lead), None)
            .await
            .ok()?
        {
            fetch::Fetched::Kept(entry, kept) => {
                Some((entry, kept)).filter(|(_, kept)| kept.origin_status == 200)?
            }
            fetch::Fetched::Passed(passed) => {
                return Some(Fetched { origin_bytes: 0, is_uncacheable: passed.answer.head.status == 200 });
            }
        };
        Visit::of(&job, &request, &entry).offer(true);

        // Known from the head on, so that a client which joins the fetch counts as using it.
        let (prefetches, motive) = (&self.shared.cluster.prefetches, errand.motive);
        entry.total_bytes().inspect(|&total_bytes| prefetches.await_use(entry.version, total_bytes, motive));
        let body = Body::new(&job, &entry, Tier::Ram, &mut Served::Fetched(Forward::UriMiss, kept));
        let (max_bytes, mut origin_bytes) =
            (if motive == Motive::Segment { MAX_SEGMENT_BYTES } else { u64::MAX }, 0);
        let is_whole =
            read_through(body, &entry, max_bytes, |piece| origin_bytes += piece.len() as u64).await;
        if is_whole && entry.total_bytes().is_none() {
            prefetches.await_use(entry.version, origin_bytes, motive);
        }
        PREFETCHED_BYTES.add(motive, origin_bytes);
        Some(Fetched { origin_bytes, is_uncacheable: origin_bytes > max_bytes })
    }

    fn job_for(self: &Rc<Self>, errand: &Errand) -> Option<Rc<Job>> {
        let (snapshot, mut target) = (self.snapshot(), Target::default());
        let route = match &errand.asker {
            Asker::Address(client) => snapshot.rules.route_url(*client, &errand.url, &mut target),
            Asker::ClientOf(route) => snapshot.rules.route_related(route, &errand.url, &mut target),
        };
        let mut route = route.ok().filter(|route| route.cache && !self.draining.get())?;
        route.skip_filter = true;
        let mut head = format!("GET {} HTTP/1.1\r\n", target.url()).into_bytes();
        write::field(&mut head, Name::Host, target.host_field());
        head.extend([&errand.fields[..], b"\r\n"].concat());
        Some(Job::new(self.clone(), snapshot, route, target, head.into()))
    }
}

/// Shows `take` a body piece by piece. False if it broke off, or went past `max_bytes`.
pub(super) async fn read_through(
    mut body: Body<'_>,
    entry: &Entry,
    max_bytes: u64,
    mut take: impl FnMut(Bytes),
) -> bool {
    let mut span = 0..entry.total_bytes().unwrap_or(u64::MAX);
    if body.prepare(std::slice::from_ref(&span), false).await.is_err() {
        return false;
    }
    while !span.is_empty() && span.start <= max_bytes {
        match body.next(span.clone()).await {
            Ok(piece) if piece.is_empty() => return span.end == u64::MAX,
            Ok(piece) => {
                span.start += piece.len() as u64;
                take(piece);
            }
            Err(_) => return false,
        }
    }
    span.start <= max_bytes
}
