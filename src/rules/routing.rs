//! From a request, a server name or a bare URL to a [`Route`] and its [`Target`].

use std::net::{IpAddr, Ipv4Addr};

use super::{Arrival, Local, Refusal, Route, Rules, Target};
use crate::config::{Listener, Mode};
use crate::http::{Authority, Form, Method, Name, Request, Scheme, Url};

impl Rules {
    /// Decides a request and fills `target`. After a refusal, `target` holds as much as was known.
    pub(crate) fn route(
        &self,
        arrival: &Arrival,
        request: &Request<'_>,
        target: &mut Target,
    ) -> Result<Route, Refusal> {
        let listener = self.listener(arrival.listener);
        let mut route = Route::new(arrival.client, arrival.from_loopback, listener.mode);
        target.clear();
        let aimed = self.aim(listener, arrival, request, &mut route, target);
        if !self.admits_client(arrival) {
            return Err(Refusal::Client);
        }
        if self.has_been_here(request) {
            return Err(Refusal::Loop);
        }
        route.local = Local::asked_for(request, listener.mode, || self.services.lists(target.named_host()));
        if route.local.is_some() {
            return Ok(route);
        }
        aimed?;
        if request.method != Method::Purge {
            self.check_access(&route, target)?;
            self.check_client_host(&route, request, target)?;
        } else if !self.may_purge(arrival) {
            return Err(Refusal::Purge);
        }
        self.services.apply(|| request.fields.get(Name::UserAgent), &mut route, target);
        Ok(route)
    }

    /// Decides a TLS connection to a steered name.
    pub(crate) fn route_server_name(
        &self,
        arrival: &Arrival,
        name: &str,
        target: &mut Target,
    ) -> Result<Route, Refusal> {
        let mut route =
            Route { is_tunnel: true, ..Route::new(arrival.client, arrival.from_loopback, Mode::Sni) };
        target.clear();
        let host =
            Authority::parse(name).filter(|authority| authority.host == name).ok_or(Refusal::Target)?.host;
        let port = Some(self.listener(arrival.listener).origin_port);
        target.set(&Url { scheme: Scheme::Https, authority: Authority { host, port }, path: "" }, "");
        if !self.admits_client(arrival) {
            return Err(Refusal::Client);
        }
        self.check_access(&route, target)?;
        self.services.apply(|| None, &mut route, target);
        Ok(route)
    }

    /// The key and rules of a URL that the operator names, as for a purge. No access rule applies.
    pub(crate) fn target_of(&self, url: &str, target: &mut Target) -> Result<Route, Refusal> {
        self.decide_url(Ipv4Addr::LOCALHOST.into(), url, None, target)
    }

    /// As if `client` had asked for `url`, apart from the client ranges.
    pub(crate) fn route_url(&self, client: IpAddr, url: &str, target: &mut Target) -> Result<Route, Refusal> {
        let route = self.decide_url(client, url, None, target)?;
        self.check_access(&route, target).map(|()| route)
    }

    /// As if the client of `route` had asked for `url` in the same way: for a URL that a response named.
    pub(crate) fn route_related(
        &self,
        route: &Route,
        url: &str,
        target: &mut Target,
    ) -> Result<Route, Refusal> {
        let mut related =
            Route { source: route.source, ..Route::new(route.client, route.from_loopback, route.mode) };
        self.aim_at_url(&parse_url(url, target)?, &mut related, target)?;
        self.check_access(&related, target)?;
        self.services.apply(|| None, &mut related, target);
        Ok(related)
    }

    /// Aims `next` at the absolute URL of a redirect, for a fetch that began at `first` and is stored under
    /// that key. `None`: it may not fill that key, so the redirect goes to the client.
    pub(crate) fn follow(
        &self,
        route: &Route,
        first: &Target,
        url: &str,
        next: &mut Target,
    ) -> Option<Route> {
        let url = parse_url(url, next).ok()?;
        next.set(&url, "");
        let stays = (next.scheme(), next.host(), next.port()) == (first.scheme(), first.host(), first.port());
        let may_fill = match first.group() {
            // A query that is not in the key could otherwise choose where the content comes from.
            "" => stays || !first.drops_query,
            group => self.services.is_mirror(group, next, first.port_in_key == Some(next.port())),
        };
        let route = Route { to_site: route.to_site && stays, fallback: None, ..*route };
        (may_fill && self.check_destination(&route, next).is_ok()).then_some(route)
    }

