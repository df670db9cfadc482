//! What must hold for any input at all. Property tests and fuzz targets both call these.

use crate::http::range::{ContentRange, Multipart, Ranges, Selection, Wanted};
use crate::http::{
    BadBody, BodyDecoder, Fields, Framing, HeadLimits, Method, Name, Names, Request, Response, Url, chunked,
    date, url, write,
};

const LIMITS: HeadLimits = HeadLimits { head_bytes: 2048, fields: 80 };

/// A head is accepted only once it is all there, and what is passed on reads the same at the next hop.
pub fn request_head(input: &[u8]) {
    let Ok(Some(request)) = Request::parse(input, LIMITS) else { return };
    for end in 0..request.head.len() {
        assert!(matches!(Request::parse(&input[..end], LIMITS), Ok(None)), "cut at {end}");
    }
    let mut out = format!("{} {} HTTP/1.1\r\nHost: h\r\n", request.method_name, request.target).into_bytes();
    write::end_to_end(&mut out, request.fields, Names::of(&[Name::Host]));
    write::framing(&mut out, request.framing);
    out.extend(b"\r\n");
    let next = Request::reparse(&out).expect("the next hop accepts it");
    assert_eq!((next.head.len(), next.path, next.framing), (out.len(), request.path, request.framing));
    assert_passed_on(request.fields, next.fields);
}

/// As [`request_head`].
pub fn response_head(input: &[u8]) {
    let Ok(Some(response)) = Response::parse(input, LIMITS) else { return };
    for end in 0..response.head.len() {
        assert!(matches!(Response::parse(&input[..end], LIMITS), Ok(None)), "cut at {end}");
    }
    let Ok(framing) = response.framing(Method::Get) else { return };
    let mut out = Vec::new();
    write::status_line(&mut out, response.status);
    write::end_to_end(&mut out, response.fields, Names::NONE);
    write::framing(&mut out, framing);
    out.extend(b"\r\n");
    let next = Response::reparse(&out).expect("the next hop accepts it");
    assert_eq!(
        (next.head.len(), next.status, next.framing(Method::Get)),
        (out.len(), response.status, Ok(framing))
    );
    assert_passed_on(response.fields, next.fields);
}

fn assert_passed_on(received: Fields<'_>, sent: Fields<'_>) {
    for (name, value) in received.iter() {
        match Name::of(name) {
            Some(Name::Host | Name::ContentLength | Name::TransferEncoding) => {}
            Some(known) if Names::HOP_BY_HOP.contains(known) => assert!(!sent.has(name)),
            _ if received.lists(Name::Connection, name) => assert!(!sent.has(name)),
            _ => assert!(sent.all(name).any(|other| other == value)),
        }
    }
}

/// All that can be seen of decoding a chunked body.
#[derive(Debug, Default, PartialEq)]
pub struct Dechunked {
    pub payload: Vec<u8>,
    /// Where the body ended, if it did.
    pub end: Option<usize>,
    pub trailers: Vec<(Vec<u8>, Vec<u8>)>,
    pub(crate) error: Option<BadBody>,
}

/// Decodes `input` as if it came in reads of these sizes, over and over.
pub fn dechunk(input: &[u8], read_sizes: &[usize]) -> Dechunked {
    let (mut decoder, mut seen, mut at) = (BodyDecoder::new(Framing::Chunked), Dechunked::default(), 0);
    let mut read_sizes = read_sizes.iter().cycle();
    while at < input.len() && !decoder.is_done() {
        let read =
            &input[at..input.len().min(at + read_sizes.next().map_or(input.len(), |&size| size.max(1)))];
        match decoder.decode(read) {
            Ok(step) => {
                assert!(step.consumed > 0 && step.payload.end <= step.consumed);
                seen.payload.extend(&read[step.payload]);
                at += step.consumed;
            }
            Err(error) => return Dechunked { error: Some(error), ..seen },
        }
    }
    seen.end = decoder.close().is_ok().then_some(at);
    seen.trailers = decoder.trailers().iter().map(|(name, value)| (name.into(), value.into())).collect();
    seen
}

