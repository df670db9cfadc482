//! Asking siblings and parents in place of the origin.
//!
//! Only what a parent could cache goes to one: a GET or HEAD in plain HTTP. The rest goes direct, unless that
//! is forbidden. A neighbour is the operator's choice and needs no guard, but the destination still does.

use std::net::SocketAddr;
use std::time::Duration;

use super::cluster::{is_named_by_url, url_hash};
use super::job::Job;
use super::origin::{self, Question};
use crate::cache::lease::Pass;
use crate::config::Timeouts;
use crate::freshness::{Lifetimes, RequestDirectives};
use crate::http::{Fields, Form, Method, Name, Scheme, Version, write};
use crate::io::{self, Writer};
use crate::observe::catalog::cluster::Reply;
use crate::rules::{Reach, Refusal, Route, Target};
use crate::upstream::parents::{Hop, Peer};
use crate::upstream::tls::Connector;
use crate::upstream::{Answer, Destination, End, Failure, Head, Link, Reuse, read_head, secure};

const CONNECT_PATIENCE: Duration = Duration::from_secs(2);
/// A parent that could not get an answer may have met a dead origin, so only one more hop is tried after it.
const MOST_DISAPPOINTMENTS: usize = 2;

/// One request's way through the neighbours.
struct Trip<'t> {
    job: &'t Job,
    route: &'t Route,
    target: &'t Target,
    question: Question<'t>,
    /// The poller has found this URL changed, so what a neighbour holds may be the old version.
    has_changed: bool,
}

/// The answer of a neighbour, or `None` if the origin is to be asked by `origin::connect`.
pub(super) async fn ask(
    job: &Job,
    route: &Route,
    target: &Target,
    question: Question<'_>,
    mut client: Option<&mut Writer>,
) -> Result<Option<Answer>, Failure> {
    let (cluster, request) = (&job.proxy.shared.cluster, question.request);
    if !matches!(request.method, Method::Get | Method::Head)
        || request.upgrade().is_some()
        || target.scheme() != Scheme::Http
    {
        return Ok(None);
    }
    let reach = judge_destination(job, route, target).await?;
    let has_changed = cluster
        .leases
        .as_ref()
        .is_some_and(|leases| leases.has_changed(url_hash(&job.proxy, job.target.url())));
    let trip = Trip { job, route, target, question, has_changed };
    let (mut last, mut disappointments) = (None, 0);
    for hop in cluster.parents.hops(job.target.key(), trip.may_ask_siblings(), io::unix_ms()) {
        let outcome = match hop {
            Hop::Direct => return Ok(None),
            // A proxy takes the Host from the URL.
            Hop::Parent(_) if !is_named_by_url(target) => return Ok(None),
            Hop::Sibling(peer) => match trip.ask_sibling(peer, reach).await {
                Some(answer) => return Ok(Some(answer)),
                None => continue,
            },
            Hop::Poller(peer) | Hop::Parent(peer) => {
                let outcome = trip.exchange(hop, peer, reach, client.as_deref_mut()).await;
                note(peer, outcome.as_ref().map(|answer| &answer.head));
                outcome
            }
        };
        match &outcome {
            Ok(answer) if !is_own_error(hop, &answer.head) => return outcome.map(Some),
            Ok(_) | Err(Failure::Silent(_)) => disappointments += 1,
            Err(_) => {}
        }
        last = Some(outcome);
        if disappointments == MOST_DISAPPOINTMENTS {
            break;
        }
    }
    last.transpose()
}

/// A connection to a parent, for a cache that may not go direct.
pub(super) async fn connect(
    job: &Job,
    route: &Route,
    target: &Target,
    reuse: Reuse,
) -> Result<Link, Failure> {
    through_a_parent(job, route, target, reuse, async |_, link| Ok(link)).await
}

/// A connection through a parent to the origin, for a cache that may not go direct.
pub(super) async fn tunnel(
    job: &Job,
    route: &Route,
    target: &Target,
    tls: Option<&Connector>,
) -> Result<Link, Failure> {
    let dig = async |peer: &Peer, link| dig_tunnel(job, peer, link, target).await;
    let mut link = through_a_parent(job, route, target, Reuse::Never, dig).await?;
    let origin = Destination {
        host: target.host(),
        port: target.port(),
        tls,
        fallback: None,
        source: None,
        guard: &|_| Ok(link.reach),
    };
    link.conn = secure(link.conn, &origin, job.snapshot.timeouts.connect).await?;
    link.end = End::Tunnel;
    Ok(link)
}

