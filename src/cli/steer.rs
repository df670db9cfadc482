//! `millpond steer`.

use super::Outcome;

/// Write the DNS records that steer clients to the cache
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args) -> Outcome {
    Err("this command is not written yet".into())
}
