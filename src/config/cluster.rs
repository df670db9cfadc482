//! The polling server, prefetching, parents and siblings.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::{Error, Table, parse};

const MAX_PARENTS: usize = 48;
/// Each is asked in turn before a miss is fetched.
const MAX_SIBLINGS: usize = 8;
const MINUTES_A_DAY: u16 = 24 * 60;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClusterSettings {
    pub(crate) link: Option<LinkSettings>,
    pub(crate) prefetch: PrefetchSettings,
    pub(crate) parents: Vec<Parent>,
    pub(crate) siblings: Vec<Endpoint>,
    /// Until the head of a sibling's answer. It answers from its own store, and a miss waits for it.
    pub(crate) sibling_timeout: Duration,
    /// Whether to go to the origin when every parent fails.
    pub(crate) direct_fallback: bool,
}

/// The cache's link to a polling server.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LinkSettings {
    pub(crate) poller: Endpoint,
    pub(crate) secret_file: PathBuf,
    pub(crate) selection: Selection,
    pub(crate) max_objects: usize,
    /// Misses are fetched through the poller.
    pub(crate) is_parent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Selection {
    All,
    /// From the second request on.
    Selective,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PrefetchSettings {
    /// How many segments to stay ahead of a player.
    pub(crate) segments: usize,
    /// The budget for fetching changed objects again, which is off without one.
    pub(crate) refetch_bytes_per_second: Option<u64>,
    pub(crate) refetch_min_hits: u32,
    /// Empty for any time of day.
    pub(crate) refetch_windows: Vec<Window>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Parent {
    pub(crate) endpoint: Endpoint,
    pub(crate) weight: u32,
}

/// Another box.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    /// A name in lower case, or an address without brackets.
    pub(crate) host: String,
    pub(crate) port: u16,
}

/// A part of each day, which may span midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    start_minute: u16,
    length_minutes: u16,
}

