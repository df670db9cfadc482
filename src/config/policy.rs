//! The replacement policy, the cost of a miss and the admission filter.

use super::{Error, Table, parse};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PolicySettings {
    pub(crate) policy: Option<String>,
    pub(crate) cost: Option<String>,
    pub(crate) filter: Option<String>,
}

pub(super) fn read(root: &Table) -> Result<PolicySettings, Error> {
    Ok(PolicySettings {
        policy: root.value("policy", parse::text)?,
        cost: root.value("cost", parse::text)?,
        filter: root.value("filter", parse::text)?,
    })
}
