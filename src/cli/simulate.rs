//! `millpond simulate`.

use super::Outcome;

/// Compare policies and cache sizes on a request trace
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
