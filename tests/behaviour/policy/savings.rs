//! What `auto` and the adaptive filter save on generated workloads.

use super::*;

const REQUESTS: usize = 40_000;

fn saved(row: &Value) -> f64 {
    number(row, "cost_reduction_ratio")
}

fn assert_auto_leads(requests: &[Request], flags: &str) {
    let trace = TraceFile::of(requests);
    let auto = &trace.simulate(&format!("{flags} --policy auto --filter adaptive"))[0];
    for rival in trace.simulate(&format!("{flags} --policy lru,cera,gdsf,s3-fifo,sieve")) {
        assert!(saved(auto) > saved(&rival), "{auto} against {rival}");
    }
}

#[test]
fn auto_leads_on_steady_popularity_at_every_cost() {
    for cost in ["bytes", "hits", "latency"] {
        assert_auto_leads(&zipf_requests(REQUESTS, 10_000), &format!("--size 3% --cost {cost}"));
    }
}

#[test]
fn auto_leads_through_scans() {
    let key =
        |(number, popular): (u64, u64)| if number / 4000 % 3 == 2 { 1_000_000 + number } else { popular };
    let requests: Vec<_> = (0..).zip(zipf(5000)).map(key).map(request).take(REQUESTS).collect();
    assert_auto_leads(&requests, "--size 2% --cost hits");
}

#[test]
fn auto_leads_when_popularity_shifts() {
    let key = |(number, popular): (u64, u64)| (popular + number / 10_000 * 1200) % 5000;
    let requests: Vec<_> = (0..).zip(zipf(5000)).map(key).map(request).take(REQUESTS).collect();
    assert_auto_leads(&requests, "--size 5% --cost hits");
}

#[test]
fn auto_keeps_part_of_a_download_that_is_larger_than_the_cache() {
    let trace = TraceFile::of(&[(1, 1000 << 20, 90_000); 20]);
    let rows = trace.simulate("--policy lru,auto --size 50% --chunk 1MiB --cost bytes");
    assert_eq!(saved(&rows[0]), 0.0);
    assert!(saved(&rows[1]) > 0.3, "{}", rows[1]);
}

#[test]
fn the_adaptive_filter_halves_lrus_writes_and_saves_more_latency() {
    let rows = TraceFile::of(&zipf_requests(REQUESTS, 10_000))
        .simulate("--policy lru --size 3% --cost latency --filter off,adaptive");
    assert!(number(&rows[1], "bytes_written") < number(&rows[0], "bytes_written") / 2.0, "{rows:?}");
    assert!(saved(&rows[1]) > saved(&rows[0]), "{rows:?}");
}

#[test]
fn the_adaptive_filter_admits_first_requests_where_they_pay() {
    let twice = |number: u64| [number + 20, number].map(request);
    let requests: Vec<_> = (0..10_000).flat_map(twice).collect();
    let rows = TraceFile::of(&requests).simulate("--policy lru --size 1% --cost bytes --filter off,adaptive");
    assert!(saved(&rows[0]) > 0.49 && saved(&rows[1]) > saved(&rows[0]) - 0.005, "{rows:?}");
}

#[test]
fn the_adaptive_filter_spends_a_write_budget_better_than_no_filter() {
    // Four days of requests.
    let mut text = String::from("time,key,size\n");
    for (number, (key, size_bytes, _)) in zipf_requests(REQUESTS, 10_000).into_iter().enumerate() {
        writeln!(text, "{},{key},{size_bytes}", number * 4 * 86_400 / REQUESTS).unwrap();
    }
    let rows = TraceFile::holding(text)
        .simulate("--policy lru --size 5% --cost bytes --filter off,adaptive --write-budget 10MB");
    assert!(rows.iter().all(|row| number(row, "bytes_written") <= 40.5e6), "{rows:?}");
    assert!(saved(&rows[1]) > saved(&rows[0]) + 0.02, "{rows:?}");
}

#[test]
fn the_weighted_filter_admits_from_a_rating_of_zero() {
    let trace = TraceFile::of(&[(1, 1000, 10), (2, 1001, 10), (1, 1000, 10), (2, 1001, 10)]);
    let row = &trace.simulate("--policy lru --size 1MiB --filter weighted")[0];
    assert_eq!([number(row, "hit_ratio"), number(row, "bytes_written")], [0.25, 1000.0]);
}
