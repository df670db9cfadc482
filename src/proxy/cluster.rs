//! Where the request path meets the poller's leases and prefetching. On a cache that uses neither, each call
//! here is one test.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Proxy;
use super::body::Body;
use super::errand::read_through;
use super::job::Job;
use super::reply::Served;
use super::responder::Responder;
use crate::cache::Entry;
use crate::cache::lease::{Candidate, Leases, Rule, Source};
use crate::cache::prefetch::{Playlist, Prefetches};
use crate::freshness::RequestDirectives;
use crate::http::report::Forward;
use crate::http::{BodyDecoder, Fields, Method, Name, Request};
use crate::io;
use crate::observe::catalog::cluster::{Motive, PREFETCHED_BYTES, VOUCHED_HITS};
use crate::observe::catalog::proxy::Tier;
use crate::rules::{Route, Target};
use crate::upstream::parents::Parents;
use crate::upstream::{Answer, dns};

/// A playlist that is not stored is held back until it is whole, within these bounds.
const PASSING_PLAYLIST_BYTES: usize = 256 * 1024;
const PASSING_PLAYLIST_PATIENCE: Duration = Duration::from_secs(5);

/// What all shards share of the world beyond this box.
pub(crate) struct Cluster {
    pub(crate) leases: Option<Arc<Leases>>,
    pub(crate) prefetches: Prefetches,
    pub(crate) parents: Parents,
    /// For judging the destination of a request that goes through a parent.
    pub(crate) resolver: dns::Resolver,
}

/// A request, and the stored response that answers it.
#[derive(Clone, Copy)]
pub(super) struct Visit<'v> {
    pub(super) proxy: &'v Proxy,
    pub(super) route: &'v Route,
    pub(super) target: &'v Target,
    pub(super) request: &'v Request<'v>,
    pub(super) entry: &'v Entry,
}

impl Cluster {
    /// Whether hits have anything to report.
    #[inline]
    pub(super) fn is_watching(&self) -> bool {
        self.leases.is_some() || self.prefetches.is_active()
    }
}

impl<'v> Visit<'v> {
    pub(super) fn of(job: &'v Job, request: &'v Request<'v>, entry: &'v Entry) -> Self {
        Self { proxy: &job.proxy, route: &job.route, target: &job.target, request, entry }
    }

    /// Whether an expired response may be served on the poller's word. A client that sets a bound of its own
    /// is not answered by it.
    pub(super) fn is_vouched_for(self) -> bool {
        self.candidate().is_some_and(|(leases, candidate)| {
            let RequestDirectives { no_cache, max_age_s, min_fresh_s, .. } =
                RequestDirectives::of(self.request);
            let is_bounded = no_cache || max_age_s.is_some() || min_fresh_s.is_some() || self.route.refresh;
            !is_bounded && leases.vouches_for(&candidate)
        })
    }

    /// Reports a hit of the fast path.
    pub(super) fn hit(self, body: &Bytes) {
        self.begins(&Served::Hit(Tier::Ram));
        if self.is_playlist() {
            self.cue_playlist(vec![body.clone()]);
        }
    }

    /// Reports a response that is about to be sent.
    pub(super) fn begins(self, served: &Served) {
        let (cluster, now_ms) = (self.cluster(), io::unix_ms());
        if !cluster.is_watching() {
            return;
        }
        if matches!(served, Served::Hit(_)) && !self.entry.freshness.is_fresh(now_ms) && self.is_vouched_for()
        {
            VOUCHED_HITS.add(1);
        }
        self.offer(matches!(served, Served::Fetched(Forward::UriMiss | Forward::VaryMiss, _)));
        if self.request.method == Method::Get {
            cluster.prefetches.served(self.entry.version, self.request.fields);
        }
        let url = self.target.url();
        if let Some(players) =
            cluster.prefetches.players.as_ref().filter(|players| players.wants_segment(url, now_ms))
        {
            players.cue(url, self.route, self.request.fields, None);
        }
    }

    /// Counts the request towards polling, and has the response watched if it is time for that.
    pub(super) fn offer(self, is_first_request: bool) {
        let Some((leases, candidate)) = self.candidate() else { return };
        let is_wanted =
            !is_first_request || leases.wants_from_the_start(url_hash(self.proxy, self.target.url()));
        // A poll has no credentials, and does not follow redirects.
        if is_wanted && !self.request.present.contains(Name::Authorization) && !self.route.follows(302) {
            leases.requested(&candidate, || Source {
                url: self.target.origin_url().into(),
                host: (!is_named_by_url(self.target)).then(|| self.target.host_field()),
                request: self.request.fields,
                age_ms: self.entry.freshness.age_ms(io::unix_ms()),
            });
        }
    }

