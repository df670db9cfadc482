//! Metric labels. A value comes from an enum or from the settings, never from a client, so the number
//! of series has a limit that is known at compile time.

use std::sync::OnceLock;

/// One label of a metric, as the exposition and the reference see it.
#[derive(Clone, Copy)]
pub(crate) struct Dimension {
    pub(crate) name: &'static str,
    pub(crate) count: usize,
    /// The text of each value; `None` for a place in a table that nothing has taken.
    pub(crate) value: fn(usize) -> Option<&'static str>,
    /// The values come from the settings, and the first stands for all that have no place of their own.
    pub(crate) is_table: bool,
}

/// What a metric is divided by: nothing, one label or a pair.
pub(crate) trait Labels: Copy {
    const DIMENSIONS: &'static [Dimension];
    const COUNT: usize;
}

/// Labels that have to be given when recording.
pub(crate) trait Label: Labels {
    fn index(self) -> usize;
}

impl Labels for () {
    const DIMENSIONS: &'static [Dimension] = &[];
    const COUNT: usize = 1;
}

impl<A: Label, B: Label> Labels for (A, B) {
    const DIMENSIONS: &'static [Dimension] = {
        assert!(A::DIMENSIONS.len() == 1 && B::DIMENSIONS.len() == 1, "a metric has at most two labels");
        &[A::DIMENSIONS[0], B::DIMENSIONS[0]]
    };
    const COUNT: usize = A::COUNT * B::COUNT;
}

impl<A: Label, B: Label> Label for (A, B) {
    #[inline]
    fn index(self) -> usize {
        self.0.index() * B::COUNT + self.1.index()
    }
}

/// Declares enums that serve as labels: `enum Phase as "phase" { Dns = "dns", … }`.
macro_rules! labels {
    ($($(#[$about:meta])* enum $label:ident as $name:literal {
        $($(#[$variant_about:meta])* $variant:ident = $text:literal),+ $(,)?
    })+) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $label {
            $($(#[$variant_about])* $variant),+
        }

        impl $label {
            const ALL: &[$label] = &[$($label::$variant),+];

            pub(crate) const fn name(self) -> &'static str {
                match self {
                    $($label::$variant => $text),+
                }
            }
        }

        impl $crate::observe::label::Labels for $label {
            const DIMENSIONS: &'static [$crate::observe::label::Dimension] =
                &[$crate::observe::label::Dimension {
                    name: $name,
                    count: Self::COUNT,
                    value: |index| Some($label::ALL[index].name()),
                    is_table: false,
                }];
            const COUNT: usize = $label::ALL.len();
        }

        impl $crate::observe::label::Label for $label {
            #[inline]
            fn index(self) -> usize {
                self as usize
            }
        }
    )+};
}
pub(super) use labels;

/// The name of the first place in every table.
const OTHER: &str = "other";

/// Names in the order they were first seen. A name keeps its place for the life of the process.
struct Table<const PLACES: usize>([OnceLock<Box<str>>; PLACES]);

impl<const PLACES: usize> Table<PLACES> {
    const fn new() -> Self {
        Table([const { OnceLock::new() }; PLACES])
    }

    fn place_of(&self, name: &str) -> usize {
        if name == OTHER {
            return 0;
        }
        (1..PLACES).find(|&place| **self.0[place].get_or_init(|| name.into()) == *name).unwrap_or(0)
    }

    fn name_at(&self, place: usize) -> Option<&str> {
        if place == 0 { Some(OTHER) } else { self.0[place].get().map(|name| &**name) }
    }
}

macro_rules! table_labels {
    ($($(#[$about:meta])* $label:ident as $name:literal in $table:ident[$places:literal];)+) => {$(
        static $table: Table<$places> = Table::new();

        $(#[$about])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub(crate) struct $label(u16);

        impl $label {
            /// Finds or registers `name`. This searches the table: keep the result.
            pub(crate) fn named(name: &str) -> $label {
                $label($table.place_of(name) as u16)
            }
        }

        impl Labels for $label {
            const DIMENSIONS: &'static [Dimension] = &[Dimension {
                name: $name,
                count: $places,
                value: |place| $table.name_at(place),
                is_table: true,
            }];
            const COUNT: usize = $places;
        }

        impl Label for $label {
            #[inline]
            fn index(self) -> usize {
                usize::from(self.0)
            }
        }
    )+};
}

table_labels! {
    /// A service of the rules.
    Service as "service" in SERVICES[256];
    /// A file or block device of the store, by its path.
    Device as "device" in DEVICES[128];
    /// A worker thread.
    Shard as "shard" in SHARDS[512];
    /// A parent or sibling cache, by its address.
    Neighbour as "peer" in NEIGHBOURS[64];
    /// The release that is running.
    Version as "version" in VERSIONS[2];
}

impl Service {
    /// Traffic that no rule names.
    pub(crate) const OTHER: Service = Service(0);

    /// Every service that has been named so far.
    pub(crate) fn names() -> impl Iterator<Item = &'static str> {
        (0..Self::COUNT).map_while(|place| SERVICES.name_at(place))
    }

    pub(crate) fn name(self) -> &'static str {
        SERVICES.name_at(self.index()).unwrap_or(OTHER)
    }
}

impl Shard {
    pub(crate) fn numbered(number: usize) -> Shard {
        Shard::named(itoa::Buffer::new().format(number))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_place_and_a_full_table_lumps_the_rest_together() {
        let table = Table::<3>::new();
        let places = ["a", "b", "a", "c", "other"].map(|name| table.place_of(name));
        assert_eq!(places, [1, 2, 1, 0, 0]);
        assert_eq!([0, 1, 2].map(|place| table.name_at(place)), [Some("other"), Some("a"), Some("b")]);
    }
}
