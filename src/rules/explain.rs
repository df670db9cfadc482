//! The rules' decision for one URL, in words, with the line behind each part of it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::services::{Match, is_revocation_data};
use super::{Arrival, Refusal, Route, Rules, Target};
use crate::config::Rule;
use crate::freshness::Lifetimes;

impl Rules {
    /// Rows of a topic and what holds for it, for a request by `client`. It resolves no name.
    pub(crate) fn explain(
        &self,
        url: &str,
        client: IpAddr,
        agent: Option<&str>,
    ) -> Result<Vec<(&'static str, String)>, Refusal> {
        let (mut target, agent) = (Target::default(), agent.map(str::as_bytes));
        let route = self.decide_url(client, url, agent, &mut target)?;
        let matches = self.services.matching(&target, || agent);
        // The first rule to set something is the one that decided it.
        let because =
            |text: &str, sets: fn(&Rule) -> bool| match matches.iter().find(|found| sets(found.rule)) {
                Some(found) => format!("{text} ({})", found.rule.source),
                None => text.into(),
            };

        let mut rows = vec![("url", target.url().into()), ("access", self.describe_access(&route, &target))];
        if route.to_site {
            rows.push(("origin", format!("{} with Host: {}", target.origin_url(), target.host_field())));
        }
        rows.extend(matches.iter().map(|found| ("rule", describe_rule(found))));
        rows.extend(matches.is_empty().then(|| ("rule", "none applies".into())));
        rows.push(("service", because(route.service.name(), |rule| rule.service.is_some())));
        if !route.cache {
            rows.push(("cache", because("never", |rule| rule.actions.cache.is_some())));
            return Ok(rows);
        }
        rows.push(("key", String::from_utf8_lossy(target.key()).into()));
        let mut lifetime =
            because(&describe_lifetimes(route.lifetimes), |rule| rule.actions.lifetime.is_some());
        if is_revocation_data(&target) {
            lifetime.push_str("; no rule extends the lifetime of revocation data");
        }
        rows.push(("lifetime", lifetime));

        let mut note = |applies: bool, topic, text: &str, sets| {
            rows.extend(applies.then(|| (topic, because(text, sets))))
        };
        let shared = format!("with the origins of mirrors.{}", target.group());
        note(!target.group().is_empty(), "shared", &shared, |rule| !rule.mirrors.is_empty());
        note(target.drops_query, "query", "left out of the key, wholly or in part", |rule| {
            rule.drop_query.is_some()
        });
        note(route.follow_redirects, "redirects", "followed", |rule| rule.actions.follow_redirects.is_some());
        note(route.ignore_etag, "etag", "ignored", |rule| rule.actions.ignore_etag.is_some());
        note(route.skip_filter, "filter", "skipped", |rule| rule.actions.skip_filter.is_some());
        let cost = format!("{} times the usual", f64::from(route.cost_percent) / 100.0);
        note(route.cost_percent != 100, "cost", &cost, |rule| rule.actions.cost_percent.is_some());
        note(route.poll_stretch, "polling", "may stretch the lifetime", |rule| {
            rule.actions.poll_stretch.is_some()
        });
        Ok(rows)
    }

    fn describe_access(&self, route: &Route, target: &Target) -> String {
        let client = route.client;
        let is_served =
            (0..self.ways_in.len()).any(|listener| self.admits_client(&Arrival::direct(listener, client)));
        let literal = target.literal_address().map(|address| SocketAddr::new(address, target.port()));
        let verdict = (if is_served { Ok(()) } else { Err(Refusal::Client) })
            .and_then(|()| self.check_access(route, target))
            .and_then(|()| literal.map_or(Ok(()), |address| self.may_connect(route, address).map(drop)));
        match (verdict, self.blocked.find(target.named_host(), || target.named_path())) {
            (Err(Refusal::Blocked), Some(source)) => {
                format!("refused with 403: {} ({}:{})", Refusal::Blocked, source.file.display(), source.line)
            }
            (Err(refusal), _) => format!("refused with {} for {client}: {refusal}", refusal.status()),
            (Ok(()), _) if route.to_site || literal.is_some() => format!("allowed for {client}"),
            (Ok(()), _) => format!("allowed for {client}; the resolved address is judged on connecting"),
        }
    }
}

fn describe_rule(found: &Match<'_>) -> String {
    let Rule { source, hosts, mirrors, paths, agents, .. } = found.rule;
    let conditions = [("host", hosts.len() + mirrors.len()), ("path", paths.len()), ("agent", agents.len())];
    let met: Vec<_> = conditions.iter().filter(|(_, count)| *count > 0).map(|(name, _)| *name).collect();
    if met.is_empty() {
        format!("{source}, for every URL")
    } else {
        format!("{source}, by {}", met.join(" and "))
    }
}

fn describe_lifetimes(lifetimes: Lifetimes) -> String {
    let time = |seconds: u32| match seconds {
        86_400 => "1 day".into(),
        1.. if seconds.is_multiple_of(86_400) => format!("{} days", seconds / 86_400),
        _ => humantime::format_duration(Duration::from_secs(seconds.into())).to_string(),
    };
    match lifetimes {
        Lifetimes { fixed_s: Some(0), .. } | Lifetimes { max_s: Some(0), .. } => {
            "none, it is always revalidated".into()
        }
        Lifetimes { fixed_s: Some(fixed_s), .. } => {
            format!("{}, unless it is private or no-store", time(fixed_s))
        }
        Lifetimes { default_s, min_s, max_s, .. } => {
            let otherwise = default_s.map_or_else(|| "a share of the file's age".into(), time);
            let bounds = [
                min_s.map(|min| format!(", at least {}", time(min))),
                max_s.map(|max| format!(", at most {}", time(max))),
            ];
            format!(
                "what the origin says, or else {otherwise}{}",
                bounds.into_iter().flatten().collect::<String>()
            )
        }
    }
}
