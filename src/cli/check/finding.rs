//! One thing that `millpond check` found.

use std::fmt;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Finding {
    Fine(String),
    /// The cache will run, but slower or less safely than it could.
    Advice {
        what: String,
        remedy: String,
    },
    /// The cache will not start, or not do what the settings say.
    Problem {
        what: String,
        remedy: String,
    },
}

pub(super) fn fine(what: impl ToString) -> Finding {
    Finding::Fine(what.to_string())
}

pub(super) fn advice(what: impl ToString, remedy: impl ToString) -> Finding {
    Finding::Advice { what: what.to_string(), remedy: remedy.to_string() }
}

pub(super) fn problem(what: impl ToString, remedy: impl ToString) -> Finding {
    Finding::Problem { what: what.to_string(), remedy: remedy.to_string() }
}

impl Finding {
    /// From an error that reads "thing: cause; remedy".
    pub(super) fn from_error(error: impl ToString) -> Finding {
        let text = error.to_string();
        let (what, remedy) = text.rsplit_once("; ").unwrap_or((&text, "look at dmesg"));
        problem(what, remedy)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mark, text) = match self {
            Finding::Fine(what) => ("ok", what.clone()),
            Finding::Advice { what, remedy } => ("advice", format!("{what}\nremedy: {remedy}")),
            Finding::Problem { what, remedy } => ("PROBLEM", format!("{what}\nremedy: {remedy}")),
        };
        write!(out, "  {mark:8} {}", text.replace('\n', "\n           "))
    }
}

pub(super) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// Writes CPUs as the settings do: `0-3,8`.
pub(super) fn cpu_list(cpus: impl IntoIterator<Item = usize>) -> String {
    let cpus = Vec::from_iter(std::collections::BTreeSet::from_iter(cpus));
    let runs = cpus.chunk_by(|cpu, next| cpu + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}
