//! Judges a medium as a start would, without changing it or taking its lock.

use std::path::Path;

use rustix::fs::{Access as Permission, access};

use super::geometry;
use super::medium::{Access, Error, Probe, Problem};
use crate::config::StoreSettings;

/// What serving an existing medium would make of it.
pub(crate) struct Prospect {
    pub(crate) is_store: bool,
    pub(crate) present_bytes: u64,
    pub(crate) size_bytes: u64,
    pub(crate) stripe_bytes: u32,
    pub(crate) is_direct: bool,
}

pub(crate) fn foresee(path: &Path, settings: &StoreSettings) -> Result<Prospect, Error> {
    let judge = || -> Result<Prospect, Problem> {
        let probe = Probe::new(path, Access::Glance)?;
        access(path, Permission::WRITE_OK).map_err(std::io::Error::from)?;
        let existing = probe.contents()?;
        let layout = probe.plan(existing, settings)?.layout;
        Ok(Prospect {
            is_store: existing.is_some(),
            present_bytes: probe.length_bytes,
            size_bytes: layout.size_bytes,
            stripe_bytes: layout.stripe_bytes,
            is_direct: probe.go_direct(geometry::sector_bytes(&probe.file, &probe.metadata)),
        })
    };
    judge().map_err(|problem| problem.at(path))
}

/// Fails if a medium is there but would stop a start. A missing or failing one would only be left out.
pub(crate) fn foresee_all(settings: &StoreSettings) -> Result<(), Error> {
    let refusals = settings.paths_or_default().into_iter().filter_map(|path| foresee(&path, settings).err());
    refusals.into_iter().find(|error| !error.problem.is_failure()).map_or(Ok(()), Err)
}
