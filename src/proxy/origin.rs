//! Asking an origin: the request that goes out, the retry, and redirects.

use std::time::Duration;

use super::cluster::is_named_by_url;
use super::job::{Job, micros_since};
use super::neighbours;
use crate::http::{BodyDecoder, Method, Name, Names, Request, Scheme, Url, Version, url, write};
use crate::io::{self, Writer};
use crate::observe::Peer;
use crate::observe::catalog::proxy::{PHASE_SECONDS, Phase};
use crate::policy::Timings;
use crate::rules::{Reach, Route, Rules, Target};
use crate::upstream::tls::Connector;
use crate::upstream::{Answer, Destination, End, Failure, Head, Link, Reuse, read_head};

const MOST_REDIRECTS: usize = 5;
const MOST_INTERIM_RESPONSES: usize = 32;
/// A client that takes no interim response for this long is sent no more of them.
const INTERIM_PATIENCE: Duration = Duration::from_secs(1);

/// The client's request as the origin is to see it.
#[derive(Clone, Copy)]
pub(super) struct Question<'q> {
    pub(super) request: &'q Request<'q>,
    /// Fields of the client's that are left out.
    pub(super) skip: Names,
    /// Whole lines that are added.
    pub(super) extra: &'q [u8],
}

/// How a request travels that no neighbour has answered.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Direct,
    /// To a parent, because going direct is forbidden.
    Proxied,
    /// Through a parent's tunnel, for what cannot be put to a proxy as a plain URL.
    Tunnelled,
}

/// Asks a question that has no body. Interim responses go to `client`.
pub(super) async fn ask(
    job: &Job,
    mut question: Question<'_>,
    mut client: Option<&mut Writer>,
) -> Result<Answer, Failure> {
    let mut answer = exchange(job, &job.route, &job.target, question, client.as_deref_mut()).await?;
    let mut hop: Option<(Route, Target)> = None;
    for _ in 0..=MOST_REDIRECTS {
        let (route, target) =
            hop.as_ref().map_or((&job.route, &job.target), |(route, target)| (route, target));
        let Some((route, next)) = redirect(job, route, target, question.request, &answer.head) else {
            return Ok(answer);
        };
        if (next.scheme(), next.host(), next.port()) != (target.scheme(), target.host(), target.port()) {
            question.skip = question.skip.with(Name::Authorization).with(Name::Cookie);
        }
        let (reach, is_fallback) = (answer.link.reach, answer.link.is_fallback);
        discard(job, answer);
        answer = Box::pin(exchange(job, &route, &next, question, client.as_deref_mut())).await?;
        // The last answer can be trusted and shared no more than any that led to it.
        answer.link.is_fallback |= is_fallback;
        if reach == Reach::LoopbackOnly {
            answer.link.reach = reach;
        }
        hop = Some((route, next));
    }
    Err(Failure::Protocol("redirects more than five times"))
}

fn redirect(
    job: &Job,
    route: &Route,
    target: &Target,
    request: &Request<'_>,
    head: &Head,
) -> Option<(Route, Target)> {
    if !matches!(request.method, Method::Get | Method::Head) || !route.follows(head.status) {
        return None;
    }
    let url = url::resolve(target.origin_url().as_bytes(), head.fields().single(Name::Location)?)?;
    Url::parse(&url)?;
    let mut next = Target::default();
    job.snapshot.rules.follow(route, &job.target, &url, &mut next).map(|route| (route, next))
}

/// Lets go of an answer that is of no use, keeping its connection if the body is at hand.
pub(super) fn discard(job: &Job, mut answer: Answer) {
    if let Some(body) = answer.take_whole(u32::MAX) {
        job.count_received(body.len());
    }
    answer.finish(&job.proxy.upstream);
}

/// One request and its head, from a neighbour or from the origin.
async fn exchange(
    job: &Job,
    route: &Route,
    target: &Target,
    question: Question<'_>,
    mut client: Option<&mut Writer>,
) -> Result<Answer, Failure> {
    if !job.proxy.shared.cluster.parents.is_empty()
        && let Some(answer) =
            Box::pin(neighbours::ask(job, route, target, question, client.as_deref_mut())).await?
    {
        return Ok(answer);
    }
    let write = |out: &mut Vec<u8>| write_request(job, route, target, question, out);
    send(job, question.request, async |reuse| connect(job, route, target, reuse).await, write, client).await
}

/// Sends a request without a body. An idle connection that turns out closed is replaced, if the
/// request may be sent twice.
pub(super) async fn send(
    job: &Job,
    request: &Request<'_>,
    connect: impl AsyncFn(Reuse) -> Result<Link, Failure>,
    write: impl Fn(&mut Vec<u8>),
    mut client: Option<&mut Writer>,
) -> Result<Answer, Failure> {
    let mut reuse = if request.method.is_idempotent() { Reuse::Any } else { Reuse::Recent };
    loop {
        let mut link = connect(reuse).await?;
        let may_retry = link.reused && reuse == Reuse::Any;
        write(link.conn.writer.buffer());
        link.conn.reader.watch();
        let sent =
            link.conn.writer.flush(job.snapshot.timeouts.origin_response).await.map_err(|_| Failure::Closed);
        let answer = match sent {
            Ok(()) => receive(job, request, link, client.as_deref_mut(), || false).await,
            Err(failure) => Err(failure),
        };
        match answer {
            Err(Failure::Closed) if may_retry => reuse = Reuse::Never,
            answer => return answer,
        }
    }
}

