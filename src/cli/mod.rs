//! The command line: one file for each command.

mod admin_client;
mod check;
mod completions;
mod explain;
mod manual;
mod origin;
mod poller;
mod purge;
mod replay;
mod serve;
mod simulate;
mod steer;
mod store;
mod top;
mod warm;

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// How a command ended. An error is printed as `error: …` and makes the exit status 1.
pub(crate) type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

/// An HTTP cache appliance for ISPs
#[derive(Parser)]
#[command(name = "millpond", version, max_term_width = 110)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

// Each command's help text is the comment on its `Args`.
#[derive(Subcommand)]
enum Command {
    Serve(Box<serve::Args>),
    Check(Box<check::Args>),
    Explain(Box<explain::Args>),
    Top(Box<top::Args>),
    Purge(Box<purge::Args>),
    Warm(Box<warm::Args>),
    Store(Box<store::Args>),
    Steer(Box<steer::Args>),
    Poller(Box<poller::Args>),
    Simulate(Box<simulate::Args>),
    Replay(Box<replay::Args>),
    Origin(Box<origin::Args>),
    Completions(Box<completions::Args>),
    Manual(Box<manual::Args>),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Command::Serve(args) => serve::run(*args),
            Command::Check(args) => check::run(*args),
            Command::Explain(args) => explain::run(*args),
            Command::Top(args) => top::run(*args),
            Command::Purge(args) => purge::run(*args),
            Command::Warm(args) => warm::run(*args),
            Command::Store(args) => store::run(*args),
            Command::Steer(args) => steer::run(*args),
            Command::Poller(args) => poller::run(*args),
            Command::Simulate(args) => simulate::run(*args),
            Command::Replay(args) => replay::run(*args),
            Command::Origin(args) => origin::run(*args),
            Command::Completions(args) => completions::run(*args),
            Command::Manual(args) => manual::run(*args),
        }
    }
}

/// Runs the command that the process was started with.
pub fn run() -> ExitCode {
    crate::io::share_system_heap();
    let command = CommandLine::parse().command;
    crate::observe::start();
    match command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_left(error.as_ref()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error closed there is nobody left to tell.
            let _ = writeln!(std::io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Whether the output went to something like `head` that has seen enough.
fn reader_left(error: &(dyn Error + 'static)) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_flags_of_every_command_are_consistent() {
        super::CommandLine::command().debug_assert();
    }
}
