//! Admission: is this object worth a write? Every decision takes constant time.

mod adaptive;
mod sample;
pub(crate) mod weighted;

use crate::config::{FilterName, PolicySettings};
use crate::observe::Shard;
use crate::observe::catalog::policy::{self as metrics, Reason, Term, Verdict};
use crate::policy::{Object, Timings};
use adaptive::Adaptive;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decision {
    NoFilter,
    FreeSpace,
    HighRating,
    /// It would save too little for its size.
    LowRating,
}

impl Decision {
    pub(crate) fn admits(self) -> bool {
        self != Self::LowRating
    }
}

enum Kind {
    Off,
    Weighted,
    Adaptive(Box<Adaptive>),
}

pub(crate) struct Filter {
    kind: Kind,
    /// By [`Decision`], since they were last published.
    decisions: [u64; 4],
    refused_bytes: u64,
}

impl Filter {
    pub(crate) fn new(settings: &PolicySettings, capacity_bytes: u64) -> Self {
        let kind = match settings.filter {
            FilterName::Off => Kind::Off,
            FilterName::Weighted => Kind::Weighted,
            FilterName::Adaptive => Kind::Adaptive(Box::new(Adaptive::new(settings, capacity_bytes))),
        };
        Self { kind, decisions: [0; 4], refused_bytes: 0 }
    }

    /// Decides on an object, or on one chunk of a long transfer with that chunk's timings.
    pub(crate) fn admit(&mut self, object: &Object, timings: &Timings, has_free_space: bool) -> Decision {
        let by_rating = |admitted| if admitted { Decision::HighRating } else { Decision::LowRating };
        let decision = match &mut self.kind {
            Kind::Off => Decision::NoFilter,
            Kind::Weighted => by_rating(weighted::rating(object.size_bytes, timings) >= 0.0),
            Kind::Adaptive(adaptive) => match adaptive.admit(object, has_free_space) {
                _ if has_free_space => Decision::FreeSpace,
                admitted => by_rating(admitted),
            },
        };
        self.decisions[decision as usize] += 1;
        self.refused_bytes += if decision.admits() { 0 } else { object.size_bytes };
        decision
    }

    pub(crate) fn hit(&mut self, object: &Object) {
        if let Kind::Adaptive(adaptive) = &mut self.kind {
            adaptive.hit(object);
        }
    }

    pub(crate) fn set_capacity(&mut self, capacity_bytes: u64) {
        if let Kind::Adaptive(adaptive) = &mut self.kind {
            adaptive.set_capacity(capacity_bytes);
        }
    }

    /// How much of the write budget is unspent, from 0 to 1.
    pub(crate) fn set_budget_left(&mut self, share: f32) {
        if let Kind::Adaptive(adaptive) = &mut self.kind {
            adaptive.set_budget_left(share);
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        if let Kind::Adaptive(adaptive) = &self.kind { adaptive.memory_bytes() } else { 0 }
    }

    /// Brings the metrics up to date.
    pub(crate) fn publish(&mut self, shard: Shard) {
        for (decision, labels) in [
            (Decision::NoFilter, (Verdict::Admit, Reason::Off)),
            (Decision::FreeSpace, (Verdict::Admit, Reason::FreeSpace)),
            (Decision::HighRating, (Verdict::Admit, Reason::Rating)),
            (Decision::LowRating, (Verdict::Refuse, Reason::Rating)),
        ] {
            metrics::FILTER_DECISIONS.add(labels, std::mem::take(&mut self.decisions[decision as usize]));
        }
        metrics::FILTER_REFUSED_BYTES.add(std::mem::take(&mut self.refused_bytes));
        let weights = match &self.kind {
            Kind::Off => return,
            Kind::Weighted => [
                (Term::Request, weighted::REQUEST_WEIGHT),
                (Term::Access, weighted::ACCESS_WEIGHT),
                (Term::Transfer, weighted::TRANSFER_WEIGHT),
                (Term::Size, weighted::SIZE_WEIGHT),
            ],
            Kind::Adaptive(adaptive) => [
                (Term::FirstCost, adaptive.odds(0)),
                (Term::SecondCost, adaptive.odds(1)),
                (Term::LaterCost, adaptive.odds(2)),
                (Term::Size, 0.0 - adaptive.price()),
            ],
        };
        weights.into_iter().for_each(|(term, weight)| metrics::FILTER_WEIGHT.set((shard, term), weight));
    }
}
