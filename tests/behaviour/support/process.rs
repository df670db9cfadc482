//! Runs the real binary, and ends it with the test.

use std::ffi::OsString;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal};
use tempfile::NamedTempFile;

use super::eventually;

pub(super) fn binary() -> OsString {
    std::env::var_os("MILLPOND").unwrap_or_else(|| env!("CARGO_BIN_EXE_millpond").into())
}

/// The command `millpond`, to which the test adds arguments.
pub(crate) fn millpond() -> Command {
    Command::new(binary())
}

/// A running program whose output can be read at any time. Dropping it kills it.
pub(crate) struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command.stdin(Stdio::null()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, stdout, stderr }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    pub(crate) fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    /// Waits for a whole line on standard error that contains `text`, and gives what follows `text` in it.
    #[track_caller]
    pub(crate) fn await_stderr(&self, text: &str) -> String {
        let mut rest = None;
        eventually(&format!("it says {text:?}"), || {
            let (ended, said) = (self.has_ended(), self.stderr());
            rest = said.split_once(text).and_then(|(_, rest)| Some(rest.split_once('\n')?.0.to_owned()));
            assert!(rest.is_some() || !ended, "it ended without saying {text:?}");
            rest.is_some()
        });
        rest.unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        if !self.has_ended() {
            rustix::process::kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.has_ended());
        self.child.wait().unwrap()
    }

    pub(crate) fn resident_bytes(&self) -> u64 {
        let pages = std::fs::read_to_string(format!("/proc/{}/statm", self.id())).unwrap();
        pages.split(' ').nth(1).unwrap().parse::<u64>().unwrap() * rustix::param::page_size() as u64
    }

    fn has_ended(&self) -> bool {
        use rustix::process::{WaitId, WaitIdOptions as Options, waitid};
        let peek = Options::EXITED | Options::NOHANG | Options::NOWAIT;
        !matches!(waitid(WaitId::Pid(Pid::from_child(&self.child)), peek), Ok(None))
    }
}

fn contents(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into_owned()
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let said = self.stderr();
        if std::thread::panicking() {
            let log = self.stdout();
            let last_lines: Vec<&str> = log.lines().rev().take(12).collect();
            eprintln!(
                "--- its standard error:\n{said}--- its last output, newest first:\n{}",
                last_lines.join("\n")
            );
        } else {
            assert!(!said.contains("panicked at"), "the process panicked:\n{said}");
        }
    }
}
