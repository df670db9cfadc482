//! Values as operators write them. A parser's error is the remedy: what to write instead.
//!
//! The same functions read flags and the settings file, and serve as clap value parsers.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use ipnet::IpNet;

use super::error::nearest;

const MAX_SIZE_BYTES: u64 = 1 << 60;
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);
const MAX_CPUS: usize = 1024;

pub(crate) fn text(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("write a value, or leave the setting out".into()) } else { Ok(text.into()) }
}

pub(crate) fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err("write true or false".into()),
    }
}

pub(crate) fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("write a number from {} to {}", range.start(), range.end()))
    }
}

/// One of the names of an enum, in any letter case and with `_` for `-`.
pub(crate) fn choice<T: ValueEnum>(text: &str) -> Result<T, String> {
    let word = text.to_ascii_lowercase().replace('_', "-");
    T::from_str(&word, true).map_err(|_| {
        let values: Vec<_> = T::value_variants().iter().filter_map(T::to_possible_value).collect();
        let names: Vec<_> = values.iter().map(|value| value.get_name()).collect();
        match nearest(&word, names.iter().copied()) {
            Some(name) => format!("did you mean {name}? The choices are {}", names.join(", ")),
            None => format!("write one of {}", names.join(", ")),
        }
    })
}

/// A size in bytes.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let bytes = text.trim().parse::<ByteSize>().ok().map(|size| size.0);
    bytes
        .filter(|bytes| *bytes <= MAX_SIZE_BYTES)
        .ok_or_else(|| r#"write a size such as "4 TB" or "500GiB""#.into())
}

pub(crate) fn size_within(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| match size(text)? {
        bytes if bytes < *range.start() => Err(format!("write at least \"{}\"", ByteSize(*range.start()))),
        bytes if bytes > *range.end() => Err(format!("write at most \"{}\"", ByteSize(*range.end()))),
        bytes => Ok(bytes),
    }
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text.trim()).ok().filter(|duration| *duration <= MAX_DURATION);
    duration.ok_or_else(|| r#"write a time with its unit, such as "500ms", "30s", "12h" or "7d""#.into())
}

pub(crate) fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "write a time above zero".into())
}

/// A data rate in bytes a second. `Mb/s` is refused: half of its writers mean bits.
pub(crate) fn rate(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let bits = ["bit/s", "bit", "bps"].iter().find_map(|unit| lower.strip_suffix(unit));
    let bytes_per_second = match bits {
        Some(amount) if !text.ends_with("Bps") => size(amount).ok().map(|bits| bits / 8),
        _ => text.trim().strip_suffix("B/s").and_then(|amount| size(&format!("{amount}B")).ok()),
    };
    bytes_per_second
        .filter(|rate| *rate > 0)
        .ok_or_else(|| r#"write a rate such as "100 Mbit/s" or "12 MB/s""#.into())
}

/// An address with its port.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    let on_localhost = || {
        let port = text.to_ascii_lowercase().strip_prefix("localhost:")?.parse().ok()?;
        Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
    };
    text.parse().ok().or_else(on_localhost).ok_or_else(|| {
        r#"write an address and a port, such as "127.0.0.1:3128", "0.0.0.0:3128" or "[::]:3128""#.into()
    })
}

/// A range of addresses, or a single one.
pub(crate) fn network(text: &str) -> Result<IpNet, String> {
    text.parse::<IpNet>()
        .map(|network| network.trunc())
        .or_else(|_| text.parse::<IpAddr>().map(|address| address.to_canonical().into()))
        .map_err(|_| r#"write an address or a range, such as "192.0.2.0/24" or "2001:db8::/32""#.into())
}

/// A port, or a range of them.
pub(crate) fn ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    span(text)
        .filter(|ports| *ports.start() > 0)
        .ok_or_else(|| r#"write a port such as 8080, or a range such as "1024-65535""#.into())
}

/// CPU numbers in the kernel's list form, `0-3,8`.
pub(crate) fn cpus(text: &str) -> Result<Vec<usize>, String> {
    let spans =
        text.split(',').map(|part| span(part).filter(|cpus: &RangeInclusive<_>| *cpus.end() < MAX_CPUS));
    let spans: Option<Vec<_>> = spans.collect();
    spans
        .map(|spans| spans.into_iter().flatten().collect())
        .ok_or_else(|| format!(r#"write CPU numbers below {MAX_CPUS}, such as "0" or "0-3,8""#))
}

fn span<T: FromStr + PartialOrd>(text: &str) -> Option<RangeInclusive<T>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let (first, last) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
    (first <= last).then_some(first..=last)
}

/// A word that is safe as it stands in a header field, a log line and a metric label.
pub(crate) fn name(text: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if (1..=64).contains(&text.len()) && text.bytes().all(is_plain) {
        Ok(text.into())
    } else {
        Err("write up to 64 letters, digits, dots, dashes and underscores".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_decimal_and_binary_units() {
        assert_eq!(size("4 TB"), Ok(4_000_000_000_000));
        assert_eq!(size("256mib"), Ok(256 << 20));
        assert_eq!(size("1.5GiB"), Ok(3 << 29));
        for wrong in ["4 TBB", "-1", "", "1,5 GB", "99999999999 PB"] {
            assert!(size(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn rates_must_say_whether_they_count_bits_or_bytes() {
        assert_eq!(rate("100 Mbit/s"), Ok(12_500_000));
        assert_eq!(rate("1Gbps"), Ok(125_000_000));
        assert_eq!(rate("2 MiB/s"), Ok(2 << 20));
        for wrong in ["100", "100 Mb/s", "100 MBps", "0 Mbit/s"] {
            assert!(rate(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn cpu_lists_take_numbers_and_spans() {
        assert_eq!(cpus("0-3, 8"), Ok(vec![0, 1, 2, 3, 8]));
        for wrong in ["3-1", "", "0,", "0-99999999999", "all"] {
            assert!(cpus(wrong).is_err(), "{wrong}");
        }
    }
}
