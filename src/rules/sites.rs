//! The sites of a reverse proxy.
//!
//! Whatever of the client's reaches the origin as `Host` or `X-Forwarded-Proto` is part of the key.

use super::host_map::HostMap;
use super::{Refusal, Target};
use crate::config::Site;
use crate::http::{Authority, Scheme, Url};

pub(super) struct Sites {
    named: HostMap<Site>,
    /// The site of `origin`, for every other host.
    other: Option<Site>,
}

impl Sites {
    pub(super) fn new(sites: &[Site]) -> Self {
        let mut named = HostMap::new();
        for site in sites {
            for host in &site.hosts {
                named.insert(host, Site { origin: site.origin.clone(), hosts: vec![host.clone()], ..*site });
            }
        }
        Self { named, other: sites.iter().find(|site| site.hosts.is_empty()).cloned() }
    }

    /// Fills the empty `target` for a request that came with this scheme, host and path.
    pub(super) fn aim(
        &self,
        scheme: Scheme,
        authority: Option<Authority<'_>>,
        path: &str,
        target: &mut Target,
    ) -> Result<(), Refusal> {
        let named = authority.and_then(|authority| self.named_site(authority.host, target));
        let site = named.or(self.other.as_ref()).ok_or(Refusal::NoSite)?;
        let (origin, base_path) = (origin_url(site, path), &site.origin.base_path);
        if !base_path.is_empty() && climbs(path) {
            return Err(Refusal::Target);
        }
        match authority.filter(|_| named.is_some() || site.keep_host) {
            None => {
                target.text.push_str("origin ");
                target.set(&origin, base_path);
            }
            Some(authority) => {
                let port = authority.port.filter(|_| site.keep_host);
                target.text.push_str("site ");
                target.set(&Url { scheme, authority: Authority { port, ..authority }, path }, "");
                target.origin = target.append(&origin, base_path);
                if !site.keep_host {
                    target.host_field = target.origin.authority();
                }
            }
        }
        Ok(())
    }

    /// Like [`Sites::aim`], for a URL as clients know it or as [`Target::url`] gives it.
    pub(super) fn aim_at_url(&self, url: &Url<'_>, target: &mut Target) -> Result<(), Refusal> {
        match self.path_at_origin(url) {
            Some(path) => self.aim(url.scheme, None, path, target),
            None => self.aim(url.scheme, Some(url.authority), url.path, target),
        }
    }

    /// Whether the URL belongs to a site by name, and not just for want of another.
    pub(super) fn claims(&self, url: &Url<'_>, scratch: &mut Target) -> bool {
        self.path_at_origin(url).is_some() || self.named_site(url.authority.host, scratch).is_some()
    }

    fn named_site(&self, host: &str, scratch: &mut Target) -> Option<&Site> {
        if self.named.is_empty() {
            return None;
        }
        scratch.with_normal_host(host, |host| self.named.get(host).next())
    }

    /// What follows the `origin` setting in `url`, if it begins with that.
    fn path_at_origin<'u>(&self, url: &Url<'u>) -> Option<&'u str> {
        let site =
            self.other.as_ref().filter(|site| !site.keep_host && origin_url(site, "").same_origin(url))?;
        url.path
            .strip_prefix(&site.origin.base_path)
            .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
    }
}

fn origin_url<'a>(site: &'a Site, path: &'a str) -> Url<'a> {
    let scheme = if site.origin.tls { Scheme::Https } else { Scheme::Http };
    Url { scheme, authority: Authority { host: &site.origin.host, port: Some(site.origin.port) }, path }
}

/// Whether some origin would read a `..` segment in the path, and so leave the site's folder.
fn climbs(path_and_query: &str) -> bool {
    let path = super::target::split_query(path_and_query).0;
    let decoded: smallvec::SmallVec<[u8; 512]> = super::block::percent_decoded(path.as_bytes()).collect();
    decoded.split(|byte| b"/\\;".contains(byte)).any(|segment| segment == b"..")
}
