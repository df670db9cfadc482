//! `millpond completions`.

use std::io::Write;

use clap::CommandFactory;

use super::{CommandLine, Outcome};

/// Print the completion script for a shell
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The shell to write for
    shell: clap_complete::Shell,
}

pub(crate) fn run(args: Args) -> Outcome {
    // The generator panics on a failed write, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut CommandLine::command(), "millpond", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
