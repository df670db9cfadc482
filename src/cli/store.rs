//! `millpond store`.

use super::Outcome;

/// Inspect, verify or format a store
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
