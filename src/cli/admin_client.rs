//! Talks to the admin port of a running cache.

use std::fmt;
use std::time::Duration;

use ureq::http::Response;
use ureq::{Agent, Body};
use url::Url;

pub(super) const DEFAULT_NODE: &str = "127.0.0.1:9128";
const DEFAULT_PORT: u16 = 9128;
const ANSWER_LIMIT_BYTES: u64 = 64 << 20;

/// The address of an admin port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Node {
    authority: String,
}

impl std::str::FromStr for Node {
    type Err = &'static str;

    /// Takes `host`, `host:port` or `http://host:port/`.
    fn from_str(text: &str) -> Result<Node, Self::Err> {
        const REMEDY: &str = "write the address of an admin port, such as 127.0.0.1:9128 or [::1]:9128";
        let text = text.trim();
        // Under a scheme with no default port, an explicit :80 is kept.
        let url = Url::parse(&format!("admin://{}", text.strip_prefix("http://").unwrap_or(text)));
        let url = url
            .ok()
            .filter(|url| matches!(url.path(), "" | "/") && url.username().is_empty())
            .ok_or(REMEDY)?;
        let host = url.host_str().ok_or(REMEDY)?;
        Ok(Node { authority: format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT)) })
    }
}

impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.authority)
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("no answer ({0}); check that millpond runs there and that this is its admin address")]
    Unreachable(String),
    #[error("{}", printable(.0))]
    Refused(String),
    #[error("its answer is not that of a millpond admin port; give the address of its `admin` setting")]
    Foreign,
}

impl From<ureq::Error> for Error {
    fn from(error: ureq::Error) -> Error {
        match error {
            ureq::Error::Io(cause) => Error::Unreachable(cause.to_string()),
            ureq::Error::Timeout(_) => Error::Unreachable("timed out".into()),
            ureq::Error::Protocol(_) => Error::Foreign,
            other => Error::Unreachable(other.to_string()),
        }
    }
}

pub(super) struct Client {
    agent: Agent,
    node: Node,
}

impl Client {
    pub(super) fn new(node: &Node, timeout: Duration) -> Client {
        // `http_proxy` is ignored: it often names this very cache, and the token is for the node alone.
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(timeout.min(Duration::from_secs(5))))
            .timeout_global(Some(timeout));
        Client { agent: config.build().into(), node: node.clone() }
    }

    pub(super) fn get(&self, path: &str) -> Result<String, Error> {
        text_of(self.agent.get(format!("http://{}{path}", self.node)).call()?)
    }

    pub(super) fn post(
        &self,
        path: &str,
        parameter: (&str, &str),
        token: Option<&str>,
    ) -> Result<String, Error> {
        let mut request =
            self.agent.post(format!("http://{}{path}", self.node)).query(parameter.0, parameter.1);
        if let Some(token) = token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        text_of(request.send(&[])?)
    }
}

fn text_of(mut response: Response<Body>) -> Result<String, Error> {
    #[derive(serde::Deserialize)]
    struct Problem {
        error: String,
    }

    let text = response.body_mut().with_config().limit(ANSWER_LIMIT_BYTES).read_to_vec()?;
    let text = String::from_utf8(text).map_err(|_| Error::Foreign)?;
    if response.status().is_success() {
        return Ok(text);
    }
    Err(serde_json::from_str(&text).map_or(Error::Foreign, |Problem { error }| Error::Refused(error)))
}

/// Keeps text from elsewhere from steering the terminal.
pub(super) fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_written_with_or_without_scheme_and_port() {
        for (text, address) in
            [("cache1", "cache1:9128"), (" 10.0.0.1:80", "10.0.0.1:80"), ("http://[::1]:9000/", "[::1]:9000")]
        {
            assert_eq!(text.parse::<Node>().unwrap().to_string(), address);
        }
        for text in ["", "https://cache1", "cache1:port", "cache1/purge", "me@cache1"] {
            assert!(text.parse::<Node>().is_err(), "{text}");
        }
    }
}