fn way_to(job: &Job, target: &Target) -> Way {
    if job.proxy.shared.cluster.parents.allows_direct() {
        Way::Direct
    } else if target.scheme() == Scheme::Http && is_named_by_url(target) && target.path() != "*" {
        Way::Proxied
    } else {
        Way::Tunnelled
    }
}

pub(super) async fn connect(
    job: &Job,
    route: &Route,
    target: &Target,
    reuse: Reuse,
) -> Result<Link, Failure> {
    let tls = (target.scheme() == Scheme::Https).then_some(&*job.snapshot.connector);
    match way_to(job, target) {
        Way::Direct => open(job, route, target, reuse, tls).await,
        Way::Proxied => Box::pin(neighbours::connect(job, route, target, reuse)).await,
        Way::Tunnelled => Box::pin(neighbours::tunnel(job, route, target, tls)).await,
    }
}

/// A connection for a tunnel, whose TLS is the client's business.
pub(super) async fn connect_bare(job: &Job) -> Result<Link, Failure> {
    match way_to(job, &job.target) {
        Way::Direct => open(job, &job.route, &job.target, Reuse::Never, None).await,
        _ => Box::pin(neighbours::tunnel(job, &job.route, &job.target, None)).await,
    }
}

async fn open(
    job: &Job,
    route: &Route,
    target: &Target,
    reuse: Reuse,
    tls: Option<&Connector>,
) -> Result<Link, Failure> {
    let destination = Destination {
        host: target.host(),
        port: target.port(),
        tls,
        fallback: route.fallback,
        source: route.source,
        guard: &|address| job.snapshot.rules.may_connect(route, address),
    };
    job.proxy.upstream.connect(&destination, reuse, &job.snapshot.timeouts).await
}

/// The request for a link that [`connect`] gave.
pub(super) fn write_request(
    job: &Job,
    route: &Route,
    target: &Target,
    question: Question<'_>,
    out: &mut Vec<u8>,
) {
    let form = if way_to(job, target) == Way::Proxied { target.origin_url() } else { target.path() };
    write_head(job, route, target, (form, target.host_field()), question, out);
}

/// The request with this target on its first line, and this Host.
pub(super) fn write_head(
    job: &Job,
    route: &Route,
    target: &Target,
    (form, host): (&str, &str),
    question: Question<'_>,
    out: &mut Vec<u8>,
) {
    let Question { request, skip, extra } = question;
    for part in [request.method_name, " ", form, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    write::field(out, Name::Host, host);
    write::end_to_end_where(out, request.fields, skip.with(Name::Host), Rules::forwards_field);
    out.extend_from_slice(extra);
    if request.has_body() || request.present.contains(Name::ContentLength) {
        write::framing(out, request.framing);
    }
    job.proxy.shared.identity.write_via(out, request.version);
    job.snapshot.rules.write_request_fields(route, target, out);
    out.extend_from_slice(b"\r\n");
}

/// Waits for the final head. The origin's time starts anew for as long as `still_sending` holds.
pub(super) async fn receive(
    job: &Job,
    request: &Request<'_>,
    mut link: Link,
    mut client: Option<&mut Writer>,
    still_sending: impl Fn() -> bool,
) -> Result<Answer, Failure> {
    let (request_us, sent, request_ms) = (micros_since(link.started), io::now(), io::unix_ms());
    let (limits, patience) = (job.snapshot.head_limits(), job.snapshot.timeouts.origin_response);
    let mut interim_count = 0;
    let head = loop {
        let was_sending = still_sending();
        match read_head(&mut link.conn.reader, request.method, limits, patience).await {
            Ok(head) if !head.is_interim() => break head,
            Ok(_) if interim_count == MOST_INTERIM_RESPONSES => {
                return Err(Failure::Protocol("sends endless 1xx responses"));
            }
            Ok(head) => {
                interim_count += 1;
                if let Some(writer) = client.as_deref_mut() {
                    Box::pin(pass_interim(job, &head, writer)).await;
                }
            }
            Err(Failure::Silent(_)) if was_sending => {}
            Err(Failure::Closed) if interim_count > 0 => {
                return Err(Failure::Protocol("closed the connection after a 1xx"));
            }
            Err(failure) => return Err(failure),
        }
    };
    if head.status == 101 && request.upgrade().is_none() {
        return Err(Failure::Protocol("switched protocols unasked"));
    }
    let timings = Timings { request_us, access_us: micros_since(sent), transfer_us: 0 };
    PHASE_SECONDS.observe(Phase::Request, sent - link.started);
    PHASE_SECONDS.observe(Phase::Access, io::now() - sent);
    let body = BodyDecoder::new(head.framing);
    Ok(Answer { head, link, body, request_ms, response_ms: io::unix_ms(), timings, arrived: io::now() })
}

/// Others may be waiting for this fetch, so a slow client only finds the rest in its buffer later.
async fn pass_interim(job: &Job, head: &Head, client: &mut Writer) {
    let out = client.buffer();
    write::status_line(out, head.status);
    write::end_to_end(out, head.fields(), Names::NONE);
    job.proxy.shared.identity.write_via(out, Version::Http11);
    out.extend_from_slice(b"\r\n");
    // A client that is gone is noticed with the final response.
    let _ = client.send_for(&mut bytes::Bytes::new(), INTERIM_PATIENCE).await;
}

pub(super) fn peer(link: &Link) -> Peer {
    match link.end {
        End::Origin => Peer::Origin(link.address().ip()),
        End::Parent | End::Tunnel => Peer::Parent(link.address().ip()),
        End::Sibling => Peer::Sibling(link.address().ip()),
    }
}
