//! Admission: is this object worth a write? Every decision takes constant time.

pub(crate) mod weighted;

use crate::config::{FilterName, PolicySettings};
use crate::observe::Shard;
use crate::policy::{Object, Timings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decision {
    Admitted,
    /// It would save too little for its size.
    LowRating,
}

impl Decision {
    pub(crate) fn admits(self) -> bool {
        self == Self::Admitted
    }
}

pub(crate) struct Filter {
    name: FilterName,
}

impl Filter {
    pub(crate) fn new(settings: &PolicySettings, _capacity_bytes: u64) -> Self {
        Self { name: settings.filter }
    }

    /// Decides on an object, or on one chunk of a long transfer with that chunk's timings.
    pub(crate) fn admit(&mut self, object: &Object, timings: &Timings, _has_free_space: bool) -> Decision {
        match self.name {
            FilterName::Weighted if weighted::rating(object.size_bytes, timings) < 0.0 => Decision::LowRating,
            _ => Decision::Admitted,
        }
    }

    pub(crate) fn hit(&mut self, _object: &Object) {}

    pub(crate) fn set_capacity(&mut self, _capacity_bytes: u64) {}

    /// How much of the write budget is unspent, from 0 to 1.
    pub(crate) fn set_budget_left(&mut self, _share: f32) {}

    pub(crate) fn publish(&mut self, _shard: Shard) {}

    pub(crate) fn memory_bytes(&self) -> usize {
        0
    }
}
