//! The same requests give the same result in every format, however the file was saved.

use std::io::Write;

use super::*;

const FLAGS: &str = "--policy lru,cera --size 10%";

fn requests() -> Vec<Request> {
    zipf_requests(400, 150)
}

fn lines(line: impl Fn(usize, Request) -> String) -> String {
    requests().into_iter().enumerate().map(|(second, request)| line(second, request) + "\n").collect()
}

fn assert_same_as_clean(flags: &str, files: impl IntoIterator<Item = Vec<u8>>) {
    let clean = TraceFile::of(&requests()).simulate(flags);
    for bytes in files {
        let start = String::from_utf8_lossy(&bytes[..200]).into_owned();
        assert_eq!(TraceFile::holding(bytes).simulate(flags), clean, "{start}");
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn squid_line(tag: &str, elapsed_ms: u64, size_bytes: u64, url: &str) -> String {
    format!(
        "1766210000.123 {elapsed_ms:6} 192.0.2.1 {tag} {size_bytes} GET {url} - HIER_DIRECT/192.0.2.9 text/html\n"
    )
}

#[test]
fn every_log_format_is_told_by_itself() {
    let common = |second: usize, (key, size, _): Request| {
        format!(
            r#"[20/Dec/2026:06:{:02}:{:02} +0000] "GET /o/{key} HTTP/1.1" 200 {size}"#,
            second / 60,
            second % 60
        )
    };
    let with_latency = [
        lines(|_, (key, size, latency)| {
            squid_line("TCP_MISS/200", latency, size, &format!("http://h/{key}"))
        }),
        lines(|second, request| {
            format!(
                r#"192.0.2.1 - - {} "-" "agent 1.0 \"x\"" {:.3}"#,
                common(second, request),
                request.2 as f64 / 1e3
            )
        }),
        lines(|second, (key, size, latency)| {
            serde_json::json!({
                "time": second, "elapsed_us": latency * 1000, "method": "GET", "url": format!("http://h/\"{key}"),
                "status": 200, "result": "miss", "aborted": false, "body_bytes": size, "range": null,
            })
            .to_string()
        }),
    ];
    assert_same_as_clean(&format!("{FLAGS} --cost latency"), with_latency.map(Vec::from));
    let without = [
        lines(|second, request| format!("client.example - frank {}", common(second, request))),
        lines(|second, request| {
            format!(
                r#"[steam] 192.0.2.1 / - - - {} "-" "Valve" "MISS" "cdn{second}.example" "-""#,
                common(second, request)
            )
        }),
    ];
    assert_same_as_clean(FLAGS, without.map(Vec::from));
}

#[test]
fn compression_encoding_and_line_endings_change_nothing() {
    let text = csv(&requests());
    let (first, second) = text.as_bytes().split_at(text.len() / 2);
    let wide = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    let files = [
        [gzip(first), gzip(second)].concat(),
        zstd::encode_all(text.as_bytes(), 1).unwrap(),
        format!("\u{feff}{text}").into(),
        wide(u16::to_le_bytes),
        gzip(&wide(u16::to_be_bytes)),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.trim_end().into(),
    ];
    assert_same_as_clean(&format!("{FLAGS} --cost latency"), files);
}

#[test]
fn spreadsheets_may_rearrange_a_table() {
    let rows =
        lines(|second, (key, size, latency)| format!("{latency},0;\"a;b\";{size};{key};{second}\n;;;;"));
    let files = [
        format!("Requests, December;;;;\n\nLatency (ms);Note;SIZE;Key;Time\n{rows}"),
        format!("sep=\t\n{}", csv(&requests()).replace(',', "\t")),
        csv(&requests()).replace(',', " , "),
        csv(&requests()).lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect(),
    ];
    assert_same_as_clean(&format!("{FLAGS} --cost latency"), files.map(Vec::from));
}

#[test]
fn skipped_lines_are_counted_and_explained() {
    let good = squid_line("TCP_MISS/200", 50, 1000, "http://h/a");
    let log = [
        good.clone(),
        good.replace("GET", "POST"),
        good.replace("/200", "/404"),
        good.replace("/200", "/304"),
        good.replace("MISS", "MISS_ABORTED"),
        "cut sho\n".into(),
        "x".repeat(300_000) + "\n",
        good,
    ];
    let output =
        TraceFile::holding(log.concat().replace('\n', "\r\n")).run("simulate", "--size 1MiB --format json");
    assert_eq!(json(&output)[0]["requests"], 2);
    let notes = String::from_utf8(output.stderr).unwrap();
    for (count, reason, line) in [
        (1, "not a GET", 2),
        (2, "the status", 3),
        (1, "the transfer was cut", 5),
        (1, "not in the format", 6),
        (1, "longer than", 7),
    ] {
        let explains =
            |note: &str| note.contains(&format!("{count}  {reason}")) && note.ends_with(&format!(":{line})"));
        assert!(notes.lines().any(explains), "{reason}: {notes}");
    }
    assert!(notes.contains("skipped 6 lines"), "{notes}");
}

#[test]
fn a_hit_in_a_squid_log_is_the_same_object_and_costs_what_its_miss_did() {
    let log = [
        squid_line("TCP_MISS/200", 900, 5300, "http://h/a"),
        squid_line("TCP_MEM_HIT/200", 0, 5312, "http://h/a"),
        squid_line("TCP_MISS/200", 1200, 9000, "http://h/a"),
    ];
    let rows = TraceFile::holding(log.concat()).simulate("--policy lru --size 1MiB --cost latency");
    assert_eq!(number(&rows[0], "hit_ratio"), 1.0 / 3.0);
    assert!((number(&rows[0], "cost_reduction_ratio") - 0.3).abs() < 1e-9);
}

#[test]
fn ranges_in_a_lancache_log_are_objects_and_signed_queries_are_not() {
    let line = |query: u32, range: &str| {
        format!(
            "[wsus] 192.0.2.1 / - - - [20/Dec/2026:06:00:00 +0000] \"GET /u.cab?P1={query} HTTP/1.1\" 206 100 \"-\" \
             \"agent\" \"MISS\" \"dl.example\" \"bytes={range}\"\n"
        )
    };
    let log = [line(1, "0-99"), line(1, "100-199"), line(2, "0-99"), line(2, "200-299")].concat();
    assert_eq!(TraceFile::holding(log).simulate("--policy infinite")[0]["hit_ratio"], 0.25);
}

#[test]
fn a_file_that_is_no_trace_is_refused_with_the_cause() {
    let packed = gzip(csv(&requests()).as_bytes());
    let cases: [(&[u8], &str); 6] = [
        (b"", "no request"),
        (b"time,key,size\n", "no request"),
        (b"time,key,weight\n1,a,2\n", "trace:1: the header has no size column"),
        (b"\x7fELF\x02\x01\x01\0\0\0", "no known format"),
        (b"PK\x03\x04rest", "a zip archive"),
        (&packed[..packed.len() / 2], "cut short"),
    ];
    for (bytes, cause) in cases {
        let refusal = TraceFile::holding(bytes).refusal("simulate", "");
        assert!(refusal.contains(cause), "{refusal}");
    }
}
