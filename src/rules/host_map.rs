//! Values found by host name, through patterns. A look-up costs one probe for each label.

use hashbrown::HashMap;

use crate::config::{HostPattern, Scope};

pub(super) struct HostMap<T>(HashMap<String, Vec<(Scope, T)>>);

impl<T> HostMap<T> {
    pub(super) fn new() -> Self {
        Self(HashMap::new())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn insert(&mut self, pattern: &HostPattern, value: T) {
        let values = self.0.entry_ref(&pattern.name).or_default();
        let place = values.partition_point(|(scope, _)| *scope <= pattern.scope);
        values.insert(place, (pattern.scope, value));
    }

    /// The values of all the patterns that cover `host`, the narrowest pattern first.
    pub(super) fn get<'m>(&'m self, host: &str) -> impl Iterator<Item = &'m T> {
        let domains = std::iter::successors(Some(host), |name| Some(name.split_once('.')?.1));
        domains.flat_map(move |domain| {
            let covers = if domain.len() == host.len() { Scope::covers_itself } else { Scope::covers_below };
            let values = self.0.get(domain).into_iter().flatten();
            values.filter(move |(scope, _)| covers(*scope)).map(|(_, value)| value)
        })
    }
}
