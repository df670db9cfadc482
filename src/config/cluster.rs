//! The polling server, parents and siblings.

use super::{Error, Table, parse};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ClusterSettings {
    pub(crate) poller: Option<String>,
}

pub(super) fn read(root: &Table) -> Result<ClusterSettings, Error> {
    Ok(ClusterSettings { poller: root.value("poller", parse::text)? })
}
