//! `millpond simulate --polling`.

use serde_json::Value;

use crate::support::*;

fn simulate(trace: &str, flags: &[&str]) -> (bool, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    let output = millpond().arg("simulate").arg(file.path()).args(flags).output().unwrap();
    let succeeded = output.status.success();
    (succeeded, String::from_utf8(if succeeded { output.stdout } else { output.stderr }).unwrap())
}

/// Client, all, selective and adaptive.
fn rows(trace: &str, flags: &[&str]) -> Vec<Value> {
    serde_json::from_str(&simulate(trace, &[flags, &["--format", "json"]].concat()).1).unwrap()
}

fn counts(row: &Value) -> [u64; 4] {
    ["hits", "verifies", "misses", "polls"].map(|name| row[name].as_u64().unwrap())
}

/// Times in seconds from a start; a period of 1000 s means a poll every 887.5 s.
fn trace(requests: &[(u64, &str, u64)]) -> String {
    let line = |(time, key, modified): &(u64, &str, u64)| {
        format!("{},{key},100,{}\n", 1_000_000_000 + time, 1_000_000_000 + modified)
    };
    format!("time,key,size,modified\n{}", requests.iter().map(line).collect::<String>())
}

#[test]
fn a_worked_example_gives_the_papers_measures() {
    // `a` changes at 2500. `b` is asked for once and never changes.
    let trace = trace(&[
        (0, "a", 0),
        (0, "b", 0),
        (500, "a", 0),
        (2000, "a", 0),
        (2600, "a", 2500),
        (4000, "a", 2500),
    ]);
    let rows = rows(&trace, &["--polling", "1000s"]);
    // The request at 2600 is a stale hit for all: it comes before the lifetime ends, and before the third poll.
    assert_eq!(
        [counts(&rows[0]), counts(&rows[1]), counts(&rows[2])],
        [[2, 1, 3, 0], [3, 0, 3, 7], [3, 0, 3, 3]]
    );
    let measure = |row: usize, name: &str| rows[row][name].as_f64().unwrap() * 6.0;
    for (row, name, expected) in [
        (0, "stale_rate", 1.0),
        (1, "stale_rate", 1.0),
        (0, "response_time", 2.0 * 0.179 + 0.425 + 3.0),
        (1, "response_time", 3.0 * 0.179 + 3.0),
        (0, "bottleneck_traffic", 3.03),
        (1, "beyond_traffic", 3.0 + 7.0 * 0.03),
    ] {
        assert!((measure(row, name) - expected).abs() < 1e-9, "{name} of row {row}");
    }
    assert_eq!((&rows[1]["origin_requests"], &rows[1]["modification_times"]), (&10.into(), &"trace".into()));
}

#[test]
fn adaptive_polling_gives_up_on_an_idle_object_and_an_evicted_one_is_not_polled() {
    let trace = trace(&[(0, "a", 0), (1, "a", 0), (2, "b", 0), (1_000_000, "c", 0)]);
    let polls = |flags: &[&str]| rows(&trace, flags).iter().map(|row| counts(row)[3]).collect::<Vec<_>>();
    let infinite = polls(&["--polling", "1000s"]);
    assert!(infinite[2] == 1126 && infinite[3] < 20, "{infinite:?}");
    assert_eq!(polls(&["--polling", "1000s", "--size", "150", "--policy", "lru"])[2], 0);
}

#[test]
fn generated_changes_are_named_in_every_format_and_follow_their_interval() {
    let trace = format!(
        "time,key,size\n{}",
        (0..5000).map(|time| format!("{},{},100\n", time * 60, time % 50)).collect::<String>()
    );
    for format in ["table", "json", "csv"] {
        assert!(simulate(&trace, &["--format", format, "--polling"]).1.contains("generated"), "{format}");
    }
    let stale_rate = |interval| {
        rows(&trace, &["--polling", "12h", "--change-interval", interval])[0]["stale_rate"].as_f64().unwrap()
    };
    assert!(stale_rate("1d") > 5.0 * stale_rate("100d"));
    assert_eq!(stale_rate("1d"), stale_rate("1d"));
}

#[test]
fn a_trace_without_times_is_refused() {
    assert!(
        matches!(simulate("key,size\na,1\n", &["--polling", "1h"]), (false, said) if said.contains("needs times"))
    );
}
