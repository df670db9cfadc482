//! Finds the service rules that apply to a target, and makes its key by them.
//!
//! A key is the URL, or `mirrors GROUP[:PORT] PATH` where origins share one. A port is left out of a shared
//! key only if it is the usual one or the listed one: whoever can open a port on a mirror is not the mirror.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use smallvec::SmallVec;

use super::host_map::HostMap;
use super::target::split_query;
use super::{Route, Target, glob};
use crate::config::{self, Actions, Lifetime, Mirror, Mode, Rule};
use crate::freshness::Lifetimes;
use crate::observe::Service;

/// LanCache's way to force a refresh.
const REFRESH_PARAMETER: &str = "nocache";

pub(super) struct Services {
    /// In order of precedence.
    rules: Vec<(Rule, Option<Service>)>,
    by_host: HostMap<Candidate>,
    for_any_host: Vec<Candidate>,
}

/// A rule whose condition on the host is met.
struct Candidate {
    rule: usize,
    /// The group and the member of it that the host belongs to.
    mirror: Option<(String, Mirror)>,
}

impl Candidate {
    fn holds(&self, port: u16, path: &str) -> bool {
        self.mirror.as_ref().is_none_or(|(_, mirror)| {
            mirror.port.is_none_or(|listed| listed == port)
                && path.strip_prefix(&mirror.folder).is_some_and(|rest| rest.starts_with('/'))
        })
    }
}

/// A rule that applies.
#[derive(Clone, Copy)]
pub(super) struct Match<'s> {
    pub(super) rule: &'s Rule,
    service: Option<Service>,
    mirror: Option<&'s (String, Mirror)>,
}

type Matches<'s> = SmallVec<[Match<'s>; 16]>;

impl Services {
    pub(super) fn new(settings: &config::Services) -> Self {
        let (mut by_host, mut for_any_host) = (HostMap::new(), Vec::new());
        for (index, rule) in settings.rules.iter().enumerate() {
            for host in &rule.hosts {
                by_host.insert(host, Candidate { rule: index, mirror: None });
            }
            for (group, mirror) in settings.mirrors_of(rule) {
                by_host.insert(
                    &mirror.host,
                    Candidate { rule: index, mirror: Some((group.into(), mirror.clone())) },
                );
            }
            if rule.hosts.is_empty() && rule.mirrors.is_empty() {
                for_any_host.push(Candidate { rule: index, mirror: None });
            }
        }
        let labelled = |rule: &Rule| (rule.clone(), rule.service.as_deref().map(Service::named));
        Self { rules: settings.rules.iter().map(labelled).collect(), by_host, for_any_host }
    }

    /// Whether some rule names the host.
    pub(super) fn lists(&self, host: &str) -> bool {
        self.by_host.get(host).next().is_some()
    }

    /// Whether `target` is an origin of `group`. A port that is neither usual nor listed needs `any_port`.
    pub(super) fn is_mirror(&self, group: &str, target: &Target, any_port: bool) -> bool {
        let is_usual_port = any_port || target.port() == target.scheme().default_port();
        self.by_host.get(target.host()).any(|candidate| {
            candidate.holds(target.port(), target.path())
                && (candidate.mirror.as_ref())
                    .is_some_and(|(name, mirror)| name == group && (is_usual_port || mirror.port.is_some()))
        })
    }

    /// The rules that apply, in order of precedence.
    pub(super) fn matching<'a>(&self, target: &Target, agent: impl Fn() -> Option<&'a [u8]>) -> Matches<'_> {
        let path = split_query(target.named_path()).0;
        let candidates = self.by_host.get(target.named_host()).chain(&self.for_any_host);
        let mut candidates: SmallVec<[&Candidate; 32]> =
            candidates.filter(|candidate| candidate.holds(target.named.port, path)).collect();
        // Of several mirrors on one host, the one that says most about this request is the one meant.
        candidates.sort_unstable_by_key(|candidate| {
            let detail =
                candidate.mirror.as_ref().map(|(group, mirror)| (mirror.folder.len(), mirror.port, group));
            (candidate.rule, Reverse(detail))
        });
        candidates.dedup_by_key(|candidate| candidate.rule);
        let matches = candidates.into_iter().map(|candidate| {
            let (rule, service) = &self.rules[candidate.rule];
            Match { rule, service: *service, mirror: candidate.mirror.as_ref() }
        });
        matches
            .filter(|found| {
                found.rule.paths.is_empty() || glob::any_matches(&found.rule.paths, path.as_bytes())
            })
            .filter(|found| {
                found.rule.agents.is_empty()
                    || agent().is_some_and(|agent| glob::any_matches(&found.rule.agents, agent))
            })
            .collect()
    }

    #[inline]
    pub(super) fn apply<'a>(
        &self,
        agent: impl Fn() -> Option<&'a [u8]>,
        route: &mut Route,
        target: &mut Target,
    ) {
        if !self.rules.is_empty() {
            let matches = self.matching(target, agent);
            if !matches.is_empty() {
                set_route(&matches, route, target);
                set_key(&matches, route, target);
            }
        }
    }
}

