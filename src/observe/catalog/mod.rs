//! Every metric, declared once. `/metrics` and `docs/metrics.md` are both made from these files.

pub(crate) mod cluster;
pub(crate) mod network;
pub(crate) mod policy;
pub(crate) mod process;
pub(crate) mod proxy;
pub(crate) mod store;

use super::label::labels;
use super::metric::{Family, metrics, slots_before};

#[derive(Clone, Copy)]
enum Area {
    Proxy,
    Policy,
    Store,
    Network,
    Cluster,
    Process,
}

const AREA_SLOTS: [usize; 6] =
    [proxy::SLOTS, policy::SLOTS, store::SLOTS, network::SLOTS, cluster::SLOTS, process::SLOTS];

impl Area {
    const fn first_slot(self) -> usize {
        slots_before(&AREA_SLOTS, self as usize)
    }
}

/// The words in each thread's block.
pub(super) const SLOTS: usize = slots_before(&AREA_SLOTS, AREA_SLOTS.len());

/// The metrics under their headings in the reference.
pub(super) const SECTIONS: [(&str, &[Family]); 6] = [
    ("Requests", proxy::FAMILIES),
    ("Filter and policy", policy::FAMILIES),
    ("Store", store::FAMILIES),
    ("Network and rules", network::FAMILIES),
    ("Poller, prefetching and neighbours", cluster::FAMILIES),
    ("Process", process::FAMILIES),
];

pub(super) fn families() -> impl Iterator<Item = &'static Family> {
    SECTIONS.into_iter().flat_map(|(_, families)| families)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_metric_has_a_name_and_slots_of_its_own() {
        let (mut names, mut next_slot) = (HashSet::new(), 0);
        for family in families() {
            assert!(names.insert(family.name), "{} is declared twice", family.name);
            assert_eq!(family.first_slot, next_slot, "{}", family.name);
            let series: usize = family.dimensions.iter().map(|dimension| dimension.count).product();
            next_slot += series * family.kind.slots_per_series();
        }
        assert_eq!(next_slot, SLOTS);
    }

    #[test]
    fn counters_and_only_counters_end_in_total() {
        for family in families() {
            assert_eq!(
                family.name.ends_with("_total"),
                family.kind.type_name() == "counter",
                "{}",
                family.name
            );
        }
    }
}
