//! The values that several formats share.

use std::time::UNIX_EPOCH;

use super::Skip;
use crate::http;

const MAX_OBJECT_BYTES: u64 = 1 << 50;
const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// Passes only a GET that was answered with a whole object or a known part of one.
pub(super) fn check_exchange(method: &str, status: u16, url: &str, range: &str) -> Result<(), Skip> {
    match status {
        _ if !method.eq_ignore_ascii_case("GET") => Err(Skip::Method),
        206 if range.is_empty() => Err(Skip::UnknownRange),
        200 | 203 | 206 if url.ends_with('?') => Err(Skip::UnknownQuery),
        200 | 203 | 206 => Ok(()),
        _ => Err(Skip::Status),
    }
}

pub(super) fn status(text: &str) -> Result<u16, Skip> {
    text.parse().map_err(|_| Skip::Malformed)
}

pub(super) fn size(bytes: Option<u64>) -> Result<u64, Skip> {
    bytes.filter(|&bytes| bytes <= MAX_OBJECT_BYTES).ok_or(Skip::Size)
}

/// A finite number from 0 up.
pub(super) fn amount(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
}

/// Latencies above 71 minutes count as that.
pub(super) fn latency_us(amount: f64, unit_us: f64) -> u32 {
    (amount * unit_us).round() as u32
}

pub(super) fn seconds_as_ms(seconds: f64) -> u64 {
    (seconds * 1000.0).round() as u64
}

/// A date of ISO 8601, of a web server's log or of HTTP, in Unix milliseconds. With no zone it is UTC.
pub(super) fn date_ms(text: &str) -> Option<u64> {
    log_date_ms(text)
        .or_else(|| iso_date_ms(text))
        .or_else(|| Some(http::date::parse(text.as_bytes())? * 1000))
}

/// `10/Oct/2026:13:55:36 -0700`
fn log_date_ms(text: &str) -> Option<u64> {
    let (day, rest) = text.split_once('/')?;
    let (month, rest) = rest.split_once('/')?;
    let (year, time) = rest.split_once(':')?;
    let month = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(month))? + 1;
    iso_date_ms(&format!("{year}-{month:02}-{day:0>2} {time}"))
}

fn iso_date_ms(text: &str) -> Option<u64> {
    const DATE_BYTES: usize = "2026-10-10".len();
    let zone_at = text.get(DATE_BYTES..)?.find(['+', '-']).map_or(text.len(), |at| DATE_BYTES + at);
    let (local, zone) = text.split_at(zone_at);
    let local = humantime::parse_rfc3339_weak(local.trim_end()).ok()?.duration_since(UNIX_EPOCH).ok()?;
    let zone: i16 = if zone.is_empty() { 0 } else { zone.replace(':', "").parse().ok()? };
    let zone_minutes = if zone.abs_diff(0) < 24 { zone * 60 } else { zone / 100 * 60 + zone % 100 };
    (local.as_millis() as u64).checked_add_signed(i64::from(zone_minutes) * -60_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_writing_one_moment_gives_the_same_time() {
        for text in [
            "10/Oct/2000:13:55:36 -0700",
            "10/oct/2000:20:55:36",
            "2000-10-10 20:55:36",
            "2000-10-10T20:55:36Z",
            "2000-10-11T02:25:36+05:30",
            "2000-10-10 22:55:36.000+02",
            "Tue, 10 Oct 2000 20:55:36 GMT",
        ] {
            assert_eq!(date_ms(text), Some(971_211_336_000), "{text}");
        }
    }
}
