//! Where the store lives and how large it is.

use std::path::PathBuf;

use super::{Error, Table, parse};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoreSettings {
    /// Empty for a file in the user's cache folder.
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) size_bytes: u64,
}

pub(super) fn read(root: &Table) -> Result<StoreSettings, Error> {
    Ok(StoreSettings {
        paths: root.paths("store")?.unwrap_or_default(),
        size_bytes: root.value("store-size", parse::size_within(16 << 20..=u64::MAX))?.unwrap_or(1 << 30),
    })
}
