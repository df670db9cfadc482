//! Why a request gets no ordinary response.

use crate::http::BadRequest;
use crate::observe::Tag;
use crate::observe::catalog::proxy::Outcome;
use crate::rules::Refusal;
use crate::upstream::Failure;

/// An error response of the cache's own.
pub(super) struct Problem {
    pub(super) status: u16,
    /// The error type for Proxy-Status (RFC 9209 section 2.3).
    pub(super) error: &'static str,
    pub(super) text: String,
    pub(super) outcome: Outcome,
    pub(super) tag: Tag,
}

impl Problem {
    pub(super) fn new(status: u16, error: &'static str, text: impl ToString) -> Self {
        Self { status, error, text: text.to_string(), outcome: Outcome::Error, tag: Tag::None }
    }

    pub(super) fn of_client(status: u16, text: impl ToString) -> Self {
        Self::new(status, "http_request_error", text)
    }
}

impl From<BadRequest> for Problem {
    fn from(bad: BadRequest) -> Self {
        Self::of_client(bad.status(), bad)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        refusal.count();
        let problem = Self::new(refusal.status(), refusal.proxy_status(), refusal);
        if problem.status == 400 {
            problem
        } else {
            Self { outcome: Outcome::Denied, tag: Tag::Denied, ..problem }
        }
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        if let Failure::Refused(refusal) = failure {
            return refusal.into();
        }
        let (status, error) = failure.report();
        Self { tag: Tag::Miss, ..Self::new(status, error, failure) }
    }
}

/// How a step ends a request early.
pub(super) enum Stop {
    /// Nothing has been sent, so the client can be told.
    Refuse(Box<Problem>),
    /// The response is cut, or the client is gone.
    Abort,
}

impl<P: Into<Problem>> From<P> for Stop {
    fn from(problem: P) -> Self {
        Self::Refuse(Box::new(problem.into()))
    }
}
