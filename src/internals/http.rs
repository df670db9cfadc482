//! Benchmark entry points for `http` and `freshness`. Each returns something that depends on all its work.

use crate::freshness::{self, Exchange, Options, stored};
use crate::http::{BodyDecoder, Framing, HeadLimits, Request, Response};

const LIMITS: HeadLimits = HeadLimits { head_bytes: 64 * 1024, fields: 256 };

/// What a hit does with a request.
pub fn is_plain_get(head: &[u8]) -> bool {
    matches!(Request::parse(head, LIMITS), Ok(Some(request)) if request.is_plain_get() && request.keep_alive)
}

/// What a miss does with a response: parses it, judges it, and writes the fields to store.
pub fn is_storable(request: &[u8], response: &[u8], now_ms: u64, out: &mut Vec<u8>) -> bool {
    let (Ok(Some(request)), Ok(Some(response))) =
        (Request::parse(request, LIMITS), Response::parse(response, LIMITS))
    else {
        return false;
    };
    let Response { status, fields, .. } = response;
    let exchange = Exchange { request: &request, status, fields, request_ms: now_ms, response_ms: now_ms };
    stored::write_shared(out, &exchange, &Options::default());
    freshness::assess(&exchange, &Options::default()).is_ok()
}

/// The length of a chunked body's payload.
pub fn chunked_payload_bytes(mut body: &[u8]) -> Option<usize> {
    let (mut decoder, mut payload_bytes) = (BodyDecoder::new(Framing::Chunked), 0);
    while !body.is_empty() && !decoder.is_done() {
        let step = decoder.decode(body).ok()?;
        payload_bytes += step.payload.len();
        body = &body[step.consumed..];
    }
    decoder.is_done().then_some(payload_bytes)
}
