//! The kinds of metric, and the macro that declares them.
//!
//! A metric is a constant that holds nothing but the number of its first slot, so recording one
//! compiles to an addition at a fixed offset in the thread's block.

use std::marker::PhantomData;
use std::time::Duration;

use super::label::{Dimension, Label, Labels};
use super::slots;

/// How the slots of a metric are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Counter,
    FloatCounter,
    Tally,
    Gauge,
    Reading,
    Histogram,
}

impl Kind {
    pub(super) const fn slots_per_series(self) -> usize {
        match self {
            Kind::Histogram => SUM_SLOT + 1,
            _ => 1,
        }
    }

    pub(super) fn type_name(self) -> &'static str {
        match self {
            Kind::Counter | Kind::FloatCounter | Kind::Tally => "counter",
            Kind::Gauge | Kind::Reading => "gauge",
            Kind::Histogram => "histogram",
        }
    }
}

/// A metric's declaration.
pub(crate) struct Family {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    pub(crate) kind: Kind,
    pub(crate) dimensions: &'static [Dimension],
    pub(crate) first_slot: usize,
}

macro_rules! kinds {
    ($($(#[$about:meta])* $kind:ident { $($method:ident($value:ident: $type:ty) => $record:expr;)+ })+) => {$(
        $(#[$about])*
        #[derive(Clone, Copy)]
        pub(crate) struct $kind<L = ()>(usize, PhantomData<L>);

        impl<L: Labels> $kind<L> {
            pub(crate) const KIND: Kind = Kind::$kind;
            pub(crate) const DIMENSIONS: &[Dimension] = L::DIMENSIONS;
            pub(crate) const SLOTS: usize = L::COUNT * Self::KIND.slots_per_series();

            pub(crate) const fn at(first_slot: usize) -> Self {
                $kind(first_slot, PhantomData)
            }
        }

        impl $kind {$(
            #[inline]
            pub(crate) fn $method(self, $value: $type) {
                $record(self.0, $value);
            }
        )+}
    )+};
}

/// Gives a method a second form, for metrics that have labels.
macro_rules! labelled {
    ($($kind:ident::$method:ident($type:ty);)+) => {$(
        impl<L: Label> $kind<L> {
            #[inline]
            pub(crate) fn $method(self, label: L, value: $type) {
                $kind::<()>::at(self.0 + label.index() * Self::KIND.slots_per_series()).$method(value);
            }
        }
    )+};
}

kinds! {
    /// A count that only grows.
    Counter {
        add(amount: u64) => add_whole;
    }
    /// A sum of fractions that only grows: seconds, or cost.
    FloatCounter {
        add(amount: f64) => add_fraction;
    }
    /// A count that something else keeps, copied here.
    Tally {
        set(count: f64) => set_shared;
    }
    /// A level to which each thread contributes its share: `add` changes that share, `set` replaces it.
    Gauge {
        add(change: i64) => add_signed;
        set(share: u64) => set_share;
    }
    /// One value for the whole process. The last `set`, on whichever thread, wins.
    Reading {
        set(value: f64) => set_shared;
    }
    /// Durations, in buckets from a microsecond to a minute.
    Histogram {
        observe(duration: Duration) => add_sample;
    }
}

labelled! {
    Counter::add(u64);
    Gauge::add(i64);
    Reading::set(f64);
    Histogram::observe(Duration);
}

#[inline]
fn add_whole(slot: usize, amount: u64) {
    slots::own().update(slot, |sum| sum.wrapping_add(amount));
}

#[inline]
fn add_signed(slot: usize, change: i64) {
    add_whole(slot, change.cast_unsigned());
}

#[inline]
fn add_fraction(slot: usize, amount: f64) {
    slots::own().update(slot, |sum| (f64::from_bits(sum) + amount).to_bits());
}

#[inline]
fn set_share(slot: usize, share: u64) {
    slots::own().update(slot, |_| share);
}

#[inline]
fn set_shared(slot: usize, value: f64) {
    slots::SHARED.update(slot, |_| value.to_bits());
}

#[inline]
fn add_sample(first_slot: usize, duration: Duration) {
    let nanoseconds = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
    add_whole(first_slot + bucket_of(nanoseconds), 1);
    // A float, because a busy cache sums 2^64 ns of transfers within weeks.
    add_fraction(first_slot + SUM_SLOT, nanoseconds as f64);
}

/// The upper bounds of a histogram's buckets. Each is at least twice the one before.
#[rustfmt::skip]
pub(super) const BOUNDS_US: [u64; 24] = [
    1, 2, 5, 10, 25, 50, 100, 250, 500,
    1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
];

/// A series has a slot for each bound, one for longer durations, and then their sum in nanoseconds.
pub(super) const SUM_SLOT: usize = BOUNDS_US.len() + 1;

/// Finds a bucket without a search: at most one bound lies between two powers of two.
#[inline]
fn bucket_of(nanoseconds: u64) -> usize {
    /// For each power of two, the first bucket that can hold it and that bucket's bound.
    const OCTAVES: [(usize, u64); 64] = {
        let mut octaves = [(BOUNDS_US.len(), u64::MAX); 64];
        let (mut octave, mut bucket) = (0, 0);
        while bucket < BOUNDS_US.len() {
            if BOUNDS_US[bucket] * 1000 < 1 << octave {
                bucket += 1;
            } else {
                octaves[octave] = (bucket, BOUNDS_US[bucket] * 1000);
                octave += 1;
            }
        }
        octaves
    };
    let (bucket, bound_ns) = OCTAVES[(nanoseconds | 1).ilog2() as usize];
    bucket + usize::from(nanoseconds > bound_ns)
}

/// The number of slots that the first `count` of `widths` take.
pub(crate) const fn slots_before(widths: &[usize], count: usize) -> usize {
    if count == 0 { 0 } else { widths[count - 1] + slots_before(widths, count - 1) }
}

/// Declares the metrics of one area of the catalog. The comment on each is its help text.
macro_rules! metrics {
    (in $area:ident; $($(#[doc = $help:literal])+ $metric:ident: $kind:ident $(<$labels:ty>)? = $name:literal;)*) => {
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Position {
            $($metric,)*
            End,
        }

        const fn offset(position: Position) -> usize {
            let widths = [$($crate::observe::metric::$kind::<metrics!(@labels $($labels)?)>::SLOTS),*];
            $crate::observe::metric::slots_before(&widths, position as usize)
        }

        pub(super) const SLOTS: usize = offset(Position::End);

        $(
            $(#[doc = $help])+
            pub(crate) const $metric: $crate::observe::metric::$kind $(<$labels>)? =
                $crate::observe::metric::$kind::at(super::Area::$area.first_slot() + offset(Position::$metric));
        )*

        pub(super) const FAMILIES: &[$crate::observe::metric::Family] = &[$(
            $crate::observe::metric::Family {
                name: concat!("millpond_", $name),
                help: concat!($($help),+).trim_ascii(),
                kind: $crate::observe::metric::$kind::<metrics!(@labels $($labels)?)>::KIND,
                dimensions: $crate::observe::metric::$kind::<metrics!(@labels $($labels)?)>::DIMENSIONS,
                first_slot: super::Area::$area.first_slot() + offset(Position::$metric),
            }
        ),*];
    };
    (@labels) => { () };
    (@labels $labels:ty) => { $labels };
}
pub(super) use metrics;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_lands_in_the_first_bucket_whose_bound_it_does_not_pass() {
        let edges = BOUNDS_US.iter().map(|bound| bound * 1000).chain((0..64).map(|power| 1 << power));
        for nanoseconds in edges.flat_map(|edge| [edge - 1, edge, edge + 1]).chain([u64::MAX]) {
            let expected = BOUNDS_US.partition_point(|bound| bound * 1000 < nanoseconds);
            assert_eq!(bucket_of(nanoseconds), expected, "{nanoseconds} ns");
        }
    }
}
