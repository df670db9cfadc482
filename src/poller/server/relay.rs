//! The poller as a parent: it passes on GET and HEAD for its caches, and lists what goes by.
//!
//! It stores nothing. A request needs a pass made with the shared secret, so it is no open proxy.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::Poller;
use super::door::GREETING_TIMEOUT;
use super::fetch::{Connection, HEAD_LIMITS, Trouble, within};
use crate::cache::lease::{Pass, Rule, Terms, Watch};
use crate::freshness::{Exchange, Options, assess};
use crate::http::{
    BodyDecoder, Fields, Framing, Method, Name, Names, Request, Response, Url, chunked, write,
};
use crate::observe::catalog::cluster::RELAYED;
use crate::poller::protocol::is_fit_to_poll;

/// Longer than a cache keeps an idle connection.
const IDLE_TIME: Duration = Duration::from_secs(120);

/// Why the poller answers a request itself.
struct Rebuff {
    status: u16,
    /// For Proxy-Status (RFC 9209).
    error: &'static str,
    details: String,
}

/// Serves a connection that did not begin with TLS. `on_trusted` is called at each request with a good pass.
pub(super) async fn serve(
    poller: &Poller,
    mut stream: TcpStream,
    address: IpAddr,
    mut on_trusted: impl FnMut(),
) -> io::Result<()> {
    let (mut input, mut patience) = (BytesMut::new(), GREETING_TIMEOUT);
    while let Some(head) = within(patience, read_head(&mut stream, &mut input)).await? {
        let request = Request::reparse(&head).ok_or(io::ErrorKind::InvalidData)?;
        let outcome = match check(poller, &request) {
            Ok(pass) => {
                on_trusted();
                forward(poller, &mut stream, address, &request, pass).await?
            }
            Err(rebuff) => Err(rebuff),
        };
        if let Err(rebuff) = outcome {
            return within(GREETING_TIMEOUT, stream.write_all(&rebuff.response(poller))).await;
        }
        patience = IDLE_TIME;
    }
    Ok(())
}

async fn read_head(stream: &mut TcpStream, input: &mut BytesMut) -> io::Result<Option<BytesMut>> {
    loop {
        if let Some(request) = Request::parse(input, HEAD_LIMITS).map_err(io::Error::other)? {
            return Ok(Some(input.split_to(request.head.len())));
        }
        input.reserve(4096);
        if stream.read_buf(input).await? == 0 {
            return Ok(None);
        }
    }
}

fn check(poller: &Poller, request: &Request<'_>) -> Result<Pass, Rebuff> {
    let rebuff =
        |status, details: &str| Rebuff { status, error: "http_request_denied", details: details.into() };
    let pass = request
        .fields
        .get(Name::ProxyAuthorization)
        .and_then(|pass| poller.secret.verify(pass, request.target));
    let pass =
        pass.ok_or_else(|| rebuff(407, "this is a millpond poller, for caches that have its secret"))?;
    let is_plain = matches!(request.method, Method::Get | Method::Head) && !request.has_body();
    if is_plain {
        Ok(pass)
    } else {
        Err(rebuff(405, "the poller passes on only GET and HEAD, without a body"))
    }
}

/// The outer error comes once the response has begun, and leaves it cut.
async fn forward(
    poller: &Poller,
    stream: &mut TcpStream,
    address: IpAddr,
    request: &Request<'_>,
    pass: Pass,
) -> io::Result<Result<(), Rebuff>> {
    let (mut fields, sent_ms) = (Vec::new(), poller.clock.now_ms());
    write::end_to_end(&mut fields, request.fields, Names::NONE);
    poller.identity.write_via(&mut fields, request.version);
    let (head, mut origin) =
        match poller.fetcher.ask(address, request.method_name, request.target, &fields).await {
            Ok(answer) => answer,
            Err(trouble) => return Ok(Err(trouble.into())),
        };
    let response = Response::reparse(&head).ok_or(io::ErrorKind::InvalidData)?;
    let framing = match response.framing(request.method) {
        Ok(framing) => framing,
        Err(garbled) => return Ok(Err(Trouble::from(garbled).into())),
    };
    RELAYED.add(1);
    if let Some(watch) = learn(request, &response, pass, sent_ms) {
        let state = &mut *poller.state.borrow_mut();
        if let Some(cache) = state.find(pass.cache) {
            state.watch(cache, watch, true, poller.clock.now_ms());
        }
    }

    let mut out = Vec::new();
    write::status_line(&mut out, response.status);
    write::end_to_end(&mut out, response.fields, Names::NONE);
    poller.identity.write_via(&mut out, response.version);
    // Chunks let the cache tell a body that ends with the connection from one that was cut.
    let is_chunked = matches!(framing, Framing::Chunked | Framing::UntilClose);
    let announced = response.content_length().ok().flatten().map_or(Framing::None, Framing::Length);
    write::framing(&mut out, if is_chunked { Framing::Chunked } else { announced });
    out.extend_from_slice(b"\r\n");
    copy_body(poller, &mut origin, BodyDecoder::new(framing), stream, out, is_chunked).await?;
    if response.keep_alive() && framing != Framing::UntilClose && response.status != 101 {
        poller.fetcher.keep(origin);
    }
    Ok(Ok(()))
}

