//! One function for each admin route.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use serde_json::json;
use tokio::time::timeout;

use super::{Appliance, Failure, Purge, guard, page};
use crate::observe::catalog::process::PURGES;

type Response = hyper::Response<Full<Bytes>>;

const ROLL_CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// For a purge or look-up, which wait for a disk.
const DISK_TIMEOUT: Duration = Duration::from_secs(30);

const TEXT: &str = "text/plain; charset=utf-8";
const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A request that was not carried out. It is sent as `{"error": …}`.
struct Problem(StatusCode, String);

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Problem {
        match failure {
            Failure::Invalid(reason) => Problem(StatusCode::BAD_REQUEST, reason),
            Failure::Unavailable(reason) => Problem(StatusCode::SERVICE_UNAVAILABLE, reason),
        }
    }
}

pub(super) async fn answer(
    request: &Parts,
    client: IpAddr,
    appliance: Option<Arc<dyn Appliance>>,
) -> Response {
    let path = request.uri.path();
    let (allowed, is_allowed) = match path {
        "/purge" => ("POST", request.method == Method::POST),
        _ => ("GET, HEAD", matches!(request.method, Method::GET | Method::HEAD)),
    };
    let result = match (path, appliance) {
        _ if !is_allowed => Err(Problem(StatusCode::METHOD_NOT_ALLOWED, format!("{path} takes {allowed}"))),
        ("/metrics", _) => Ok(respond(EXPOSITION, crate::observe::exposition())),
        ("/healthz" | "/readyz", None) => Ok(respond(TEXT, "ok\n")),
        ("/healthz", Some(appliance)) => health(&*appliance).await,
        ("/readyz", Some(appliance)) => readiness(&*appliance),
        ("/", Some(_)) => Ok(status_page()),
        ("/status", Some(appliance)) => Ok(status(&*appliance)),
        ("/lookup", Some(appliance)) => look_up(request, &*appliance).await,
        ("/purge", Some(appliance)) => purge(request, client, appliance).await,
        (_, Some(_)) => Err(not_found("/, /metrics, /healthz, /readyz, /status, /lookup and /purge")),
        (_, None) => Err(not_found("/metrics, /healthz and /readyz")),
    };
    result.unwrap_or_else(|Problem(status, reason)| {
        let mut response = respond_json(&json!({ "error": reason }));
        *response.status_mut() = status;
        match status {
            StatusCode::METHOD_NOT_ALLOWED => with_field(response, header::ALLOW, allowed),
            StatusCode::UNAUTHORIZED => with_field(response, header::WWW_AUTHENTICATE, "Bearer"),
            _ => response,
        }
    })
}

fn not_found(routes: &str) -> Problem {
    Problem(StatusCode::NOT_FOUND, format!("this is an admin port of millpond; its routes are {routes}"))
}

async fn health(appliance: &dyn Appliance) -> Result<Response, Problem> {
    let stuck = |_| Failure::Unavailable(format!("a shard did not answer within {ROLL_CALL_TIMEOUT:?}"));
    timeout(ROLL_CALL_TIMEOUT, appliance.roll_call()).await.map_err(stuck)?;
    Ok(respond(TEXT, "ok\n"))
}

fn readiness(appliance: &dyn Appliance) -> Result<Response, Problem> {
    if !appliance.is_ready() {
        return Err(Failure::Unavailable("the cache is starting or stopping".into()).into());
    }
    Ok(respond(TEXT, "ok\n"))
}

fn status_page() -> Response {
    let response = respond("text/html; charset=utf-8", page::HTML);
    with_field(response, header::CONTENT_SECURITY_POLICY, page::security_policy())
}

fn status(appliance: &dyn Appliance) -> Response {
    let version = env!("CARGO_PKG_VERSION");
    respond_json(&json!({ "version": version, "ready": appliance.is_ready(), "facts": appliance.facts() }))
}

async fn look_up(request: &Parts, appliance: &dyn Appliance) -> Result<Response, Problem> {
    let Some((_, url)) = sole_parameter(request).filter(|(name, _)| name == "url") else {
        return Err(Failure::Invalid("give one url=, with its value percent-encoded".into()).into());
    };
    Ok(respond_json(&within_disk_timeout(appliance.look_up(url)).await?))
}

async fn purge(request: &Parts, client: IpAddr, appliance: Arc<dyn Appliance>) -> Result<Response, Problem> {
    guard::may_change(client, &request.headers, appliance.admin_token().as_deref())
        .map_err(|refusal| Problem(refusal.status(), refusal.to_string()))?;
    let Some(purge) = sole_parameter(request).and_then(|(scope, text)| Purge::of(&scope, text)) else {
        let remedy =
            "give one of url=, prefix=, host= or service= in the query, with its value percent-encoded";
        return Err(Failure::Invalid(remedy.into()).into());
    };
    // In a task of its own, so that a client that leaves cannot stop it halfway.
    let task = tokio::spawn(async move {
        let found = appliance.purge(purge.clone()).await?;
        let (scope, target) = purge.parts();
        PURGES.add(scope, 1);
        tracing::info!("purged {} {target:?} for {client}", scope.name());
        Ok(json!({ "scope": scope.name(), "target": target, "found": found }))
    });
    let done = async { task.await.map_err(|error| Failure::Unavailable(error.to_string()))? };
    Ok(respond_json(&within_disk_timeout(done).await?))
}

async fn within_disk_timeout<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let late =
        |_| Failure::Unavailable(format!("the store did not answer within {DISK_TIMEOUT:?}; try again"));
    timeout(DISK_TIMEOUT, work).await.map_err(late)?
}

/// The query's only parameter. A second one is most likely the unencoded rest of a URL.
fn sole_parameter(request: &Parts) -> Option<(String, String)> {
    let mut parameters = url::form_urlencoded::parse(request.uri.query()?.as_bytes());
    let (name, value) = parameters.next()?;
    let value = value.trim();
    (parameters.next().is_none() && !value.is_empty()).then(|| (name.into_owned(), value.to_owned()))
}

fn respond_json(value: &impl serde::Serialize) -> Response {
    respond("application/json", format!("{}\n", json!(value)))
}

fn respond(content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let response = with_field(Response::new(Full::new(body.into())), header::CONTENT_TYPE, content_type);
    let response = with_field(response, header::CACHE_CONTROL, "no-store");
    with_field(response, header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

fn with_field(mut response: Response, name: header::HeaderName, value: &'static str) -> Response {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}
