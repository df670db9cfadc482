//! What /proc and /sys say. A file that a kernel or a container lacks is simply not known.

use std::path::{Path, PathBuf};

use crate::config::parse;

pub(super) struct Machine {
    root: PathBuf,
}

impl Machine {
    pub(super) fn this() -> Machine {
        Machine { root: "/".into() }
    }

    /// The file's text without the space around it. `path` has no leading slash.
    pub(super) fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(std::fs::read_to_string(self.root.join(path)).ok()?.trim().to_owned())
    }

    pub(super) fn number(&self, path: impl AsRef<Path>) -> Option<u64> {
        self.read(path)?.parse().ok()
    }

    pub(super) fn cpus(&self, path: impl AsRef<Path>) -> Option<Vec<usize>> {
        parse::cpus(&self.read(path)?).ok()
    }

    /// The present one of the choices in a file such as `always [madvise] never`.
    pub(super) fn choice(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(self.read(path)?.split_once('[')?.1.split_once(']')?.0.to_owned())
    }

    pub(super) fn names_in(&self, folder: impl AsRef<Path>) -> Vec<String> {
        let entries = std::fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.map(|entry| entry.file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    /// Where a link leads, as a path that the other methods take.
    pub(super) fn resolve(&self, path: impl AsRef<Path>) -> Option<PathBuf> {
        self.root.join(path).canonicalize().ok()
    }

    /// Runs `inspect` on a machine that has just these files.
    #[cfg(test)]
    pub(super) fn with<T>(files: &[(&str, &str)], inspect: impl FnOnce(&Machine) -> T) -> T {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| std::fs::write(path, text))
                .unwrap();
        }
        inspect(&Machine { root: root.path().into() })
    }
}
