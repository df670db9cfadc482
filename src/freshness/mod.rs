//! The rules of a shared cache (RFC 9111, 5861, 8246 and 9213): what may be stored, for how long, and
//! which requests it answers.
//!
//! Nothing here does I/O. Time is an argument, in milliseconds since 1970.

mod assess;
mod conditional;
mod directives;
mod lifetime;
pub(crate) mod stored;
mod validators;
pub(crate) mod vary;

#[cfg(test)]
mod laws;
#[cfg(test)]
mod tests;

pub(crate) use assess::{Exchange, Lifetimes, NotStorable, Options, assess};
pub(crate) use conditional::{Precondition, evaluate_preconditions, range_applies};
pub(crate) use directives::RequestDirectives;
pub(crate) use lifetime::{Failure, Freshness, Verdict};
pub(crate) use validators::Validators;
