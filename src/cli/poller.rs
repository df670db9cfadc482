//! `millpond poller`.

use super::Outcome;

/// Run the polling server beyond the expensive link
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