async fn through_a_parent(
    job: &Job,
    route: &Route,
    target: &Target,
    reuse: Reuse,
    prepare: impl AsyncFn(&Peer, Link) -> Result<Link, Failure>,
) -> Result<Link, Failure> {
    let reach = judge_destination(job, route, target).await?;
    let mut outcome =
        Err(Failure::Protocol("can be reached only through a parent, and none takes this request"));
    for hop in job.proxy.shared.cluster.parents.hops(target.host().as_bytes(), false, io::unix_ms()) {
        let Hop::Parent(peer) = hop else { continue };
        outcome = match open(job, peer, reach, reuse).await {
            Ok(link) => prepare(peer, link).await,
            Err(unreachable) => Err(unreachable).inspect_err(|failure| note(peer, Err(failure))),
        };
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

async fn dig_tunnel(job: &Job, peer: &Peer, mut link: Link, target: &Target) -> Result<Link, Failure> {
    let (authority, patience) =
        (format!("{}:{}", target.host(), target.port()), job.snapshot.timeouts.origin_response);
    let out = link.conn.writer.buffer();
    out.extend_from_slice(format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n").as_bytes());
    job.proxy.shared.identity.write_via(out, Version::Http11);
    out.extend_from_slice(b"\r\n");
    link.conn.writer.flush(patience).await.map_err(|_| Failure::Closed)?;
    let head = read_head(&mut link.conn.reader, Method::Connect, job.snapshot.head_limits(), patience).await;
    note(peer, head.as_ref());
    if (200..300).contains(&head?.status) {
        Ok(link)
    } else {
        Err(Failure::Protocol("is behind a parent that refuses the tunnel"))
    }
}

impl Trip<'_> {
    /// Only for what a sibling could answer from its store, and this cache would take from there.
    fn may_ask_siblings(&self) -> bool {
        let (Job { route, target, .. }, Question { request, extra, .. }) = (self.job, self.question);
        let (asked, extra, cache) = (RequestDirectives::of(request), Fields::new(extra), self.job.cache());
        let wants_origin = asked.no_cache
            || asked.no_store
            || asked.max_age_s == Some(0)
            || route.refresh
            || self.has_changed;
        let is_validation = extra.has(Name::IfNoneMatch) || extra.has(Name::IfModifiedSince);
        // A sibling of a reverse proxy is one too, and gets the request as it came.
        let is_addressable =
            !route.is_cdn() || request.form == Form::Origin && target.url().starts_with("http:");
        request.method == Method::Get
            && route.cache
            && is_addressable
            && std::ptr::eq(self.target, target)
            && !(wants_origin || is_validation || request.present.contains(Name::Authorization))
            && !cache.was_uncacheable(cache.key(target.key()))
    }

    async fn ask_sibling(&self, peer: &Peer, reach: Reach) -> Option<Answer> {
        let outcome = io::timeout(
            self.job.proxy.shared.cluster.parents.sibling_timeout,
            self.exchange(Hop::Sibling(peer), peer, reach, None),
        )
        .await;
        let Some(Ok(mut answer)) = outcome else {
            peer.record(Reply::Failed, io::unix_ms());
            return None;
        };
        // Asked for more of a stored object, a sibling with another version is of no use.
        let wants_part = Fields::new(self.question.extra).has(Name::IfRange);
        let is_hit = if wants_part { answer.head.status == 206 } else { answer.head.status < 400 };
        peer.record(if is_hit { Reply::Answered } else { Reply::Missed }, io::unix_ms());
        if !is_hit {
            origin::discard(self.job, answer);
            return None;
        }
        answer.link.end = End::Sibling;
        Some(answer)
    }

    async fn exchange(
        &self,
        hop: Hop<'_>,
        peer: &Peer,
        reach: Reach,
        client: Option<&mut Writer>,
    ) -> Result<Answer, Failure> {
        let Self { job, route, target, question, .. } = *self;
        let (mut extra, mut line) = (question.extra.to_vec(), (target.origin_url(), target.host_field()));
        match hop {
            Hop::Sibling(_) => {
                write::field(&mut extra, Name::CacheControl, "only-if-cached");
                if route.is_cdn() {
                    let host =
                        question.request.fields.get(Name::Host).and_then(|host| str::from_utf8(host).ok());
                    line = (question.request.target, host.unwrap_or(line.1));
                }
            }
            Hop::Poller(_) => self.write_pass(&mut extra),
            _ if self.has_changed => write::field(&mut extra, Name::CacheControl, "max-age=0"),
            _ => {}
        }
        let mut head = Vec::new();
        origin::write_head(job, route, target, line, Question { extra: &extra, ..question }, &mut head);
        let connect = async |reuse| open(job, peer, reach, reuse).await;
        origin::send(job, question.request, connect, |out| out.extend_from_slice(&head), client).await
    }

    /// The poller can learn a response only if the service rules do not change its terms.
    fn write_pass(&self, out: &mut Vec<u8>) {
        let (Job { route, target, proxy, .. }, Question { request, extra, .. }) = (self.job, self.question);
        let Some(leases) = &proxy.shared.cluster.leases else { return };
        let is_usual = route.cache
            && route.lifetimes == Lifetimes::default()
            && !(route.poll_stretch || route.ignore_etag || route.follows(302));
        let is_repeated =
            Fields::new(extra).has(Name::IfNoneMatch) || Fields::new(extra).has(Name::IfModifiedSince);
        let is_wanted = is_repeated || leases.wants_from_the_start(url_hash(proxy, target.url()));
        let is_watched = is_usual
            && is_wanted
            && request.method == Method::Get
            && !request.present.contains(Name::Authorization);
        let pass = Pass {
            cache: leases.identity,
            key: is_watched.then(|| proxy.cache.key(target.key()).0),
            cdn: route.is_cdn(),
        };
        write::field(out, Name::ProxyAuthorization, leases.secret.sign(pass, self.target.origin_url()));
    }
}

async fn open(job: &Job, peer: &Peer, reach: Reach, reuse: Reuse) -> Result<Link, Failure> {
    let (host, port, usual) = (&peer.endpoint.host, peer.endpoint.port, job.snapshot.timeouts);
    let to = Destination { host, port, tls: None, fallback: None, source: None, guard: &|_| Ok(reach) };
    let mut link = job
        .proxy
        .upstream
        .connect(&to, reuse, &Timeouts { connect: usual.connect.min(CONNECT_PATIENCE), ..usual })
        .await?;
    link.end = End::Parent;
    Ok(link)
}

/// A neighbour may take any of the origin's addresses, so all must be allowed. A name that does not resolve
/// here is left to the neighbour and its own rules.
async fn judge_destination(job: &Job, route: &Route, target: &Target) -> Result<Reach, Failure> {
    let mut reach = Reach::Everyone;
    for address in job.proxy.shared.cluster.resolver.resolve(target.host()).await.unwrap_or_default() {
        match job.snapshot.rules.may_connect(route, SocketAddr::new(address, target.port())) {
            Ok(Reach::LoopbackOnly) => reach = Reach::LoopbackOnly,
            Ok(Reach::Everyone) | Err(Refusal::Loop) => {}
            Err(refusal) => return Err(Failure::Refused(refusal)),
        }
    }
    Ok(reach)
}

fn note(parent: &Peer, outcome: Result<&Head, &Failure>) {
    match outcome {
        // This cache's own fault.
        Err(Failure::Descriptors) => {}
        Ok(head) if head.status != 407 => parent.record(Reply::Answered, io::unix_ms()),
        _ => parent.record(Reply::Failed, io::unix_ms()),
    }
}

/// Whether the parent failed, rather than passed on what the origin said. Its 403 is policy, and stands.
fn is_own_error(hop: Hop<'_>, head: &Head) -> bool {
    let names_error = |status: &[u8]| memchr::memmem::find(status, b"error=").is_some();
    let is_own =
        || head.fields().has("X-Squid-Error") || head.fields().all(Name::ProxyStatus).any(names_error);
    match head.status {
        407 => true,
        403 => matches!(hop, Hop::Poller(_)) && is_own(),
        status => status >= 500 && is_own(),
    }
}
