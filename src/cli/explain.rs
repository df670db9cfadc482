//! `millpond explain`.

use super::Outcome;

/// Tell which rule, key and lifetime apply to a URL, and why
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
