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

pub(super) fn read(root: &Table, services: &mut Services) -> Result<(), Error> {
    let (Some(path), chosen) =
        (root.path("cache-domains")?, root.list("cache-domains-services", parse::name)?)
    else {
        return Ok(());
    };
    let index_path = if path.is_file() { path } else { path.join(INDEX_FILE) };
    let index = text::read(&index_path).map_err(|error| root.error("cache-domains", error))?;
    let mut listed = serde_json::from_str::<Index>(&index)
        .map_err(|cause| {
            Error::at_line(&index_path, cause.line(), format!("{cause}; restore it from cache-domains"))
        })?
        .cache_domains;
    if let Some(chosen) = chosen {
        let names: Vec<_> = listed.iter().map(|service| service.name.as_str()).collect();
        if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
            let remedy = format!("{unknown} is not among the services: {}", names.join(", "));
            return Err(root.error("cache-domains-services", remedy));
        }
        listed.retain(|service| chosen.contains(&service.name));
    }
    listed.iter().try_for_each(|service| add(service, &index_path, services))
}

fn add(service: &Service, index_path: &Path, services: &mut Services) -> Result<(), Error> {
    let name = parse::name(&service.name).map_err(|remedy| {
        Error::in_file(index_path, format!("a service is named {}; {remedy}", quoted(&service.name)))
    })?;
    let group = name.to_ascii_lowercase().replace('_', "-");
    let mut hosts = Vec::new();
    for file in &service.domain_files {
        let path = index_path.with_file_name(file);
        for (number, line) in text::lines(&text::read(&path)?) {
            let wrong =
                |remedy| Error::at_line(&path, number, format!("{} is no host; {remedy}", quoted(line)));
            hosts.push(HostPattern::parse(line).map_err(wrong)?);
        }
    }
    let source = format!("{} ({name})", index_path.display());
    let common = Rule { source, service: Some(name.clone()), steer: true, ..Rule::default() };
    let never_cache = Actions { cache: Some(false), ..Actions::default() };
    if name == "wsus" {
        let hosts = HostPattern::parse(PASSED_HOSTS).into_iter().collect();
        services.rules.push(Rule { hosts, steer: false, actions: never_cache, ..common.clone() });
    }
    let common = Rule { mirrors: vec![group.clone()], ..common };
    services.rules.push(Rule {
        paths: CHANGING_PATHS.map(Into::into).into(),
        actions: never_cache,
        ..common.clone()
    });
    services.rules.push(Rule {
        drop_query: Some(vec!["*".into()]),
        actions: Actions {
            lifetime: Some(Lifetime { fixed: Some(LIFETIME), ..Lifetime::default() }),
            follow_redirects: Some(true),
            // The hosts of one service seldom agree on the ETag of a file.
            ignore_etag: Some(true),
            ..Actions::default()
        },
        ..common
    });
    let mirrors = hosts.into_iter().map(|host| Mirror { host, port: None, folder: String::new() });
    services.mirrors.entry(group).or_default().extend(mirrors);
    Ok(())
}
