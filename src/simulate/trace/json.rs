//! millpond's JSON log: one object a line.

use std::borrow::Cow;

use serde::Deserialize;

use super::{Record, Skip, fields};

#[derive(Deserialize)]
struct Line<'line> {
    time: f64,
    elapsed_us: f64,
    #[serde(borrow)]
    method: Cow<'line, str>,
    #[serde(borrow)]
    url: Cow<'line, str>,
    status: u16,
    result: &'line str,
    aborted: bool,
    body_bytes: u64,
    range: Option<String>,
}

pub(super) fn parse(line: &str) -> Result<Record<'_>, Skip> {
    let line: Line<'_> = serde_json::from_str(line).map_err(|_| Skip::Malformed)?;
    let range = line.range.filter(|_| line.status == 206).unwrap_or_default();
    fields::check_exchange(&line.method, line.status, &line.url, &range)?;
    match line.result {
        _ if line.aborted => Err(Skip::Aborted),
        "pass" | "local" => Err(Skip::Uncacheable),
        result => Ok(Record {
            url: line.url,
            range: range.into(),
            size_bytes: fields::size(Some(line.body_bytes))?,
            time_ms: Some(fields::seconds_as_ms(line.time)),
            latency_us: Some(fields::latency_us(line.elapsed_us, 1.0)),
            was_hit: result != "miss",
            ..Record::default()
        }),
    }
}
