//! `millpond simulate`: its sums, its outputs and its refusals.

use super::*;

/// In 300 bytes, LRU hits only the third request. An infinite cache also hits the last.
const SMALL: [Request; 5] = [(1, 100, 10), (2, 200, 20), (1, 100, 30), (3, 200, 40), (2, 200, 100)];

#[test]
fn the_ratios_and_the_ceiling_are_those_worked_by_hand() {
    let rows = TraceFile::of(&SMALL).simulate("--policy lru,infinite,belady --size 60% --cost latency");
    let measures =
        ["size_bytes", "requests", "hit_ratio", "byte_hit_ratio", "cost_reduction_ratio", "bytes_written"];
    let rounded = |row: &Value| measures.map(|name| (number(row, name) * 1e6).round() / 1e6);
    assert_eq!(rounded(&rows[0]), [300.0, 5.0, 0.2, 0.125, 0.15, 700.0]);
    assert_eq!(rounded(&rows[1]), [300.0, 5.0, 0.4, 0.375, 0.65, 500.0]);
    assert_eq!(rounded(&rows[2]), [300.0, 5.0, 0.4, 0.375, 0.65, 300.0]);
    assert_eq!(rows[0]["ceiling"]["byte_hit_ratio"], 0.375);
}

#[test]
fn belady_beats_every_policy_on_objects_of_one_size_whatever_the_threads() {
    let trace = TraceFile::of(&zipf(500).take(3000).map(|key| (key, 100, 5)).collect::<Vec<_>>());
    let flags = format!("--policy belady,{POLICIES} --size 5000");
    let rows = trace.simulate(&format!("{flags} --threads 4"));
    assert!(rows[1..].iter().map(|row| row["policy"].as_str().unwrap()).eq(POLICIES.split(',')));
    assert!(
        rows[1..].iter().all(|row| (0.1..number(&rows[0], "hit_ratio")).contains(&number(row, "hit_ratio")))
    );
    assert_eq!(rows, trace.simulate(&format!("{flags} --threads 1")));
}

#[test]
fn with_chunks_a_part_of_an_object_can_be_a_hit() {
    let trace = TraceFile::of(&[(1, 4 << 20, 5), (2, 1 << 20, 5), (1, 4 << 20, 5)]);
    let whole = &trace.simulate("--policy belady --size 3MiB")[0];
    let chunked = &trace.simulate("--policy belady --size 3MiB --chunk 1MiB")[0];
    assert_eq!([number(whole, "byte_hit_ratio"), number(chunked, "byte_hit_ratio")], [0.0, 3.0 / 9.0]);
    assert_eq!(chunked["hit_ratio"], 0.0);
    assert_eq!(trace.simulate("--policy lru --size 5MiB --chunk 1MiB")[0]["hit_ratio"], 1.0 / 3.0);
}

#[test]
fn table_csv_and_charts_show_the_same_run() {
    let trace = TraceFile::of(&SMALL);
    let shown = |flags| String::from_utf8(trace.run("simulate", flags).stdout).unwrap();
    let table = shown("--policy lru --size 300 --cost bytes");
    assert!(
        table
            .lines()
            .nth(1)
            .unwrap()
            .split_whitespace()
            .eq("lru off bytes 300 B 20.00% 12.50% 12.50% 700 B".split(' '))
    );
    let csv = shown("--policy lru --size 300 --cost bytes --format csv");
    assert!(csv.starts_with(
        "policy,filter,cost,size_bytes,requests,hit_ratio,byte_hit_ratio,cost_reduction_ratio,"
    ));
    assert!(csv.contains("\nlru,off,bytes,300,5,0.200000,0.125000,0.125000,700,"), "{csv}");
    for (flags, words) in [
        ("--policy sieve --format svg", "sieve"),
        ("--size 1 --format svg", "auto"),
        ("--filter-curve", "100% cached"),
    ] {
        let svg = shown(flags);
        assert!(
            roxmltree::Document::parse(&svg).is_ok() && svg.contains(words) && !svg.contains("NaN"),
            "{svg}"
        );
    }
}

#[test]
fn what_the_trace_cannot_answer_is_refused() {
    let trace = TraceFile::holding("key,size,latency_ms\na,10,\na,10,\n");
    for (flags, cause) in [
        ("--cost latency", "--cost latency needs latencies"),
        ("--filter weighted", "--filter weighted needs latencies"),
        ("--write-budget 1GB", "needs times"),
        ("--policy lur", "lru"),
        ("--size 10GX", "\"20MiB\" or \"1%\""),
        ("--size 0%", "above zero"),
    ] {
        let refusal = trace.refusal("simulate", flags);
        assert!(refusal.contains(cause), "{refusal}");
    }
}
