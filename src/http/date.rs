//! HTTP dates (RFC 9110 section 5.6.7), as whole seconds since 1970.

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

/// The last second of the year 9999.
const LATEST_S: u64 = 253_402_300_799;
const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// Reads any of the three formats. Letter case is ignored (RFC 9111 section 4.2), and so is a weekday
/// that does not fit the date.
pub(crate) fn parse(value: &[u8]) -> Option<u64> {
    parse_exact(value).or_else(|| {
        let weekday_bytes = value.iter().position(|byte| !byte.is_ascii_alphabetic())?;
        let rest = with_usual_case(&value[weekday_bytes..]);
        WEEKDAYS.iter().find_map(|weekday| {
            let weekday = if weekday_bytes == 3 { &weekday[..3] } else { weekday };
            parse_exact(&[weekday.as_bytes(), &rest].concat())
        })
    })
}

fn parse_exact(value: &[u8]) -> Option<u64> {
    let time = httpdate::parse_http_date(str::from_utf8(value).ok()?).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

fn with_usual_case(text: &[u8]) -> Vec<u8> {
    let mut text = text.to_ascii_lowercase();
    for word in text.split_mut(|byte| !byte.is_ascii_alphabetic()) {
        let capitals = if word == b"gmt" { 3 } else { word.len().min(1) };
        word[..capitals].make_ascii_uppercase();
    }
    text
}

/// Writes a whole `Date` line.
pub(crate) fn write_field(out: &mut Vec<u8>, unix_ms: u64) {
    let time = UNIX_EPOCH + Duration::from_secs((unix_ms / 1000).min(LATEST_S));
    // Writing to a vector cannot fail.
    let _ = write!(out, "Date: {}\r\n", httpdate::HttpDate::from(time));
}
