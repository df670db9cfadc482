//! One client connection: requests in, responses out, in order.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::ingress::{self, Marker};
use super::job::Job;
use super::problem::{Problem, Stop};
use super::responder::Responder;
use super::{Proxy, Snapshot, connect, hit, steps};
use crate::config::Mode;
use crate::http::Request;
use crate::io::{self, Conn, Socket};
use crate::observe::catalog::proxy::{
    CONNECTIONS, CONNECTIONS_ACCEPTED, CONNECTIONS_SHED, REQUESTS_IN_PROGRESS,
};
use crate::rules::{Arrival, Target};

/// Responses to pipelined requests gather up to this size before they are sent.
const PIPELINE_BYTES: usize = 32 * 1024;
/// How long a closing connection reads on, so that the client gets the last response.
const LINGER: Duration = Duration::from_secs(2);
/// How long a drain waits for a request that may already be on its way.
const DRAIN_GRACE: Duration = Duration::from_millis(250);
/// The same for a connection's first request, which clients do not send again if it fails.
const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(3);

/// What follows a response.
enum Then {
    NextRequest,
    /// The client has nothing more to send.
    Close,
    /// The client may still be sending.
    Linger,
    /// A close would pass for the end of the body.
    Reset,
}

impl Then {
    fn after(out: &Responder<'_>, client_is_done: bool) -> Self {
        match out {
            _ if out.keep_alive => Self::NextRequest,
            _ if out.tally.aborted && out.until_close => Self::Reset,
            _ if client_is_done => Self::Close,
            _ => Self::Linger,
        }
    }
}

struct Connection {
    proxy: Rc<Proxy>,
    conn: Conn,
    arrival: Arrival,
    marker: Marker,
    /// Reused from request to request.
    target: Target,
}

/// Serves a connection accepted on the listener with that index.
pub(crate) async fn serve(proxy: Rc<Proxy>, socket: Socket, listener: usize) {
    let Some(peer) = peer_of(&socket) else { return };
    let _listed = Listed::new(&proxy).await;
    let (mut conn, snapshot) = (Conn::new(socket), proxy.snapshot());
    let Snapshot { rules, certificates, limits, timeouts, .. } = &*snapshot;
    let mut seat = match proxy.shared.connections.seat(limits) {
        Ok(seat) => seat,
        Err(problem) => return Box::pin(shed(&proxy, conn, listener, peer, problem)).await,
    };
    let Some(arrival) =
        ingress::admit(&mut conn, listener, peer, rules, certificates, timeouts.client_head).await
    else {
        return;
    };
    if let Err(problem) = seat.assign(&arrival, limits) {
        drop(seat);
        return Box::pin(shed(&proxy, conn, listener, arrival.client, problem)).await;
    }
    if rules.listener(listener).mode == Mode::Sni {
        return Box::pin(connect::by_server_name(proxy.clone(), conn, arrival)).await;
    }
    drop(snapshot);
    Connection { proxy: proxy.clone(), conn, arrival, marker: Marker::default(), target: Target::default() }
        .run()
        .await;
}