fn first<T>(matches: &[Match<'_>], action: impl Fn(&Actions) -> Option<T>) -> Option<T> {
    matches.iter().find_map(|found| action(&found.rule.actions))
}

fn set_route(matches: &[Match<'_>], route: &mut Route, target: &Target) {
    route.service = matches.iter().find_map(|found| found.service).unwrap_or(Service::OTHER);
    route.lancache |= route.service != Service::OTHER && route.mode != Mode::Reverse;
    route.cache = first(matches, |actions| actions.cache).unwrap_or(true);
    route.follow_redirects =
        route.cache && first(matches, |actions| actions.follow_redirects).unwrap_or(false);
    route.ignore_etag = route.cache && first(matches, |actions| actions.ignore_etag).unwrap_or(false);
    route.skip_filter = first(matches, |actions| actions.skip_filter).unwrap_or(false);
    route.cost_percent = first(matches, |actions| actions.cost_percent).unwrap_or(100);
    route.poll_stretch = first(matches, |actions| actions.poll_stretch).unwrap_or(false);
    let mut lifetime = first(matches, |actions| actions.lifetime).unwrap_or_default();
    if is_revocation_data(target) {
        lifetime = Lifetime { max: lifetime.max.or(lifetime.fixed), ..Lifetime::default() };
        route.poll_stretch = false;
    }
    let seconds = |time: Option<Duration>| time.map(|time| u32::try_from(time.as_secs()).unwrap_or(u32::MAX));
    route.lifetimes = Lifetimes {
        fixed_s: seconds(lifetime.fixed),
        default_s: seconds(lifetime.default),
        min_s: seconds(lifetime.min),
        max_s: seconds(lifetime.max),
    };
}

/// OCSP answers and revocation lists, whose lifetime no rule may extend.
pub(super) fn is_revocation_data(target: &Target) -> bool {
    let (host, path) = (target.named_host(), split_query(target.named_path()).0);
    host.split('.').any(|label| label.contains("ocsp") || label.trim_end_matches(char::is_numeric) == "crl")
        || ["*.crl", "/ocsp*"].iter().any(|pattern| glob::matches(pattern, path.as_bytes()))
}

fn set_key(matches: &[Match<'_>], route: &mut Route, target: &mut Target) {
    let (path, query) = split_query(target.named_path());
    let path = target.named.path_start..target.named.path_start + path.len();
    let query = query.map(|_| path.end + 1..target.named.url.end);
    let dropped = matches.iter().find_map(|found| found.rule.drop_query.as_deref()).unwrap_or_default();
    // A site may bear a mirror's name, but its content comes from the site's own origin.
    let shares =
        first(matches, |actions| actions.share).unwrap_or(true) && target.origin.url == target.named.url;
    let mirror = matches.iter().find_map(|found| found.mirror).filter(|_| shares);
    route.content_only = mirror.is_some() || !dropped.is_empty();
    target.drops_query = !dropped.is_empty();

    let start = target.text.len();
    match mirror {
        Some((group, mirror)) => append_shared_path(target, group, mirror, path),
        None => target.text.extend_from_within(target.key.start..path.end),
    }
    if let Some(query) = query {
        append_query(&mut target.text, query, dropped, route);
    }
    // Anyone can claim an agent, so what a rule does for one is kept from clients that claim another.
    for found in matches.iter().filter(|found| changes_what_is_stored(found.rule)) {
        for agent in &found.rule.agents {
            target.text.extend([" agent ", agent]);
        }
    }
    target.key = start..target.text.len();
}

fn append_shared_path(target: &mut Target, group: &str, mirror: &Mirror, path: Range<usize>) {
    let text = &mut target.text;
    text.push_str("mirrors ");
    target.group = text.len()..text.len() + group.len();
    text.push_str(group);
    if mirror.port.is_none() && target.named.port != target.named.scheme.default_port() {
        target.port_in_key = Some(target.named.port);
        text.extend_from_within(target.named.host.end..target.named.path_start);
    }
    text.push(' ');
    text.extend_from_within(path.start + mirror.folder.len()..path.end);
}

/// Appends the parameters that belong in the key, and notes a request to refresh.
fn append_query(text: &mut String, query: Range<usize>, dropped: &[String], route: &mut Route) {
    let (mut start, mut separator) = (query.start, '?');
    while start <= query.end {
        let end = text[start..query.end].find('&').map_or(query.end, |length| start + length);
        let (name, value) = text[start..end].split_once('=').unwrap_or((&text[start..end], ""));
        if route.lancache && name == REFRESH_PARAMETER {
            route.refresh |= !matches!(value, "" | "0");
        } else if !glob::any_matches(dropped, name.as_bytes()) {
            text.push(std::mem::replace(&mut separator, '&'));
            text.extend_from_within(start..end);
        }
        start = end + 1;
    }
}

fn changes_what_is_stored(rule: &Rule) -> bool {
    let Actions { cache, share, lifetime, follow_redirects, ignore_etag, .. } = rule.actions;
    rule.drop_query.is_some()
        || lifetime.is_some()
        || cache == Some(true)
        || share.or(follow_redirects).or(ignore_etag).is_some()
}
