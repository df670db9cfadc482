//! Service rules as they are written: `[[rule]]`, `[mirrors]`, the built-in profiles and cache-domains.
//!
//! Profiles are TOML in the operator's own vocabulary and go through the same reader. The order of
//! [`Services::rules`] is their precedence: the operator's, then the profiles', then cache-domains'.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use super::{Error, HostPattern, Table, cache_domains, parse};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Services {
    pub(crate) rules: Vec<Rule>,
    /// Named groups of origins that hold the same files.
    pub(crate) mirrors: BTreeMap<String, Vec<Mirror>>,
}

/// `host[:port][/folder]`: one origin of a group.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mirror {
    pub(crate) host: HostPattern,
    pub(crate) port: Option<u16>,
    /// Empty, or with a `/` at its start and none at its end.
    pub(crate) folder: String,
}

/// Applies to a request that meets every condition given. An empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rule {
    /// The file and line, for `explain`.
    pub(crate) source: String,
    pub(crate) service: Option<String>,
    pub(crate) hosts: Vec<HostPattern>,
    /// Groups of [`Services::mirrors`]: a condition like `hosts`, which also gives each group one key.
    pub(crate) mirrors: Vec<String>,
    pub(crate) paths: Vec<String>,
    pub(crate) agents: Vec<String>,
    /// Whether `millpond steer` writes records for its hosts.
    pub(crate) steer: bool,
    /// Query parameters left out of the key, as patterns.
    pub(crate) drop_query: Option<Vec<String>>,
    pub(crate) actions: Actions,
}

/// What a rule does. Of all the rules that apply, the first to set an action decides it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Actions {
    pub(crate) cache: Option<bool>,
    pub(crate) share: Option<bool>,
    pub(crate) lifetime: Option<Lifetime>,
    pub(crate) follow_redirects: Option<bool>,
    pub(crate) ignore_etag: Option<bool>,
    pub(crate) skip_filter: Option<bool>,
    pub(crate) cost_percent: Option<u16>,
    pub(crate) poll_stretch: Option<bool>,
}

/// The four lifetime keys are one action, so that bounds from different rules never contradict.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Lifetime {
    /// In place of whatever the origin says.
    pub(crate) fixed: Option<Duration>,
    /// For a response that states none.
    pub(crate) default: Option<Duration>,
    pub(crate) min: Option<Duration>,
    pub(crate) max: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
enum Profile {
    Steam,
    #[value(alias = "wsus", alias = "windowsupdate", alias = "windows")]
    WindowsUpdate,
    #[value(alias = "xboxlive")]
    Xbox,
    #[value(alias = "sony")]
    Playstation,
    Blizzard,
    Riot,
    Apt,
    Dnf,
    #[value(alias = "hls", alias = "dash")]
    HlsDash,
}

impl Profile {
    fn file(self) -> (&'static str, &'static str) {
        match self {
            Self::Steam => ("profiles/steam.toml", include_str!("profiles/steam.toml")),
            Self::WindowsUpdate => {
                ("profiles/windows-update.toml", include_str!("profiles/windows-update.toml"))
            }
            Self::Xbox => ("profiles/xbox.toml", include_str!("profiles/xbox.toml")),
            Self::Playstation => ("profiles/playstation.toml", include_str!("profiles/playstation.toml")),
            Self::Blizzard => ("profiles/blizzard.toml", include_str!("profiles/blizzard.toml")),
            Self::Riot => ("profiles/riot.toml", include_str!("profiles/riot.toml")),
            Self::Apt => ("profiles/apt.toml", include_str!("profiles/apt.toml")),
            Self::Dnf => ("profiles/dnf.toml", include_str!("profiles/dnf.toml")),
            Self::HlsDash => ("profiles/hls-dash.toml", include_str!("profiles/hls-dash.toml")),
        }
    }
}

impl Services {
    pub(super) fn read(root: &Table) -> Result<Self, Error> {
        let listed = cache_domains::read(root)?;
        let mut profiles = root.list("profiles", parse::choice::<Profile>)?.unwrap_or_default();
        // The checkout has only the name that switches Steam over, not the names that it then sends as Host.
        profiles.extend(listed.mirrors.contains_key("steam").then_some(Profile::Steam));
        profiles.sort_unstable();
        profiles.dedup();

        let mut services = Self { rules: Vec::new(), mirrors: listed.mirrors };
        for (name, text) in profiles.into_iter().map(Profile::file) {
            let table = Table::parse(Path::new(name), text)?;
            services.add(&table)?;
            table.refuse_unknown_keys()?;
        }
        let of_profiles = std::mem::take(&mut services.rules);
        services.add(root)?;
        services.rules.extend(of_profiles.into_iter().chain(listed.rules));
        // A group that no rule speaks of shares all its files.
        let groups = root.section("mirrors")?;
        for name in groups.keys() {
            if !services.rules.iter().any(|rule| rule.mirrors.contains(&name)) {
                let (source, service) = (groups.source(), Some(name.clone()));
                services.rules.push(Rule {
                    source,
                    service,
                    mirrors: vec![name],
                    steer: true,
                    ..Rule::default()
                });
            }
        }
        Ok(services)
    }