/// Answers a connection for which there is no descriptor to spare, without waiting for anything.
pub(crate) fn turn_away(socket: &socket2::Socket) {
    const ANSWER: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: 32\r\n\
        Content-Type: text/plain\r\nRetry-After: 1\r\n\r\nout of file descriptors (nofile)";
    CONNECTIONS_SHED.add(1);
    // Reading the request keeps the close from being a reset. Both are a courtesy that may fail.
    let _ = socket.recv_with_flags(&mut [std::mem::MaybeUninit::uninit(); 4096], libc::MSG_DONTWAIT);
    let _ = socket.send_with_flags(ANSWER, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
}

fn peer_of(socket: &Socket) -> Option<IpAddr> {
    Some(socket.peer_addr().ok()?.as_socket()?.ip().to_canonical())
}

async fn shed(proxy: &Proxy, mut conn: Conn, listener: usize, client: IpAddr, problem: Problem) {
    CONNECTIONS_SHED.add(1);
    let (snapshot, mut marker) = (proxy.snapshot(), Marker::default());
    let listener = snapshot.rules.listener(listener);
    if !listener.tls && listener.mode != Mode::Sni {
        let mut out = Responder::new(proxy, &snapshot, (&mut conn.writer, &mut marker), None, io::now());
        out.refuse(&problem);
        out.tally.record(proxy, client, None, "");
        conn.linger(DRAIN_GRACE).await;
    }
}

impl Connection {
    async fn run(mut self) {
        let (mut head_deadline, mut grace) = (None, FIRST_REQUEST_GRACE);
        let then = loop {
            let snapshot = self.proxy.snapshot();
            let then = match self.answer(&snapshot).await {
                Some(then) => {
                    (head_deadline, grace) = (None, DRAIN_GRACE);
                    then
                }
                None => self.read_more(&snapshot, &mut head_deadline, grace).await,
            };
            if !matches!(then, Then::NextRequest) {
                break then;
            }
        };
        match then {
            Then::Reset => self.conn.reset(),
            Then::Linger => Box::pin(self.conn.linger(LINGER)).await,
            _ => drop(Box::pin(self.conn.writer.finish(LINGER)).await),
        }
    }

    /// Answers the request at the start of the input. `None` if its head is not all there.
    async fn answer(&mut self, snapshot: &Rc<Snapshot>) -> Option<Then> {
        let Self { proxy, conn: Conn { reader, writer }, arrival, marker, target } = self;
        if reader.input().is_empty() {
            return None;
        }
        let started = io::precise_now();
        let request = match Request::parse(reader.input(), snapshot.head_limits()) {
            Ok(request) => request?,
            Err(bad) => return Some(self.reject(snapshot, bad.into())),
        };
        let mut out = Responder::new(proxy, snapshot, (writer, marker), Some(&request), started);
        let routed = snapshot.rules.route(arrival, &request, target);
        let body = match routed
            .and_then(|route| snapshot.rules.traffic().admit_request(route.client, started).map(|()| route))
        {
            Ok(route) => {
                out.tally.service = route.service;
                let key = proxy.cache.key(target.key());
                proxy.cache.warm(key).await;
                let Some(body) = hit::answer(&mut out, &request, &route, target, key) else {
                    proxy.cache.prefetch(key);
                    let head = Bytes::copy_from_slice(request.head);
                    reader.consume(head.len());
                    let job = Job::new(proxy.clone(), snapshot.clone(), route, target.clone(), head);
                    return Some(io::boxed(|| self.take_steps(job, started)).await);
                };
                body
            }
            Err(refusal) => {
                out.refuse(&refusal.into());
                Bytes::new()
            }
        };
        let is_last = reader.input().len() == request.head.len();
        // A mark applies to all that the socket has yet to send, so marked responses do not gather.
        let gathers = !is_last && body.is_empty() && out.writer.buffered_bytes() < PIPELINE_BYTES;
        let sent = gathers && snapshot.rules.traffic().hit_dscp().is_none() || out.send(body).await.is_ok();
        out.settle(sent);
        out.tally.record(proxy, arrival.client, Some(&request), target.url());
        let then = Then::after(&out, !sent || is_last && !request.keep_alive && !request.has_body());
        reader.consume(request.head.len());
        Some(then)
    }

    async fn take_steps(&mut self, job: Rc<Job>, started: Instant) -> Then {
        let Ok(request) = job.request() else { return Then::Close };
        let _in_progress = InProgress::new();
        let Conn { reader, writer } = &mut self.conn;
        let mut out =
            Responder::new(&job.proxy, &job.snapshot, (writer, &mut self.marker), Some(&request), started);
        out.tally.service = job.route.service;
        let (mut origin, mut whole) = (None, true);
        match steps::answer(&job, &self.arrival, &request, reader, &mut out).await {
            Ok(tunnel) => origin = tunnel,
            Err(Stop::Refuse(problem)) => out.refuse(&problem),
            Err(Stop::Abort) => whole = false,
        }
        let sent = whole && out.flush().await.is_ok();
        out.settle(sent);
        let mut then =
            Then::after(&out, reader.input().is_empty() && !request.keep_alive && !request.has_body());
        let mut tally = out.tally;
        if let Some(origin) = origin.filter(|_| sent) {
            connect::relay(&job, &mut self.conn, origin, &mut tally).await;
            then = Then::Close;
        }
        tally.record(&job.proxy, job.route.client, Some(&request), job.target.url());
        then
    }

    /// Sends the responses that have gathered, and waits for more of the next request.
    async fn read_more(
        &mut self,
        snapshot: &Snapshot,
        head_deadline: &mut Option<Instant>,
        drain_grace: Duration,
    ) -> Then {
        let (Conn { reader, writer }, timeouts) = (&mut self.conn, &snapshot.timeouts);
        if writer.buffered_bytes() > 0 && Box::pin(writer.flush(timeouts.client_send)).await.is_err() {
            return Then::Close;
        }
        let begun = !reader.input().is_empty();
        let filled = if begun {
            reader.fill_by(*head_deadline.get_or_insert(io::now() + timeouts.client_head)).await
        } else {
            reader.expect_bulk(false);
            let draining = &self.proxy.draining;
            let was_draining = draining.get();
            let mut fill = pin!(reader.fill(if was_draining { drain_grace } else { timeouts.client_idle }));
            let filled = poll_fn(|cx| match fill.as_mut().poll(cx) {
                Poll::Pending if draining.get() != was_draining => Poll::Ready(None),
                filled => filled.map(Some),
            });
            let Some(filled) = filled.await else { return Then::NextRequest };
            filled
        };
        match filled {
            Ok(1..) => Then::NextRequest,
            Ok(0) if begun => {
                self.reject(snapshot, Problem::of_client(400, "the request ends within its head"))
            }
            Err(error) if begun && error.kind() == io::ErrorKind::TimedOut => {
                let limit = humantime::format_duration(timeouts.client_head);
                let text = format!("the request's head took more than {limit} (timeouts.client-head)");
                self.reject(snapshot, Problem::of_client(408, text))
            }
            _ => Then::Close,
        }
    }

    /// Answers input that is no request. The close sends the answer.
    fn reject(&mut self, snapshot: &Snapshot, problem: Problem) -> Then {
        let mut out =
            Responder::new(&self.proxy, snapshot, (&mut self.conn.writer, &mut self.marker), None, io::now());
        out.refuse(&problem);
        out.tally.record(&self.proxy, self.arrival.client, None, "");
        Then::Linger
    }
}

/// A connection's entry in the shard's list, by which a drain wakes it and waits for it.
struct Listed<'p>(&'p Proxy, usize);

impl<'p> Listed<'p> {
    async fn new(proxy: &'p Proxy) -> Self {
        let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        CONNECTIONS_ACCEPTED.add(proxy.shard, 1);
        CONNECTIONS.add(proxy.shard, 1);
        Self(proxy, proxy.connections.borrow_mut().insert(task))
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        CONNECTIONS.add(self.0.shard, -1);
        self.0.connections.borrow_mut().remove(self.1);
        self.0.note_work_ended();
    }
}

struct InProgress;

impl InProgress {
    fn new() -> Self {
        REQUESTS_IN_PROGRESS.add(1);
        Self
    }
}

impl Drop for InProgress {
    fn drop(&mut self) {
        REQUESTS_IN_PROGRESS.add(-1);
    }
}
