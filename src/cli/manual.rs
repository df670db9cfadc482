//! `millpond manual`, which packaging runs.

use std::path::PathBuf;

use clap::CommandFactory;

use super::{CommandLine, Outcome};

/// Write a man page for each command into a folder
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder, which is made if it is missing
    folder: PathBuf,
}

pub(crate) fn run(Args { folder }: Args) -> Outcome {
    std::fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(CommandLine::command(), &folder))
        .map_err(|error| format!("cannot write man pages to {}: {error}", folder.display()).into())
}
