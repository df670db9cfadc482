//! What a miss costs.

use super::Object;
use crate::config::Cost;

/// The TCP segment size of the packet model in the CERA paper.
const PACKET_BYTES: f64 = 536.0;

impl Cost {
    /// In packets, seconds, bytes or requests.
    pub(crate) fn of(self, object: &Object) -> f64 {
        let plain = match self {
            Self::Packets => 2.0 + object.size_bytes as f64 / PACKET_BYTES,
            Self::Latency => f64::from(object.latency_us) / 1e6,
            Self::Bytes => object.size_bytes as f64,
            Self::Hits => 1.0,
        };
        plain * (f64::from(object.cost_percent) / 100.0)
    }

    /// The cost that one byte of cache space spent on `object` saves with each hit.
    pub(crate) fn per_byte(self, object: &Object) -> f64 {
        self.of(object) / object.size()
    }
}
