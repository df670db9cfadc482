//! Squid's native log: `time elapsed client tag/status bytes method URL user hierarchy/peer type`.

use super::{Record, Skip, fields};

pub(super) fn parse(line: &str) -> Result<Record<'_>, Skip> {
    let mut words = line.split_ascii_whitespace();
    let mut word = || words.next().ok_or(Skip::Malformed);
    let seconds = fields::amount(word()?).ok_or(Skip::Malformed)?;
    let elapsed_ms = fields::amount(word()?).ok_or(Skip::Malformed)?;
    let _client = word()?;
    let (tag, status) = word()?.split_once('/').ok_or(Skip::Malformed)?;
    let (bytes, method, url) = (word()?, word()?, word()?);
    fields::check_exchange(method, fields::status(status)?, url, "")?;
    if tag.contains("ABORTED") || tag.contains("TIMEDOUT") {
        return Err(Skip::Aborted);
    }
    Ok(Record {
        url: url.into(),
        size_bytes: fields::size(bytes.parse().ok())?,
        size_includes_head: true,
        time_ms: Some(fields::seconds_as_ms(seconds)),
        latency_us: Some(fields::latency_us(elapsed_ms, 1e3)),
        was_hit: tag.contains("HIT") || tag.contains("UNMODIFIED"),
        ..Record::default()
    })
}
