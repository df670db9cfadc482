//! Carrying a policy over a restart.
//!
//! A saved state is a label and then the policy's own fields, in postcard.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Policy;
use super::parts::tracked::{Order, Tracked};
use crate::config::{Cost, PolicyName, PolicySettings};

/// Raise this when a serialised field of any policy changes. The objects are then adopted afresh.
const STATE_VERSION: u32 = 2;

/// What a state must have been saved under to be of use.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Label {
    version: u32,
    policy: PolicyName,
    cost: Cost,
    lru_threshold_bytes: u64,
}

impl Label {
    pub(super) fn of(settings: &PolicySettings) -> Self {
        let PolicySettings { policy, cost, lru_threshold_bytes, .. } = *settings;
        Self { version: STATE_VERSION, policy, cost, lru_threshold_bytes }
    }

    pub(super) fn save(self, policy: &impl Serialize) -> Vec<u8> {
        postcard::to_extend(&(self, policy), Vec::new()).unwrap_or_default()
    }
}

/// Makes a policy of any type, from a saved state if there is one that fits.
pub(super) struct Opener<'state> {
    pub(super) settings: PolicySettings,
    pub(super) capacity_bytes: u64,
    pub(super) state: Option<&'state [u8]>,
}

pub(super) struct Opened {
    pub(super) policy: Box<dyn Policy>,
    pub(super) restored: bool,
}

impl Opener<'_> {
    pub(super) fn track(self, fresh: impl Order) -> Opened {
        let label = Label::of(&self.settings);
        self.open(Tracked::new(label, fresh))
    }

    pub(super) fn open<P: Policy + DeserializeOwned + 'static>(self, fresh: P) -> Opened {
        let saved = self.read::<P>();
        let restored = saved.is_some();
        let mut policy = Box::new(saved.unwrap_or(fresh));
        policy.set_capacity(self.capacity_bytes);
        Opened { policy, restored }
    }

    fn read<P: DeserializeOwned>(&self) -> Option<P> {
        let (label, fields) = postcard::take_from_bytes::<Label>(self.state?).ok()?;
        (label == Label::of(&self.settings)).then(|| postcard::from_bytes(fields).ok())?
    }
}
