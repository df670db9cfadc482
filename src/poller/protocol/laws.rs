//! What must hold for any input at all. The tests and the fuzz target both call this.

use crate::http::Request;
use crate::poller::protocol::{Message, ToCache, ToPoller};

/// Read as either side would, whatever decodes encodes to the very bytes it came from, and each watch makes
/// exactly one request.
pub(crate) fn check_stream(bytes: &[u8]) {
    decode_all::<ToCache>(bytes);
    for message in decode_all::<ToPoller>(bytes) {
        let ToPoller::Watch(watch) = message else { continue };
        let line = format!("GET {} HTTP/1.0\r\n", watch.url);
        let head = [line.as_bytes(), &watch.fields, b"If-None-Match: ", &watch.etag, b"\r\n\r\n"].concat();
        assert!(Request::reparse(&head).is_none_or(|request| request.head == head && !request.has_body()));
    }
}

fn decode_all<M: Message>(bytes: &[u8]) -> Vec<M> {
    let (mut rest, mut again) = (bytes, Vec::new());
    let messages: Vec<M> = std::iter::from_fn(|| M::decode(&mut rest).ok()?).collect();
    messages.iter().for_each(|message| message.encode(&mut again));
    assert!(bytes.starts_with(&again));
    messages
}
