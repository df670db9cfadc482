//! Settings of the replacement policy and the admission filter.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::{Error, Table, parse};

/// What decides which objects stay on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub(crate) enum PolicyName {
    #[default]
    Auto,
    Cera,
    Gds,
    Gdsf,
    Lru,
    Fifo,
    Lfu,
    Lfuda,
    LruThreshold,
    LruMin,
    Size,
    Log2Size,
    Hybrid,
    Mix,
    Mpdrc,
    LruDistance,
    ModifiedLruDistance,
    Slru,
    #[value(name = "s3-fifo", alias = "s3fifo")]
    S3Fifo,
    Sieve,
}

/// What a miss costs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub(crate) enum Cost {
    #[default]
    Packets,
    Latency,
    Bytes,
    Hits,
}

/// What decides which objects are written to disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum FilterName {
    #[default]
    Adaptive,
    Weighted,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PolicySettings {
    pub(crate) policy: PolicyName,
    pub(crate) cost: Cost,
    pub(crate) filter: FilterName,
    /// The largest object that `lru-threshold` takes.
    pub(crate) lru_threshold_bytes: u64,
}

impl Default for PolicySettings {
    fn default() -> Self {
        Self {
            policy: PolicyName::default(),
            cost: Cost::default(),
            filter: FilterName::default(),
            lru_threshold_bytes: 512 << 10,
        }
    }
}

pub(super) fn read(table: &Table) -> Result<PolicySettings, Error> {
    let default = PolicySettings::default();
    Ok(PolicySettings {
        policy: table.value("policy", parse::choice)?.unwrap_or(default.policy),
        cost: table.value("cost", parse::choice)?.unwrap_or(default.cost),
        filter: table.value("filter", parse::choice)?.unwrap_or(default.filter),
        lru_threshold_bytes: table
            .value("lru-threshold", parse::size)?
            .unwrap_or(default.lru_threshold_bytes),
    })
}

macro_rules! display_as_typed {
    ($($choice:ty),*) => {$(
        impl fmt::Display for $choice {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.to_possible_value().map_or(Ok(()), |value| out.pad(value.get_name()))
            }
        }
    )*};
}

display_as_typed!(PolicyName, Cost, FilterName);
