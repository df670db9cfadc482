//! Opens tunnels: for CONNECT, and for TLS to a steered name.

use std::rc::Rc;

use bytes::Bytes;

use super::job::Job;
use super::problem::{Problem, Stop};
use super::responder::Responder;
use super::tally::Tally;
use super::{Proxy, Snapshot, origin, tunnel};
use crate::http::{Request, Version};
use crate::io::{self, Conn};
use crate::observe::Tag;
use crate::observe::catalog::proxy::Outcome;
use crate::rules::{Arrival, Target};

/// Answers a CONNECT, and gives the far end of its tunnel.
pub(super) async fn answer(job: &Job, out: &mut Responder<'_>) -> Result<Conn, Stop> {
    // What a client sends behind a refused CONNECT is no request.
    out.keep_alive = false;
    let origin = open(job, &mut out.tally).await?;
    out.begin_head(200).extend_from_slice(b"HTTP/1.1 200 Connection established\r\n");
    out.end_head(Version::Http11, None);
    Ok(origin)
}

/// Serves a connection whose TLS hello names the origin. One that is refused is only closed.
pub(super) async fn by_server_name(proxy: Rc<Proxy>, mut client: Conn, arrival: Arrival) {
    let (snapshot, mut target, mut tally) = (proxy.snapshot(), Target::default(), Tally::new(io::now()));
    let Some(name) = tunnel::server_name(&mut client, snapshot.timeouts.client_head).await else { return };
    let routed = snapshot.rules.route_server_name(&arrival, &name, &mut target);
    let url = if target.url().is_empty() { name } else { target.url().to_owned() };
    let tunnelled = async {
        let job = Job::new(proxy.clone(), snapshot, routed?, target, Bytes::new());
        (tally.service, tally.status) = (job.route.service, 200);
        let origin = open(&job, &mut tally).await?;
        relay(&job, &mut client, origin, &mut tally).await;
        Ok::<_, Problem>(())
    };
    if let Err(problem) = tunnelled.await {
        (tally.outcome, tally.tag, tally.status) = (problem.outcome, problem.tag, problem.status);
    }
    // The log shows it as the CONNECT that it stands for.
    let request = Request::reparse(b"CONNECT tunnel:443 HTTP/1.1\r\nHost: tunnel\r\n\r\n");
    tally.record(&proxy, arrival.client, request.as_ref(), &url);
}

async fn open(job: &Job, tally: &mut Tally) -> Result<Conn, Problem> {
    let link = origin::connect_bare(job).await?;
    (tally.outcome, tally.tag, tally.peer) = (Outcome::Tunnel, Tag::Tunnel, origin::peer(&link));
    Ok(link.conn)
}

pub(super) async fn relay(job: &Job, client: &mut Conn, origin: Conn, tally: &mut Tally) {
    let Snapshot { rules, timeouts, .. } = &*job.snapshot;
    let relayed = tunnel::relay(client, origin, rules, job.route.client, timeouts.tunnel_idle).await;
    (tally.body_bytes, tally.aborted) = (relayed.to_client_bytes, relayed.aborted);
}