    pub(super) fn decide_url(
        &self,
        client: IpAddr,
        url: &str,
        agent: Option<&[u8]>,
        target: &mut Target,
    ) -> Result<Route, Refusal> {
        let url = parse_url(url, target)?;
        let only_reverse = self.ways_in.iter().all(|way| way.listener.mode == Mode::Reverse);
        let mode =
            if only_reverse || self.sites.claims(&url, target) { Mode::Reverse } else { Mode::Forward };
        let mut route = Route::new(client.to_canonical(), client.to_canonical().is_loopback(), mode);
        self.aim_at_url(&url, &mut route, target)?;
        self.services.apply(|| agent, &mut route, target);
        Ok(route)
    }

    fn aim_at_url(&self, url: &Url<'_>, route: &mut Route, target: &mut Target) -> Result<(), Refusal> {
        route.to_site = route.mode == Mode::Reverse;
        if route.to_site {
            return self.sites.aim_at_url(url, target);
        }
        target.set(url, "");
        Ok(())
    }

    /// Works out the origin, which each way in names in its own manner.
    fn aim(
        &self,
        listener: &Listener,
        arrival: &Arrival,
        request: &Request<'_>,
        route: &mut Route,
        target: &mut Target,
    ) -> Result<(), Refusal> {
        target.is_asterisk = request.form == Form::Asterisk;
        let path = if target.is_asterisk { "" } else { request.path };
        let authority = request.authority.ok_or(Refusal::Target);
        let mut set = |scheme, authority| target.set(&Url { scheme, authority, path }, "");
        match (listener.mode, request.form) {
            (Mode::Forward, Form::Absolute(scheme)) => set(scheme, authority?),
            (Mode::Forward, Form::Authority) => {
                route.is_tunnel = true;
                set(Scheme::Https, authority?);
            }
            (Mode::Forward, _) => return Err(Refusal::NotAbsolute),
            (_, Form::Authority) => return Err(Refusal::Connect),
            (Mode::Reverse, _) => {
                route.to_site = true;
                let scheme = if listener.tls { Scheme::Https } else { Scheme::Http };
                self.sites.aim(scheme, request.authority, path, target)?;
            }
            (Mode::Sni, _) | (_, Form::Absolute(Scheme::Https)) => return Err(Refusal::Target),
            (Mode::Steered, _) => {
                let Authority { host, port } = authority?;
                let port =
                    port.filter(|port| *port != listener.address.port()).or(Some(listener.origin_port));
                set(Scheme::Http, Authority { host, port });
            }
            (Mode::Redirect | Mode::Tproxy, _) => {
                let destination = arrival.original_destination.ok_or(Refusal::NotIntercepted)?;
                route.fallback = Some(destination);
                route.source = listener.keep_client_address.then_some(arrival.client);
                match request.authority {
                    Some(named) => set(Scheme::Http, Authority { port: Some(destination.port()), ..named }),
                    None => {
                        set(Scheme::Http, Authority::parse(&destination.to_string()).ok_or(Refusal::Target)?)
                    }
                }
            }
        }
        if target.named.host.is_empty() { Err(Refusal::Target) } else { Ok(()) }
    }

    fn may_purge(&self, arrival: &Arrival) -> bool {
        self.purge_clients.contains(arrival.client) && arrival.from_loopback == arrival.client.is_loopback()
    }

    pub(super) fn check_access(&self, route: &Route, target: &Target) -> Result<(), Refusal> {
        self.check_destination(route, target)?;
        let needs_listing = matches!(route.mode, Mode::Steered | Mode::Sni);
        if needs_listing && !self.services.lists(target.named_host()) {
            Err(Refusal::Unlisted)
        } else {
            Ok(())
        }
    }

    fn check_destination(&self, route: &Route, target: &Target) -> Result<(), Refusal> {
        if self.blocked.find(target.named_host(), || target.named_path()).is_some() {
            return Err(Refusal::Blocked);
        }
        self.guard.judge_early(route, target)
    }

    /// Behind `origin` the target bears the origin's name, but a block list knows the one that clients use.
    fn check_client_host(
        &self,
        route: &Route,
        request: &Request<'_>,
        scratch: &mut Target,
    ) -> Result<(), Refusal> {
        let authority = request.authority.filter(|_| route.to_site && self.blocked.entries() > 0);
        let is_blocked = |host: &str| self.blocked.find(host, || request.path).is_some();
        match authority {
            Some(authority) if scratch.with_normal_host(authority.host, is_blocked) => Err(Refusal::Blocked),
            _ => Ok(()),
        }
    }
}

/// Also empties `target`.
fn parse_url<'u>(url: &'u str, target: &mut Target) -> Result<Url<'u>, Refusal> {
    target.clear();
    Url::parse(url).filter(|url| !url.authority.host.trim_end_matches('.').is_empty()).ok_or(Refusal::Target)
}