impl Endpoint {
    /// Takes `host:port`, also as the URL that proxy variables hold.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let endpoint = || {
            let text = text.trim().to_ascii_lowercase();
            let bare = text.strip_prefix("http://").unwrap_or(&text).trim_end_matches('/');
            let (host, port) = bare.rsplit_once(':')?;
            let host = match url::Host::parse(host).ok()? {
                url::Host::Ipv6(address) => address.to_string(),
                other => other.to_string(),
            };
            Some(Self { host, port: port.parse().ok().filter(|port| *port != 0)? })
        };
        endpoint().ok_or_else(|| r#"write a host and a port, such as "cache2:3128" or "[::1]:3128""#.into())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

impl Parent {
    fn parse(text: &str) -> Result<Self, String> {
        let (endpoint, weight) = text.split_once('=').unwrap_or((text, "1"));
        let weight = parse::number(1..=10_000)(weight.trim())
            .map_err(|remedy| format!("{remedy} as the weight after the = sign"))?;
        Ok(Self { endpoint: Endpoint::parse(endpoint)?, weight })
    }
}

impl Window {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let minute = |clock: &str| {
            let (hours, minutes) = clock.trim().split_once(':')?;
            let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
            Some(u16::from(hours) * 60 + u16::from(minutes))
                .filter(|day| minutes < 60 && *day <= MINUTES_A_DAY)
        };
        let window = || {
            let (start, end) = text.split_once(['-', '–'])?;
            let (start, end) = (minute(start)?, minute(end)?);
            let length_minutes = if end >= start { end - start } else { end + MINUTES_A_DAY - start };
            (length_minutes > 0).then_some(Self { start_minute: start % MINUTES_A_DAY, length_minutes })
        };
        window().ok_or_else(|| r#"write two different times of day, such as "01:00-06:30""#.into())
    }

    pub(crate) fn contains(self, minute_of_day: u16) -> bool {
        (minute_of_day + MINUTES_A_DAY - self.start_minute) % MINUTES_A_DAY < self.length_minutes
    }
}

pub(super) fn read(root: &Table) -> Result<ClusterSettings, Error> {
    let settings = ClusterSettings {
        link: read_link(root)?,
        prefetch: PrefetchSettings {
            segments: root.value("prefetch-segments", parse::number(0..=32))?.unwrap_or(0),
            refetch_bytes_per_second: root.value("refetch-rate", parse::rate)?,
            refetch_min_hits: root.value("refetch-hits", parse::number(0..=1_000_000))?.unwrap_or(2),
            refetch_windows: root.list("refetch-windows", Window::parse)?.unwrap_or_default(),
        },
        parents: root.list("parent", Parent::parse)?.unwrap_or_default(),
        siblings: root.list("sibling", Endpoint::parse)?.unwrap_or_default(),
        sibling_timeout: root
            .value("sibling-timeout", parse::positive_duration)?
            .unwrap_or(Duration::from_secs(1)),
        direct_fallback: root.value("direct-fallback", parse::boolean)?.unwrap_or(true),
    };
    check_neighbours(root, "parent", settings.parents.iter().map(|parent| &parent.endpoint), MAX_PARENTS)?;
    check_neighbours(root, "sibling", settings.siblings.iter(), MAX_SIBLINGS)?;
    let prefetch = &settings.prefetch;
    if prefetch.refetch_bytes_per_second.is_some() && settings.link.is_none() {
        return Err(
            root.error("refetch-rate", "only a polling server tells what has changed; set poller too")
        );
    }
    if prefetch.refetch_bytes_per_second.is_none() && !prefetch.refetch_windows.is_empty() {
        return Err(
            root.error("refetch-windows", "nothing is fetched without a budget; set refetch-rate too")
        );
    }
    Ok(settings)
}

fn read_link(root: &Table) -> Result<Option<LinkSettings>, Error> {
    let poller = root.value("poller", Endpoint::parse)?;
    let secret_file = root.path("secret-file")?;
    let selection = root.value("poll", parse::choice)?.unwrap_or(Selection::Selective);
    let max_objects = root.value("poll-objects", parse::number(1..=16_000_000))?.unwrap_or(2_000_000);
    let is_parent = root.value("poller-parent", parse::boolean)?.unwrap_or(false);
    match (poller, secret_file) {
        (Some(poller), Some(secret_file)) => {
            Ok(Some(LinkSettings { poller, secret_file, selection, max_objects, is_parent }))
        }
        (Some(_), None) => {
            Err(root.error("poller", "also set secret-file, to a copy of the poller's secret"))
        }
        (None, _) if is_parent => {
            Err(root.error("poller-parent", "also set poller, to the poller's address"))
        }
        (None, _) => Ok(None),
    }
}

fn check_neighbours<'a>(
    root: &Table,
    key: &str,
    endpoints: impl Iterator<Item = &'a Endpoint>,
    limit: usize,
) -> Result<(), Error> {
    let endpoints: Vec<_> = endpoints.collect();
    if endpoints.len() > limit {
        return Err(root.error(key, format!("list at most {limit}")));
    }
    match endpoints.iter().enumerate().find(|(place, endpoint)| endpoints[..*place].contains(endpoint)) {
        Some((_, repeated)) => Err(root.error(key, format!("{repeated} is listed twice; list it once"))),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    #[test]
    fn endpoints_are_names_addresses_or_proxy_urls() {
        for (written, read) in
            [("Cache2:3128", "cache2:3128"), ("http://10.0.0.1:80/", "10.0.0.1:80"), ("[::1]:1", "[::1]:1")]
        {
            assert_eq!(Endpoint::parse(written).unwrap().to_string(), read);
        }
        for wrong in ["cache2", "cache2:0", "cache2:70000", ":3128", "::1:3128", "a b:1", "https://a:1"] {
            assert!(Endpoint::parse(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn a_window_may_span_midnight_or_the_whole_day() {
        let night = Window::parse("23:00-6:30").unwrap();
        assert_eq!(
            [1379, 1380, 0, 389, 390].map(|minute| night.contains(minute)),
            [false, true, true, true, false]
        );
        assert!((0..MINUTES_A_DAY).all(|minute| Window::parse("00:00-24:00").unwrap().contains(minute)));
        for wrong in ["1-6", "01:00", "01:00-01:00", "25:00-26:00", "01:60-02:00"] {
            assert!(Window::parse(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn settings_that_could_not_work_name_what_is_missing() {
        for (toml, remedy) in [
            ("poller = 'far:1'", "secret-file"),
            ("poller-parent = true", "also set poller"),
            ("refetch-rate = '1 Mbit/s'", "set poller too"),
            ("refetch-windows = '01:00-02:00'", "set refetch-rate"),
            ("parent = ['a:1', 'A:1=2']", "listed twice"),
            ("parent = 'a:1=0'", "weight"),
        ] {
            let error = Settings::from_toml(toml).unwrap_err().to_string();
            assert!(error.contains(remedy), "{toml}: {error}");
        }
    }
}
