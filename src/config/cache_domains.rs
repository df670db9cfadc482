//! A checkout of cache-domains, the lists that LanCache uses, read as it is.
//!
//! Each service becomes a group of mirrors with LanCache's treatment: one key for all its hosts, no
//! query, redirects followed, a long lifetime.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use super::error::quoted;
use super::{Actions, Error, HostPattern, Lifetime, Mirror, Rule, Services, Table, parse, text};

const INDEX_FILE: &str = "cache_domains.json";
const LIFETIME: Duration = Duration::from_secs(365 * 86_400);

/// Files that change in place, on hosts whose other files never do.
const CHANGING_PATHS: [&str; 6] = [
    "*/authrootstl.cab",
    "*/pinrulesstl.cab",
    "*/disallowedcertstl.cab",
    "*/releaselisting_*",
    "*.version",
    "/server-status",
];

/// Services whose servers give the same bytes different ETags.
const UNSTABLE_ETAGS: [&str; 2] = ["blizzard", "sony"];

/// Delivery Optimization's control traffic, which the lists steer along with the downloads.
const PASSED_HOSTS: &str = "*.do.dsp.mp.microsoft.com";

#[derive(Deserialize)]
struct Index {
    cache_domains: Vec<Service>,
}

#[derive(Deserialize)]
struct Service {
    name: String,
    domain_files: Vec<String>,
}

/// The services of the checkout that the settings choose, or none.
pub(super) fn read(root: &Table) -> Result<Services, Error> {
    let mut services = Services::default();
    let chosen = root.list("cache-domains-services", parse::name)?;
    let index_path = match root.path("cache-domains")? {
        Some(path) if path.is_file() => path,
        Some(folder) => folder.join(INDEX_FILE),
        None if chosen.is_some() => {
            return Err(root.error("cache-domains", "name the checkout to choose from"));
        }
        None => return Ok(services),
    };
    let index = text::read(&index_path).map_err(|error| root.error("cache-domains", error))?;
    let broken = |cause: serde_json::Error| {
        Error::at_line(&index_path, cause.line(), format!("{cause}; restore the file from cache-domains"))
    };
    let mut listed = serde_json::from_str::<Index>(&index).map_err(broken)?.cache_domains;
    if let Some(chosen) = chosen {
        let names: Vec<_> = listed.iter().map(|service| service.name.as_str()).collect();
        if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
            let remedy = format!("{unknown} is not among the services: {}", names.join(", "));
            return Err(root.error("cache-domains-services", remedy));
        }
        listed.retain(|service| chosen.contains(&service.name));
    }
    listed.iter().try_for_each(|service| add(service, &index_path, &mut services))?;
    Ok(services)
}

fn add(service: &Service, index_path: &Path, services: &mut Services) -> Result<(), Error> {
    let name = parse::name(&service.name).map_err(|remedy| {
        Error::in_file(index_path, format!("a service is named {}; {remedy}", quoted(&service.name)))
    })?;
    let hosts = read_hosts(service, index_path)?;
    let group = name.to_ascii_lowercase().replace('_', "-");
    let mirrors = hosts.iter().map(|host| Mirror { host: host.clone(), port: None, folder: String::new() });
    services.mirrors.entry(group.clone()).or_default().extend(mirrors);

    let source = format!("{}, {name}", index_path.display());
    let labelled = Rule { source, service: Some(name.clone()), ..Rule::default() };
    let shared = Rule { mirrors: vec![group], ..labelled.clone() };
    let never_cache = Actions { cache: Some(false), ..Actions::default() };
    let keep = Actions {
        lifetime: Some(Lifetime { fixed: Some(LIFETIME), ..Lifetime::default() }),
        follow_redirects: Some(true),
        ignore_etag: UNSTABLE_ETAGS.contains(&name.as_str()).then_some(true),
        ..Actions::default()
    };
    if name == "wsus" {
        let hosts = HostPattern::parse(PASSED_HOSTS).into_iter().collect();
        services.rules.push(Rule { hosts, actions: never_cache, ..labelled.clone() });
    }
    services.rules.push(Rule {
        paths: CHANGING_PATHS.map(Into::into).into(),
        actions: never_cache,
        ..shared.clone()
    });
    services.rules.push(Rule { drop_query: Some(vec!["*".into()]), actions: keep, ..shared });
    // Only the checkout's own names are steered, whatever else joins the group.
    services.rules.extend((!hosts.is_empty()).then_some(Rule { hosts, steer: true, ..labelled }));
    Ok(())
}

fn read_hosts(service: &Service, index_path: &Path) -> Result<Vec<HostPattern>, Error> {
    let mut hosts = Vec::new();
    for file in &service.domain_files {
        let path = index_path.with_file_name(file);
        for (number, line) in text::lines(&text::read(&path)?) {
            let wrong =
                |remedy| Error::at_line(&path, number, format!("{} is no host; {remedy}", quoted(line)));
            hosts.push(HostPattern::parse(line).map_err(wrong)?);
        }
    }
    Ok(hosts)
}
