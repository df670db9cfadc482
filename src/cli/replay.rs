//! `millpond replay`.

use super::Outcome;

/// Play a trace against a running proxy
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
