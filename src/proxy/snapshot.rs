//! All that a reload replaces.

use std::sync::Arc;

use super::ingress::Certificates;
use crate::config::{self, Limits, Settings, Timeouts};
use crate::http::HeadLimits;
use crate::rules::Rules;
use crate::upstream::tls::Connector;

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) rules: Arc<Rules>,
    pub(super) certificates: Arc<Certificates>,
    pub(super) connector: Arc<Connector>,
    pub(crate) limits: Limits,
    pub(crate) timeouts: Timeouts,
    pub(super) replay_set_cookie: bool,
}

impl Snapshot {
    /// Reads every file that the settings name, and changes nothing. The rate limiters of an
    /// `earlier` snapshot keep their state.
    pub(crate) fn load(settings: &Settings, earlier: Option<&Self>) -> Result<Self, config::Error> {
        let rules =
            earlier.map_or_else(|| Rules::load(settings), |earlier| earlier.rules.reloaded(settings))?;
        Ok(Self {
            rules: Arc::new(rules),
            certificates: Arc::new(Certificates::load(&settings.certificates)?),
            connector: Arc::new(Connector::load(&settings.origin_roots)?),
            limits: settings.limits,
            timeouts: settings.timeouts,
            replay_set_cookie: settings.replay_set_cookie,
        })
    }

    pub(super) fn head_limits(&self) -> HeadLimits {
        HeadLimits { head_bytes: self.limits.head_bytes, fields: self.limits.fields }
    }
}
