//! Installing, watching and running the cache.

mod admin;
mod check;
mod lifecycle;
mod load;
mod log;
mod package;
mod page;
mod prometheus;
mod tuning;

use std::path::{Path, PathBuf};
use std::process::Command;

/// A file of the project.
fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn read(path: &str) -> String {
    std::fs::read_to_string(project(path)).unwrap()
}

/// A program that has ended.
#[derive(Debug)]
struct Ran {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

#[track_caller]
fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ran { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

impl Ran {
    /// Gives its output.
    #[track_caller]
    fn succeeded(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Gives its output.
    #[track_caller]
    fn failed_saying(self, words: &str) -> String {
        assert!(self.code.is_some_and(|code| code != 0) && self.stderr.contains(words), "{self:#?}");
        self.stdout
    }
}