    fn cluster(self) -> &'v Cluster {
        &self.proxy.shared.cluster
    }

    fn candidate(self) -> Option<(&'v Leases, Candidate<'v>)> {
        let Self { route, entry, .. } = self;
        let leases = self.cluster().leases.as_deref().filter(|_| entry.status == 200)?;
        Some((leases, leases.candidate(entry.key.0, entry.fields(), &entry.freshness, &rule(route))?))
    }

    fn is_playlist(self) -> bool {
        let (Self { entry, target, request, .. }, players) = (self, &self.cluster().prefetches.players);
        players.as_ref().is_some_and(|players| {
            (request.method, entry.status) == (Method::Get, 200)
                && players.wants_playlist(target.url(), entry.fields(), entry.version, io::unix_ms())
        })
    }

    fn cue_playlist(self, body: Vec<Bytes>) {
        cue_playlist(self.cluster(), self.route, self.target, self.request, self.entry.fields(), body);
    }
}

/// Reports a response that has been sent whole.
pub(super) async fn sent(job: &Rc<Job>, request: &Request<'_>, entry: &Arc<Entry>, out: &Responder<'_>) {
    let (visit, prefetches) = (Visit::of(job, request, entry), &job.proxy.shared.cluster.prefetches);
    let fetched_bytes = out.tally.body_bytes.saturating_sub(out.tally.saved_bytes);
    if fetched_bytes > 0 && Prefetches::is_warming(request.fields) {
        prefetches.await_use(entry.version, fetched_bytes, Motive::Warm);
        PREFETCHED_BYTES.add(Motive::Warm, fetched_bytes);
    }
    if visit.is_playlist() {
        let (job, entry) = (job.clone(), entry.clone());
        io::spawn(
            async move { _ = io::timeout(job.snapshot.timeouts.origin_body, read_back(&job, entry)).await },
        );
    }
}

/// Cues a playlist from the cache, once the download that brought it has been stored.
async fn read_back(job: &Rc<Job>, mut entry: Arc<Entry>) -> Option<()> {
    let (cache, request) = (job.cache(), job.request().ok()?);
    if entry.chunks().is_some() {
        while cache.is_filling(entry.key) {
            io::sleep(Duration::from_millis(5)).await;
        }
        entry = cache.lookup(cache.key(job.target.key()), request.fields, false).await.entry?;
    }
    let (mut pieces, body) = (Vec::new(), Body::new(job, &entry, Tier::Ram, &mut Served::Hit(Tier::Ram)));
    let is_whole =
        read_through(body, &entry, Prefetches::MAX_PLAYLIST_BYTES, |piece| pieces.push(piece)).await;
    is_whole.then(|| Visit::of(job, &request, &entry).cue_playlist(pieces))
}

/// Looks at a response that is about to be passed on without being stored, and takes nothing from it.
pub(super) async fn passing(job: &Job, request: &Request<'_>, answer: &mut Answer) {
    let (cluster, Answer { head, link, .. }) = (&job.proxy.shared.cluster, answer);
    let Some(players) = &cluster.prefetches.players else { return };
    let is_whole_get = (request.method, head.status) == (Method::Get, 200);
    if !is_whole_get || !players.wants_playlist(job.target.url(), head.fields(), fastrand::u64(..), 0) {
        return;
    }
    let (mut decoder, mut body, mut decoded_bytes) = (BodyDecoder::new(head.framing), Vec::new(), 0);
    let (reader, deadline) = (&mut link.conn.reader, io::now() + PASSING_PLAYLIST_PATIENCE);
    while !decoder.is_done() {
        let input = &reader.input()[decoded_bytes..];
        if input.is_empty() {
            match reader.fill_by(deadline).await {
                Ok(1..) if decoded_bytes < PASSING_PLAYLIST_BYTES => {}
                Ok(0) if decoder.close().is_ok() => {}
                // Whatever has gone wrong, the relay meets it again.
                _ => return,
            }
        } else {
            let Ok(step) = decoder.decode(input) else { return };
            body.extend_from_slice(&input[step.payload]);
            decoded_bytes += step.consumed;
        }
    }
    cue_playlist(cluster, &job.route, &job.target, request, head.fields(), vec![body.into()]);
}

fn cue_playlist(
    cluster: &Cluster,
    route: &Route,
    target: &Target,
    request: &Request<'_>,
    response: Fields<'_>,
    body: Vec<Bytes>,
) {
    if let Some(players) = &cluster.prefetches.players {
        let is_gzipped = response.lists(Name::ContentEncoding, "gzip");
        players.cue(target.url(), route, request.fields, Some(Playlist { body, is_gzipped }));
    }
}

fn rule(route: &Route) -> Rule {
    Rule {
        lifetimes: route.lifetimes,
        stretch: route.poll_stretch,
        ignore_etag: route.ignore_etag,
        cdn: route.is_cdn(),
    }
}

/// What stands for a URL and all its variants among those that have changed.
pub(super) fn url_hash(proxy: &Proxy, url: &str) -> u64 {
    proxy.cache.key(url.as_bytes()).0 as u64
}

/// Whether the origin's URL alone says which Host to send.
pub(super) fn is_named_by_url(target: &Target) -> bool {
    target.origin_url().split('/').nth(2) == Some(target.host_field())
}
