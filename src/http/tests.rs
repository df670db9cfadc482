//! Seeded property tests of the parsers, and the cases that no socket test shows better.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::report::Identity;
use super::*;

pub(crate) fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(9112),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    }
}

/// Up to `limit` of these words, run together.
pub(crate) fn soup(words: &'static [&'static str], limit: usize) -> impl Strategy<Value = String> {
    vec(select(words), 0..=limit).prop_map(|words| words.concat())
}

/// Half the time as it is, else with one byte changed.
fn perhaps_damaged(text: impl Strategy<Value = String>) -> impl Strategy<Value = Vec<u8>> {
    let damage = proptest::option::of((any::<prop::sample::Index>(), select(&b"\r\n\0 \t:,;\"0f\xff"[..])));
    (text, damage).prop_map(|(text, damage)| {
        let mut bytes = text.into_bytes();
        if let Some((place, byte)) = damage.filter(|_| !bytes.is_empty()) {
            *place.get_mut(&mut bytes) = byte;
        }
        bytes
    })
}

const FIELD_LINES: &[&str] = &[
    "A: b\r\n",
    "a:\r\n",
    "X-Hop:\t1 \r\n",
    "Connection: x-hop, Content-Length\r\n",
    "Keep-Alive: 5\r\n",
    "Content-Length: 5\r\n",
    "Transfer-Encoding: Chunked\r\n",
    "Range: bytes=0-\r\n",
];

fn chunked_text() -> impl Strategy<Value = (String, String)> {
    let chunk = ("[a0\r\n]{1,40}", select(&["", ";a", " ;a=\"b;c\"", " "][..]), 0..4_usize);
    (vec(chunk, 0..5), soup(FIELD_LINES, 2)).prop_map(|(chunks, trailers)| {
        let encode = |(text, extension, width): &(String, _, usize)| {
            format!("{:0width$X}{extension}\r\n{text}\r\n", text.len())
        };
        let encoded: String = chunks.iter().map(encode).collect();
        (chunks.into_iter().map(|(text, ..)| text).collect(), format!("{encoded}0\r\n{trailers}\r\n"))
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_request_head_has_one_reading_however_it_is_split(
        head in perhaps_damaged(soup(FIELD_LINES, 4).prop_map(|fields| format!("PUT /a?b HTTP/1.1\r\nHost: h:1\r\n{fields}\r\nrest")))
    ) {
        laws::request_head(&head);
    }

    #[test]
    fn a_response_head_has_one_reading_however_it_is_split(
        head in perhaps_damaged(soup(FIELD_LINES, 4).prop_map(|fields| format!("HTTP/1.1 200 OK\r\n{fields}\r\nrest")))
    ) {
        laws::response_head(&head);
    }

    #[test]
    fn a_chunked_body_decodes_to_its_payload_and_no_further((payload, encoded) in chunked_text(), reads in vec(1..30_usize, 1..6)) {
        let decoded = laws::dechunk(format!("{encoded}GET /").as_bytes(), &reads);
        prop_assert_eq!((decoded.payload, decoded.end), (payload.into_bytes(), Some(encoded.len())));
    }

    #[test]
    fn no_split_changes_what_becomes_of_a_damaged_chunked_body(
        encoded in perhaps_damaged(chunked_text().prop_map(|(_, encoded)| encoded)),
        reads in vec(1..30_usize, 1..6),
    ) {
        laws::chunked_body(&encoded, &reads);
    }

    #[test]
    fn selected_ranges_cover_what_was_asked_within_the_object(
        value in perhaps_damaged("bytes=(([0-9]{0,2}|9{20})-([0-9]{0,3}|9{20}), ?){1,5}|bytes ([0-9]{1,2}-[0-9]{1,3}|\\*)/([0-9]{1,3}|\\*)"),
        total_bytes in prop_oneof![0..200_u64, any::<u64>()],
    ) {
        laws::ranges(value.as_slice(), total_bytes);
    }

    #[test]
    fn a_resolved_location_is_fit_for_a_request_line(
        value in soup(&["http://", "HTTPS://", "//", "/", "..", "Host", ":80", "[::1]", "?", "#", "@", " ", "\r\n", "é", "%", "\\"], 6)
    ) {
        laws::url_or_date(value.as_bytes());
    }

    #[test]
    fn a_date_is_read_back_in_any_letter_case(unix_s in 0..253_402_300_800_u64) {
        let mut line = Vec::new();
        date::write_field(&mut line, unix_s * 1000);
        line.make_ascii_uppercase();
        prop_assert_eq!(Fields::new(&line).get(Name::Date).and_then(date::parse), Some(unix_s));
    }

    #[test]
    fn any_text_stays_text_in_proxy_status(name in "(?s).{0,8}", details in "(?s).{0,20}") {
        let mut line = Vec::new();
        Identity::new(&name).write_proxy_status(&mut line, "dns_error", &details);
        let list: sfv::List = sfv::Parser::new(Fields::new(&line).get(Name::ProxyStatus).unwrap()).parse().unwrap();
        prop_assert_eq!((list.len(), Fields::new(&line).iter().count()), (1, 1));
    }
}

#[test]
fn all_three_date_formats_are_read_and_near_misses_are_not() {
    for text in
        ["Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"]
    {
        assert_eq!(date::parse(text.as_bytes()), Some(784_111_777), "{text}");
        assert_eq!(date::parse(text.replace("Sun", "mon").as_bytes()), Some(784_111_777), "{text}");
    }
    for text in [
        "",
        "0",
        "Sun, 06 Nov 1994 08:49:37 UTC",
        "Sun, 06 Nov 94 08:49:37 GMT",
        "Sun, 31 Nov 1994 08:49:37 GMT",
    ] {
        assert_eq!(date::parse(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn a_location_is_resolved_against_its_base() {
    for (reference, expected) in [
        ("c", Some("http://h:81/a/c")),
        ("../c?d#e", Some("http://h:81/c?d")),
        ("//Other:80", Some("http://other/")),
        ("HTTPS://H:443?sig='%2f'", Some("https://h/?sig='%2f'")),
        ("/with space", Some("http://h:81/with%20space")),
        ("ftp://h/", None),
        ("http://user@h/", None),
    ] {
        assert_eq!(url::resolve(b"http://h:81/a/b?q", reference.as_bytes()).as_deref(), expected);
    }
}

#[test]
fn a_head_with_only_line_feeds_is_accepted() {
    let request = Request::reparse(b"GET /a HTTP/1.1\nHost: H:81\nA: b\n\n").unwrap();
    assert_eq!(request.authority, Some(Authority { host: "H", port: Some(81) }));
    assert_eq!(request.fields.get("a"), Some(&b"b"[..]));
}

#[test]
fn chunk_lines_and_trailers_are_bounded() {
    let error = |text: String| laws::dechunk(text.as_bytes(), &[]).error;
    assert_eq!(error(format!("1;{}", "x".repeat(5000))), Some(BadBody::ChunkLineTooLong));
    assert_eq!(error("0".repeat(5000)), Some(BadBody::ChunkLineTooLong));
    assert_eq!(error(format!("0\r\n{}", "A: b\r\n".repeat(20_000))), Some(BadBody::TrailersTooLarge));
}