    /// The origins in the groups that `rule` names, each with its group.
    pub(crate) fn mirrors_of<'s>(&'s self, rule: &'s Rule) -> impl Iterator<Item = (&'s str, &'s Mirror)> {
        let members = |group: &'s String| {
            self.mirrors.get(group).into_iter().flatten().map(|mirror| (&**group, mirror))
        };
        rule.mirrors.iter().flat_map(members)
    }

    fn add(&mut self, root: &Table) -> Result<(), Error> {
        let groups = root.section("mirrors")?;
        for name in groups.keys() {
            parse::name(&name).map_err(|remedy| groups.error(&name, format!("for its name, {remedy}")))?;
            let members = groups.list(&name, Mirror::parse)?.unwrap_or_default();
            self.mirrors.entry(name).or_default().extend(members);
        }
        for table in root.sections("rule")? {
            self.rules.push(Rule::read(&table, &self.mirrors)?);
        }
        Ok(())
    }
}

impl Mirror {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.strip_prefix("http://").unwrap_or(text);
        let (authority, folder) = text.split_at(text.find('/').unwrap_or(text.len()));
        let (host, port) = match authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|port| *port > 0).map(Some)),
            None => (authority, Some(None)),
        };
        let is_plain = folder.bytes().all(|byte| byte.is_ascii_graphic() && !b"*?#".contains(&byte));
        match (HostPattern::parse(host), port) {
            (Ok(host), Some(port)) if is_plain => {
                Ok(Self { host, port, folder: folder.trim_end_matches('/').into() })
            }
            _ => Err(r#"write host[:port][/folder], such as "mirror.example.net/debian" or "*.cdn.example""#
                .into()),
        }
    }
}

impl Rule {
    fn read(table: &Table, groups: &BTreeMap<String, Vec<Mirror>>) -> Result<Self, Error> {
        let group = |name: &str| {
            let name = name.to_ascii_lowercase().replace('_', "-");
            let remedy = "list its origins under [mirrors], or switch on the profile that has them";
            if groups.contains_key(&name) { Ok(name) } else { Err(remedy.into()) }
        };
        let cost_factor = table.value("cost-factor", parse::number(0.01..=100.0_f64))?;
        let rule = Self {
            source: table.source(),
            service: table.value("service", parse::name)?,
            hosts: condition(table, "hosts", HostPattern::parse)?,
            mirrors: condition(table, "mirrors", group)?,
            paths: condition(table, "paths", path_pattern)?,
            agents: condition(table, "agents", parse::text)?,
            steer: table.value("steer", parse::boolean)?.unwrap_or(true),
            drop_query: table
                .list("drop-query", query_pattern)?
                .map(|names| names.into_iter().flatten().collect()),
            actions: Actions {
                cache: table.value("cache", parse::boolean)?,
                share: table.value("share", parse::boolean)?,
                lifetime: Lifetime::read(table)?,
                follow_redirects: table.value("follow-redirects", parse::boolean)?,
                ignore_etag: table.value("ignore-etag", parse::boolean)?,
                skip_filter: table.value("skip-filter", parse::boolean)?,
                cost_percent: cost_factor.map(|factor| (factor * 100.0).round() as u16),
                poll_stretch: table.value("poll-stretch", parse::boolean)?,
            },
        };
        if !rule.hosts.is_empty() && !rule.mirrors.is_empty() {
            Err(table.error("hosts", "give either hosts or mirrors in one rule"))
        } else if rule.actions.share == Some(true) && rule.mirrors.is_empty() {
            Err(table.error("share", "list the origins under [mirrors], and name that group in mirrors"))
        } else {
            Ok(rule)
        }
    }
}

/// An empty list would turn a rule for nothing into a rule for everything.
fn condition<T>(
    table: &Table,
    key: &str,
    parser: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, Error> {
    match table.list(key, parser)? {
        Some(items) if items.is_empty() => Err(table.error(key, "name at least one, or leave the key out")),
        items => Ok(items.unwrap_or_default()),
    }
}

fn path_pattern(text: &str) -> Result<String, String> {
    if text.starts_with(['/', '*']) && !text.contains(['\\', '|', '?']) && !text.ends_with('$') {
        Ok(text.into())
    } else {
        Err(r#"write a whole path with * for any text, such as "*.deb" or "/depot/*": no regular expression, no query"#.into())
    }
}

/// A parameter's name, or `true` for all of them and `false` for none.
fn query_pattern(text: &str) -> Result<Option<String>, String> {
    match text {
        "true" => Ok(Some("*".into())),
        "false" => Ok(None),
        _ if text.is_empty() || text.contains(['=', '&', '?']) => {
            Err(r#"write true, or the names of parameters such as ["token", "utm_*"]"#.into())
        }
        _ => Ok(Some(text.into())),
    }
}

impl Lifetime {
    fn read(table: &Table) -> Result<Option<Self>, Error> {
        let lifetime = Self {
            fixed: table.value("lifetime", parse::duration)?,
            default: table.value("default-lifetime", parse::duration)?,
            min: table.value("min-lifetime", parse::duration)?,
            max: table.value("max-lifetime", parse::duration)?,
        };
        if lifetime.fixed.is_some() && lifetime.default.or(lifetime.min).or(lifetime.max).is_some() {
            Err(table.error("lifetime", "give either lifetime, or a default and bounds"))
        } else if lifetime.min.zip(lifetime.max).is_some_and(|(min, max)| min > max) {
            Err(table.error("min-lifetime", "write no more than max-lifetime"))
        } else {
            Ok(Some(lifetime).filter(|lifetime| *lifetime != Self::default()))
        }
    }
}
