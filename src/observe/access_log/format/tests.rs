use proptest::prelude::*;

use super::*;
use crate::observe::Service;

fn entry() -> Entry<'static> {
    Entry {
        finished_unix_ms: 1_791_640_536_007,
        elapsed: Duration::from_micros(12_345),
        client: [192, 0, 2, 77].into(),
        method: b"GET",
        url: b"http://cdn.example:8080/a/b?token=secret",
        minor_version: 1,
        request_fields:
            b"User-Agent: curl/8 (x)\r\nRANGE: bytes=0-9\r\nReferer: http://me:pw@r.example/p?q=1\r\n\
                          X-Forwarded-For: 10.0.0.1, 10.0.0.2\r\n",
        response_fields: b"ETag: \"1\"\r\nContent-Type: text/html; charset=utf-8\r\n",
        status: 206,
        outcome: Outcome::Miss,
        tag: Tag::Miss,
        aborted: false,
        head_bytes: 200,
        body_bytes: 10,
        service: Service::named("steam"),
        peer: Peer::Origin([198, 51, 100, 1].into()),
    }
}

fn line_with(settings: &LogSettings, entry: &Entry<'_>) -> String {
    String::from_utf8(Formatter::new(settings).line(entry).to_vec()).unwrap()
}

fn line(format: LogFormat, entry: &Entry<'_>) -> String {
    line_with(&LogSettings { format, ..LogSettings::default() }, entry)
}

#[test]
fn the_squid_line_has_squids_ten_fields() {
    assert_eq!(
        line(LogFormat::Squid, &entry()),
        "1791640536.007     12 192.0.2.77 TCP_MISS/206 210 GET http://cdn.example:8080/a/b? - \
         HIER_DIRECT/198.51.100.1 text/html\n"
    );
}

#[test]
fn a_request_that_was_never_parsed_or_answered_still_fills_every_field() {
    let blank = Entry { method: b"", url: b"", response_fields: b"", status: 0, aborted: true, ..entry() };
    let found = line(LogFormat::Squid, &Entry { tag: Tag::None, peer: Peer::None, ..blank });
    assert!(found.ends_with(" NONE_ABORTED/000 210 NONE error:invalid-request - HIER_NONE/- -\n"), "{found}");
}

#[test]
fn the_combined_line_leaves_out_passwords_and_queries() {
    assert_eq!(
        line(LogFormat::Combined, &entry()),
        "192.0.2.77 - - [10/Oct/2026:13:55:36 +0000] \"GET http://cdn.example:8080/a/b? HTTP/1.1\" 206 10 \
         \"http://r.example/p?\" \"curl/8 (x)\"\n"
    );
}

#[test]
fn the_lancache_line_has_the_service_the_path_and_the_host() {
    assert_eq!(
        line(LogFormat::Lancache, &entry()),
        "[steam] 192.0.2.77 / 10.0.0.1,10.0.0.2 - - [10/Oct/2026:13:55:36 +0000] \"GET /a/b? HTTP/1.1\" 206 10 \
         \"http://r.example/p?\" \"curl/8 (x)\" \"MISS\" \"cdn.example\" \"bytes=0-9\"\n"
    );
}

#[test]
fn queries_are_logged_when_asked_for() {
    let found = line_with(&LogSettings { queries: true, ..LogSettings::default() }, &entry());
    assert!(found.contains("/a/b?token=secret "), "{found}");
}

#[test]
fn anonymising_keeps_only_the_network_and_no_forwarded_address() {
    let settings = LogSettings { format: LogFormat::Lancache, anonymise: true, ..LogSettings::default() };
    for (client, logged) in
        [("192.0.2.77", "192.0.2.0"), ("::ffff:192.0.2.77", "192.0.2.0"), ("2001:db8:1:2::3", "2001:db8:1::")]
    {
        let found = line_with(&settings, &Entry { client: client.parse().unwrap(), ..entry() });
        assert!(found.starts_with(&format!("[steam] {logged} / - - - [")), "{found}");
    }
}

#[test]
fn the_longest_line_fits_the_buffer() {
    let long = vec![0xff; 70_000];
    let fields: Vec<u8> = ["user-agent:", "range:", "referer:", "content-type:", "x-forwarded-for:"]
        .iter()
        .flat_map(|name| [name.as_bytes(), &long, b"\r\n"].concat())
        .collect();
    let huge =
        Entry { method: &long, url: &long, request_fields: &fields, response_fields: &fields, ..entry() };
    for format in <LogFormat as clap::ValueEnum>::value_variants() {
        assert!(line(*format, &huge).len() <= LINE_LIMIT_BYTES, "{format:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn no_text_can_end_its_field_or_its_line(text in "(http://)?[\\x00-\\x7fé\" ?@/]{1,40}") {
        let fields = format!("User-Agent: {text}\r\nContent-Type: {text}\r\nX-Forwarded-For: {text}\r\n");
        let (text, fields) = (text.as_bytes(), fields.as_bytes());
        let odd = Entry {
            method: text, url: text, request_fields: fields, response_fields: fields, service: Service::OTHER,
            ..entry()
        };
        for format in <LogFormat as clap::ValueEnum>::value_variants() {
            let found = line(*format, &odd);
            prop_assert!(found.strip_suffix('\n').unwrap().bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        }
        prop_assert_eq!(line(LogFormat::Squid, &odd).split_whitespace().count(), 10);
        prop_assert_eq!(line(LogFormat::Combined, &odd).matches('"').count(), 6);
        prop_assert_eq!(line(LogFormat::Lancache, &odd).matches('"').count(), 12);
        let json: serde_json::Value = serde_json::from_str(&line(LogFormat::Json, &odd)).unwrap();
        prop_assert_eq!(json["method"].as_str().unwrap(), text.iter().map(|&byte| char::from(byte)).collect::<String>());
    }
}
