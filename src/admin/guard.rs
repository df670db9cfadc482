//! Who may change things through the admin port. A pure decision.
//!
//! - No browser may, whatever its address or token: a web page can make one send a POST anywhere, but
//!   cannot keep it from saying that a page did.
//! - A program on this machine may. A request that a proxy relayed is not one, wherever it connects from.
//! - Everybody else needs the token.

use std::net::IpAddr;

use hyper::header::AUTHORIZATION;
use hyper::{HeaderMap, StatusCode};
use subtle::ConstantTimeEq;

const BROWSER_FIELDS: [&str; 3] = ["origin", "referer", "sec-fetch-site"];
const PROXY_FIELDS: [&str; 4] = ["via", "forwarded", "x-forwarded-for", "x-real-ip"];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("web pages may not change the cache; use `millpond purge` or curl")]
    WebPage,
    #[error("this cache takes changes from its own machine only; give it an admin token to allow others")]
    NoTokenSet,
    #[error("changes from another machine need the admin token; send `Authorization: Bearer TOKEN`")]
    TokenMissing,
    #[error("the admin token is wrong")]
    TokenWrong,
}

impl Refusal {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Refusal::WebPage | Refusal::NoTokenSet => StatusCode::FORBIDDEN,
            Refusal::TokenMissing | Refusal::TokenWrong => StatusCode::UNAUTHORIZED,
        }
    }
}

pub(super) fn may_change(client: IpAddr, fields: &HeaderMap, token: Option<&str>) -> Result<(), Refusal> {
    let has_any = |names: &[&str]| names.iter().any(|name| fields.contains_key(*name));
    if has_any(&BROWSER_FIELDS) {
        return Err(Refusal::WebPage);
    }
    let is_local = client.to_canonical().is_loopback() && !has_any(&PROXY_FIELDS);
    match (token.filter(|token| !token.is_empty()), bearer(fields)) {
        (Some(token), Some(given)) if bool::from(token.as_bytes().ct_eq(given)) => Ok(()),
        (Some(_), Some(_)) => Err(Refusal::TokenWrong),
        _ if is_local => Ok(()),
        (Some(_), None) => Err(Refusal::TokenMissing),
        (None, _) => Err(Refusal::NoTokenSet),
    }
}

fn bearer(fields: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = fields.get(AUTHORIZATION)?.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    const RIGHT: (&str, &str) = ("authorization", "Bearer sesame");

    fn decide(client: &str, fields: &[(&str, &str)], token: Option<&str>) -> Result<(), Refusal> {
        let fields = fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        may_change(client.parse().unwrap(), &fields.collect(), token)
    }

    #[test]
    fn programs_on_this_machine_need_no_token() {
        for client in ["127.0.0.1", "::1", "::ffff:127.0.0.1"] {
            assert_eq!(decide(client, &[], None), Ok(()));
            assert_eq!(decide(client, &[], Some("sesame")), Ok(()));
        }
    }

    #[test]
    fn other_machines_need_the_token() {
        assert_eq!(decide("10.0.0.2", &[RIGHT], Some("sesame")), Ok(()));
        assert_eq!(decide("10.0.0.2", &[], Some("sesame")), Err(Refusal::TokenMissing));
        assert_eq!(decide("10.0.0.2", &[RIGHT], Some("sesame2")), Err(Refusal::TokenWrong));
        assert_eq!(decide("10.0.0.2", &[RIGHT], None), Err(Refusal::NoTokenSet));
        assert_eq!(decide("10.0.0.2", &[("authorization", "Bearer ")], Some("")), Err(Refusal::NoTokenSet));
    }

    #[test]
    fn a_request_relayed_by_a_proxy_on_this_machine_counts_as_remote() {
        for name in PROXY_FIELDS {
            assert_eq!(decide("127.0.0.1", &[(name, "x")], Some("sesame")), Err(Refusal::TokenMissing));
            assert_eq!(decide("127.0.0.1", &[(name, "x"), RIGHT], Some("sesame")), Ok(()));
        }
    }

    #[test]
    fn a_browser_is_refused_even_on_this_machine_and_with_the_token() {
        for name in BROWSER_FIELDS {
            assert_eq!(decide("127.0.0.1", &[(name, "null"), RIGHT], Some("sesame")), Err(Refusal::WebPage));
        }
    }
}
