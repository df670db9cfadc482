//! The state of a running store, for the admin routes and the metrics.

use std::sync::atomic::Ordering;

use serde::Serialize;

use super::Store;
use crate::observe::catalog::store as metrics;

#[derive(Debug, Serialize)]
pub(crate) struct Status {
    pub(crate) objects: u64,
    pub(crate) index_bytes: u64,
    pub(crate) bans: usize,
    pub(crate) chunk_bytes: u32,
    pub(crate) devices: Vec<DeviceStatus>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct DeviceStatus {
    pub(crate) path: String,
    /// Why it does not serve, if it does not.
    pub(crate) failure: Option<String>,
    pub(crate) capacity_bytes: u64,
    pub(crate) used_bytes: u64,
    pub(crate) records: u64,
    pub(crate) segments: u32,
    pub(crate) free_segments: u32,
    pub(crate) direct: bool,
}

impl Store {
    pub(crate) fn status(&self) -> Status {
        let present = self.devices.iter().map(|device| DeviceStatus {
            path: device.path.display().to_string(),
            failure: device.failure().map(String::from),
            capacity_bytes: device.layout.capacity_bytes(),
            used_bytes: device.live_bytes.load(Ordering::Relaxed),
            records: device.live_records.load(Ordering::Relaxed),
            segments: device.layout.segment_count,
            free_segments: device.free_count(),
            direct: device.is_direct,
        });
        let absent = self.absent.iter().map(|(path, cause)| DeviceStatus {
            path: path.display().to_string(),
            failure: Some(cause.clone()),
            ..Default::default()
        });
        Status {
            objects: self.objects.load(Ordering::Relaxed),
            index_bytes: self.index.memory_bytes() as u64,
            bans: self.bans.current().len(),
            chunk_bytes: self.chunk_bytes,
            devices: present.chain(absent).collect(),
        }
    }

    pub(super) fn publish(&self) {
        metrics::INDEX_BYTES.set(self.index.memory_bytes() as f64);
        metrics::BANS.set(self.bans.current().len() as f64);
        for device in &self.devices {
            metrics::DEVICE_UP.set(device.label, f64::from(device.is_up()));
            metrics::DEVICE_CAPACITY_BYTES.set(device.label, device.layout.capacity_bytes() as f64);
            metrics::DEVICE_USED_BYTES.set(device.label, device.live_bytes.load(Ordering::Relaxed) as f64);
        }
    }
}
