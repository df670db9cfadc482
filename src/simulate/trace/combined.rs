//! The common and combined logs of Apache and nginx, and LanCache's, which extends them:
//!
//! ```text
//! client - user [time] "request" status bytes "referer" "agent" [seconds]
//! [service] client / xff - user [time] "request" status bytes "referer" "agent" "HIT" "host" "range"
//! ```

use super::{Record, Skip, fields};

pub(super) fn parse(line: &str) -> Result<Record<'_>, Skip> {
    let (before, rest) = line.split_once("] \"").ok_or(Skip::Malformed)?;
    let (before, time) = before.rsplit_once('[').ok_or(Skip::Malformed)?;
    let time_ms = Some(fields::date_ms(time).ok_or(Skip::Malformed)?);
    let (request, rest) = split_quoted(rest).ok_or(Skip::Malformed)?;
    let (method, target) = request.split_once(' ').unwrap_or((request, ""));
    let target = target.rsplit_once(" HTTP/").map_or(target, |(target, _version)| target);
    let mut words = rest.split_ascii_whitespace();
    let (status, bytes) = words.next().zip(words.next()).ok_or(Skip::Malformed)?;
    let status = fields::status(status)?;

    let lancache =
        before.strip_prefix('[').filter(|_| before.contains(" / ")).and_then(|rest| rest.split_once(']'));
    let record = match lancache {
        Some((service, _)) => {
            let range = rest.strip_suffix('"').and_then(|rest| rest.rsplit_once('"')).map(|(_, range)| range);
            let range = range.filter(|range| status == 206 && range.starts_with("bytes=")).unwrap_or("");
            // LanCache keys on the service and the path, since its clients sign their queries.
            let path = target.split_once('?').map_or(target, |(path, _query)| path);
            Record { service, url: path.into(), range: range.into(), ..Record::default() }
        }
        None => Record {
            service: virtual_host(before),
            url: target.into(),
            latency_us: request_time(rest),
            ..Record::default()
        },
    };
    fields::check_exchange(method, status, &record.url, &record.range)?;
    let size_bytes = if bytes == "-" { 0 } else { fields::size(bytes.parse().ok())? };
    Ok(Record { size_bytes, time_ms, ..record })
}

/// Splits at the closing quote. Apache writes a quote inside as `\"`.
fn split_quoted(text: &str) -> Option<(&str, &str)> {
    let escaped = |at: usize| text[..at].bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1;
    let (end, _) = text.match_indices("\" ").find(|&(at, _)| !escaped(at))?;
    Some((&text[..end], &text[end + 2..]))
}

/// Apache's `vhost_combined` puts `host:port` before the client, and so has an address in second place.
fn virtual_host(before_time: &str) -> &str {
    let mut words = before_time.split_ascii_whitespace();
    match (words.next(), words.next()) {
        (Some(host), Some(client)) if client.parse::<std::net::IpAddr>().is_ok() => host,
        _ => "",
    }
}

/// nginx's `$request_time` after the usual fields: as `rt=0.123`, or the first bare number with a point.
fn request_time(rest: &str) -> Option<u32> {
    let unquoted = rest.split('"').step_by(2).flat_map(str::split_ascii_whitespace).skip(2);
    let mut seconds = unquoted.map(|word| word.trim_start_matches("rt=").trim_start_matches("request_time="));
    seconds
        .find_map(|word| fields::amount(word).filter(|_| word.contains('.')))
        .map(|seconds| fields::latency_us(seconds, 1e6))
}