async fn copy_body(
    poller: &Poller,
    origin: &mut Connection,
    mut decoder: BodyDecoder,
    stream: &mut TcpStream,
    mut out: Vec<u8>,
    is_chunked: bool,
) -> io::Result<()> {
    let timeouts = &poller.fetcher.timeouts;
    loop {
        while !origin.input.is_empty() && !decoder.is_done() {
            let step = decoder.decode(&origin.input).map_err(io::Error::other)?;
            let payload = &origin.input[step.payload];
            if is_chunked && !payload.is_empty() {
                chunked::write_size(&mut out, payload.len());
                out.extend([payload, b"\r\n"].concat());
            } else {
                out.extend_from_slice(payload);
            }
            origin.input.advance(step.consumed);
        }
        if is_chunked && decoder.is_done() {
            chunked::write_end(&mut out, decoder.trailers());
        }
        within(timeouts.client_send, stream.write_all(&out)).await?;
        out.clear();
        if decoder.is_done() {
            return Ok(());
        }
        if !within(timeouts.origin_body, origin.fill()).await? {
            decoder.close().map_err(io::Error::other)?;
        }
    }
}

/// The watch that the cache would send for this response. The key of a variant is not known here, so
/// responses with Vary are left for the cache to offer.
fn learn(request: &Request<'_>, response: &Response<'_>, pass: Pass, sent_ms: u64) -> Option<Watch> {
    let key = pass
        .key
        .filter(|_| matches!(response.status, 200 | 206 | 304) && !response.fields.has(Name::Vary))?;
    let mut lines = Vec::new();
    write::end_to_end(&mut lines, response.fields, Names::NONE);
    for (validator, condition) in
        [(Name::ETag, Name::IfNoneMatch), (Name::LastModified, Name::IfModifiedSince)]
    {
        let left_out = response.status == 304 && !response.fields.has(validator);
        if let Some(value) = request.fields.single(condition).filter(|_| left_out) {
            write::field(&mut lines, validator, value);
        }
    }
    let fields = Fields::new(&lines);
    let exchange = Exchange { request, status: 200, fields, request_ms: sent_ms, response_ms: sent_ms };
    let freshness = assess(&exchange, &Options { cdn: pass.cdn, ..Options::default() }).ok()?;
    let (terms, etag) = Terms::of(fields, &freshness, &Rule { cdn: pass.cdn, ..Rule::default() })?;

    let (url, mut authority, mut fields) = (Url::parse(request.target)?, Vec::new(), Vec::new());
    url.authority.write(&mut authority, url.scheme);
    if let Some(host) = request.fields.get(Name::Host).filter(|host| *host != authority) {
        write::field(&mut fields, Name::Host, host);
    }
    let validated_ms = sent_ms.saturating_sub(freshness.age_ms(sent_ms));
    let watch = Watch { key, url: request.target.into(), fields, etag: etag.to_vec(), terms, validated_ms };
    is_fit_to_poll(&watch).then_some(watch)
}

impl From<Trouble> for Rebuff {
    fn from(trouble: Trouble) -> Self {
        let (status, error) = match &trouble {
            Trouble::Refused(refusal) => (refusal.status(), refusal.proxy_status()),
            Trouble::Name(_) => (502, "dns_error"),
            Trouble::Unreachable(_) => (502, "destination_unavailable"),
            Trouble::Unanswered(cause) if cause.kind() == io::ErrorKind::TimedOut => {
                (504, "http_response_timeout")
            }
            Trouble::Unanswered(_) => (502, "connection_terminated"),
            Trouble::Garbled(garbled) => (502, garbled.proxy_error()),
        };
        Self { status, error, details: trouble.to_string() }
    }
}

impl Rebuff {
    fn response(&self, poller: &Poller) -> Vec<u8> {
        let mut out = Vec::new();
        write::status_line(&mut out, self.status);
        poller.identity.write_proxy_status(&mut out, self.error, &self.details);
        if self.status == 407 {
            write::field(&mut out, Name::ProxyAuthenticate, "Millpond");
        }
        out.extend_from_slice(b"Cache-Control: no-store\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
        out
    }
}
