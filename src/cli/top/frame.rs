//! Lays out one screen of `millpond top`, 80 columns wide.

use super::sample::Sample;
use crate::cli::admin_client::{Node, printable};

const NAME_COLUMNS: usize = 20;
const FIGURE_COLUMNS: usize = 15;
const SERVICES_SHOWN: usize = 8;

pub(super) fn lines(node: &Node, total: &Sample, earlier: &Sample) -> Vec<String> {
    let rate = total.rates_since(earlier);
    let mut lines = summary(node, total, &rate);
    for table in [results, phases, services, disks, shards] {
        let rows = table(total, &rate);
        // A heading with nothing under it would only take up the screen.
        if rows.len() > 1 {
            lines.push(String::new());
            lines.extend(rows);
        }
    }
    lines
}

fn summary(node: &Node, total: &Sample, rate: &Sample) -> Vec<String> {
    let version = printable(total.labels("build_info").next().unwrap_or_default().1);
    let (uptime, ram) = (duration(total.sum("uptime_seconds")), bytes(total.sum("resident_bytes")));
    let cpu = percent(rate.sum("cpu_seconds_total"), 1.0);
    let [served, fetched, saved] = ["served_bytes_total", "origin_bytes_total", "saved_bytes_total"];
    let saved_share = |sample: &Sample| percent(sample.sum(saved), sample.sum(served));
    let [objects, connections] = ["objects", "connections"].map(|name| count(total.sum(name)));
    let [to_clients, from_origins, saved_now] = [served, fetched, saved].map(|name| bits(rate.sum(name)));
    vec![
        format!("millpond {version} at {node}   up {uptime}   CPU {cpu}   RAM {ram}"),
        format!(
            "to clients {to_clients}   from origins {from_origins}   saved {saved_now} ({})",
            saved_share(rate)
        ),
        format!(
            "saved since start {} ({})   {objects} objects   {connections} connections",
            bytes(total.sum(saved)),
            saved_share(total)
        ),
    ]
}

fn results(total: &Sample, rate: &Sample) -> Vec<String> {
    let seen = total.labels("requests_total").filter(|&result| total.of("requests_total", result) > 0.0);
    let rows = seen.map(|result| {
        let requests = rate.of("requests_total", result);
        let (share, sent) =
            (percent(requests, rate.sum("requests_total")), rate.of("served_bytes_total", result));
        (result.1, [count(requests), share, bits(sent), count(total.of("requests_total", result))])
    });
    table(("RESULT", ["REQUESTS/S", "SHARE", "TO CLIENTS", "SINCE START"]), rows)
}

fn phases(total: &Sample, rate: &Sample) -> Vec<String> {
    let seen =
        total.labels("phase_seconds_count").filter(|&phase| total.of("phase_seconds_count", phase) > 0.0);
    let rows = seen.map(|phase| {
        let [median, p90, p99] =
            [0.5, 0.9, 0.99].map(|share| duration(rate.quantile("phase_seconds", phase, share)));
        (phase.1, [count(rate.of("phase_seconds_count", phase)), median, p90, p99])
    });
    table(("PHASE", ["A SECOND", "MEDIAN", "90%", "99%"]), rows)
}

fn services(total: &Sample, rate: &Sample) -> Vec<String> {
    let [served, fetched, saved] =
        ["service_served_bytes_total", "service_origin_bytes_total", "service_saved_bytes_total"];
    let mut busiest: Vec<_> =
        total.labels(served).filter(|&service| total.of(served, service) > 0.0).collect();
    busiest.sort_by_cached_key(|&service| {
        std::cmp::Reverse((rate.of(served, service) as u64, total.of(served, service) as u64))
    });
    let rows = busiest.into_iter().take(SERVICES_SHOWN).map(|service| {
        let [to_clients, from_origins] = [served, fetched].map(|name| bits(rate.of(name, service)));
        let saved_bytes = total.of(saved, service);
        (
            service.1,
            [to_clients, from_origins, bytes(saved_bytes), percent(saved_bytes, total.of(served, service))],
        )
    });
    table(("SERVICE", ["TO CLIENTS", "FROM ORIGINS", "SAVED IN ALL", "SHARE SAVED"]), rows)
}

