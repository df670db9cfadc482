//! `millpond origin`.

use super::Outcome;

/// Run an origin for load tests
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