/// No split of the input changes the outcome, no shorter input is a whole body, and the encoder agrees.
pub fn chunked_body(input: &[u8], read_sizes: &[usize]) {
    let whole = dechunk(input, &[]);
    assert_eq!(dechunk(input, read_sizes), whole);
    assert_eq!(dechunk(input, &[1]), whole);
    let Some(end) = whole.end else { return };
    assert_eq!(dechunk(&input[..end - 1], &[]).end, None);

    let mut encoded = Vec::new();
    for piece in whole.payload.chunks(read_sizes.first().map_or(1, |&size| size.max(1))) {
        chunked::write_size(&mut encoded, piece.len());
        encoded.extend([piece, chunked::CHUNK_END].concat());
    }
    chunked::write_end(&mut encoded, Fields::new(&[]));
    let again = dechunk(&encoded, &[]);
    assert_eq!((again.payload, again.end), (whole.payload, Some(encoded.len())));
}

/// The parts sent lie within the object, cover what was asked, and are announced truly.
pub fn ranges(value: &[u8], total_bytes: u64) {
    let total_bytes = total_bytes.min(i64::MAX as u64);
    if let Some(content_range) = ContentRange::parse(value) {
        assert_survives_writing(&content_range);
    }
    let Ok(ranges) = Ranges::parse(value, 16) else { return };
    let Selection::Parts(parts) = ranges.select(total_bytes) else {
        return assert!(ranges.wanted().iter().all(|wanted| wanted.within(total_bytes).is_none()));
    };
    for &wanted in ranges.wanted() {
        assert_eq!(rewritten(wanted), [wanted]);
        let Some(range) = wanted.within(total_bytes) else { continue };
        assert!(parts.iter().any(|part| part.start <= range.start && range.end <= part.end));
    }
    let payload_bytes: u64 = parts.iter().map(|part| part.end - part.start).sum();
    assert!(payload_bytes <= total_bytes);

    let (multipart, mut fields, mut framing) =
        (Multipart::new(7, Some(b"a/b"), total_bytes), Vec::new(), Vec::new());
    multipart.write_fields(&mut fields, &parts);
    for part in &parts {
        assert_survives_writing(&ContentRange::Part { range: part.clone(), total_bytes: Some(total_bytes) });
        multipart.write_part_head(&mut framing, part);
    }
    multipart.write_end(&mut framing);
    let length = (payload_bytes + framing.len() as u64).to_string();
    assert_eq!(Fields::new(&fields).get(Name::ContentLength), Some(length.as_bytes()));
}

fn rewritten(wanted: Wanted) -> Vec<Wanted> {
    let mut line = Vec::new();
    wanted.write_field(&mut line);
    Ranges::parse(Fields::new(&line).get(Name::Range).unwrap(), 1).unwrap().wanted().to_vec()
}

fn assert_survives_writing(content_range: &ContentRange) {
    let mut line = Vec::new();
    content_range.write_field(&mut line);
    assert_eq!(
        Fields::new(&line).get(Name::ContentRange).and_then(ContentRange::parse).as_ref(),
        Some(content_range)
    );
}

/// A resolved reference is in normal form and fit for a request line, and a date survives being written.
pub fn url_or_date(value: &[u8]) {
    if let Some(resolved) = url::resolve(b"http://example.test/a/b?c", value) {
        let mut again = Vec::new();
        Url::parse(&resolved).expect("it is a URL").write(&mut again);
        assert_eq!(again, resolved.as_bytes());
        assert!(Request::reparse(format!("GET {resolved} HTTP/1.0\r\n\r\n").as_bytes()).is_some());
    }
    if let Some(unix_s) = date::parse(value) {
        let mut line = Vec::new();
        date::write_field(&mut line, unix_s * 1000);
        assert_eq!(Fields::new(&line).get(Name::Date).and_then(date::parse), Some(unix_s));
    }
}
