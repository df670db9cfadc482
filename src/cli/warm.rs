//! `millpond warm`.

use super::Outcome;

/// Fill a running cache from a list of URLs
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