fn disks(total: &Sample, rate: &Sample) -> Vec<String> {
    let rows = total.labels("device_up").map(|device| {
        let used = percent(total.of("device_used_bytes", device), total.of("device_capacity_bytes", device));
        let used = if total.of("device_up", device) > 0.0 { used } else { "DOWN".into() };
        let [read, written] = ["device_read_bytes_total", "device_written_bytes_total"]
            .map(|name| bytes(rate.of(name, device)));
        (device.1, [used, read, written, count(total.of("device_errors_total", device))])
    });
    table(("DISK", ["USED", "READ/S", "WRITTEN/S", "ERRORS"]), rows)
}

fn shards(total: &Sample, rate: &Sample) -> Vec<String> {
    let rows = total.labels("connections").map(|shard| {
        let requests = rate.of("shard_requests_total", shard);
        let share = percent(requests, rate.sum("shard_requests_total"));
        let accepted = count(rate.of("connections_accepted_total", shard));
        (shard.1, [count(requests), share, count(total.of("connections", shard)), accepted])
    });
    table(("SHARD", ["REQUESTS/S", "SHARE", "CONNECTIONS", "ACCEPTED/S"]), rows)
}

fn table<'a>(
    heading: (&'a str, [&str; 4]),
    rows: impl Iterator<Item = (&'a str, [String; 4])>,
) -> Vec<String> {
    let all = std::iter::once((heading.0, heading.1.map(String::from))).chain(rows);
    all.map(|(name, figures)| {
        // The end of a path says more than its start.
        let hidden = name.chars().count().saturating_sub(NAME_COLUMNS);
        let name = if hidden == 0 {
            name.into()
        } else {
            format!("…{}", String::from_iter(name.chars().skip(hidden + 1)))
        };
        let figures = figures.map(|figure| format!("{figure:>FIGURE_COLUMNS$}"));
        format!("{:<NAME_COLUMNS$}{}", printable(&name), figures.concat())
    })
    .collect()
}

/// Writes `value` to three digits in the largest unit that it fills.
fn scaled(value: f64, units: &[(f64, &str)]) -> String {
    if !value.is_finite() {
        return "-".into();
    }
    let (size, unit) = units.iter().rfind(|(size, _)| value >= size * 0.9995).unwrap_or(&units[0]);
    let figure = value.abs() / size;
    let decimals =
        if figure.fract() == 0.0 { 0 } else { usize::from(figure < 9.995) + usize::from(figure < 99.95) };
    format!("{figure:.decimals$}{unit}")
}

fn count(value: f64) -> String {
    scaled(value, &[(1.0, ""), (1e3, " k"), (1e6, " M"), (1e9, " G")])
}

fn bytes(value: f64) -> String {
    scaled(value, &[(1.0, " B"), (1e3, " kB"), (1e6, " MB"), (1e9, " GB"), (1e12, " TB"), (1e15, " PB")])
}

fn bits(bytes_a_second: f64) -> String {
    scaled(8.0 * bytes_a_second, &[(1.0, " bit/s"), (1e3, " kbit/s"), (1e6, " Mbit/s"), (1e9, " Gbit/s")])
}

fn duration(seconds: f64) -> String {
    scaled(
        seconds,
        &[(1e-6, " µs"), (1e-3, " ms"), (1.0, " s"), (60.0, " min"), (3600.0, " h"), (86400.0, " days")],
    )
}

fn percent(part: f64, whole: f64) -> String {
    let share = part.abs() / whole;
    if share.is_finite() { format!("{:.1}%", 100.0 * share) } else { "-".into() }
}
