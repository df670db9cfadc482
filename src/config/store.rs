//! Where the store lives, how large it is and how it treats its disks.

use std::path::PathBuf;
use std::time::Duration;

use super::{Error, Table, parse};

pub(crate) const MIN_STORE_BYTES: u64 = 16 << 20;
pub(crate) const MAX_STORE_BYTES: u64 = 256 << 40;
pub(crate) const MAX_STORE_DEVICES: usize = 120;
pub(crate) const MAX_STRIPE_BYTES: u64 = 32 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoreSettings {
    /// Empty for a file in the user's cache folder.
    pub(crate) paths: Vec<PathBuf>,
    /// For each file. Without it a file keeps its size, and a new one gets 1 GiB.
    pub(crate) size_bytes: Option<u64>,
    /// Overrides what the kernel reports. It takes effect when a device is formatted.
    pub(crate) stripe_bytes: Option<u32>,
    /// Overrides what the kernel reports.
    pub(crate) sector_bytes: Option<u32>,
    pub(crate) chunk_bytes: Option<u32>,
    /// Without it, as many as a quarter of the machine's RAM can index.
    pub(crate) max_records: Option<u64>,
    pub(crate) daily_write_bytes: Option<u64>,
    pub(crate) scrub_bytes_per_second: u64,
    /// The pause between two passes. `None` turns the scrub off.
    pub(crate) scrub_interval: Option<Duration>,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            paths: Vec::new(),
            size_bytes: None,
            stripe_bytes: None,
            sector_bytes: None,
            chunk_bytes: None,
            max_records: None,
            daily_write_bytes: None,
            scrub_bytes_per_second: 8 << 20,
            scrub_interval: Some(Duration::from_secs(7 * 86_400)),
        }
    }
}

impl StoreSettings {
    /// The devices to open: those that were named, or else one file in the user's cache folder.
    pub(crate) fn paths_or_default(&self) -> Vec<PathBuf> {
        if !self.paths.is_empty() {
            return self.paths.clone();
        }
        let folder = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let caches = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
        vec![caches.unwrap_or_else(|| "/var/cache".into()).join("millpond/store")]
    }
}

pub(super) fn read(root: &Table) -> Result<StoreSettings, Error> {
    let (disk, default) = (root.section("disk")?, StoreSettings::default());
    let paths = root.paths("store")?.unwrap_or_default();
    if paths.len() > MAX_STORE_DEVICES {
        return Err(root.error("store", format!("name at most {MAX_STORE_DEVICES} devices")));
    }
    Ok(StoreSettings {
        paths,
        size_bytes: root.value("store-size", store_size)?,
        stripe_bytes: disk.value("stripe-size", stripe_size)?,
        sector_bytes: disk.value("sector-size", |text| power_of_two(text, 512, 4096))?,
        chunk_bytes: disk.value("chunk-size", |text| power_of_two(text, 16 << 10, 1 << 20))?,
        max_records: disk.value("max-objects", parse::number(1000..=1 << 36))?,
        daily_write_bytes: disk.value("daily-write-budget", parse::size_within(1 << 20..=u64::MAX))?,
        scrub_bytes_per_second: disk
            .value("scrub-rate", parse::rate)?
            .unwrap_or(default.scrub_bytes_per_second),
        scrub_interval: disk.value("scrub-interval", interval_or_off)?.unwrap_or(default.scrub_interval),
    })
}

pub(crate) fn store_size(text: &str) -> Result<u64, String> {
    parse::size_within(MIN_STORE_BYTES..=MAX_STORE_BYTES)(text)
}

pub(crate) fn stripe_size(text: &str) -> Result<u32, String> {
    match parse::size_within(4096..=MAX_STRIPE_BYTES)(text)? {
        bytes if bytes % 4096 == 0 => Ok(bytes as u32),
        _ => {
            Err(r#"write the RAID chunk size times the data disks, a multiple of 4KiB such as "384KiB""#
                .into())
        }
    }
}

fn power_of_two(text: &str, least: u64, most: u64) -> Result<u32, String> {
    match parse::size_within(least..=most)(text)? {
        bytes if bytes.is_power_of_two() => Ok(bytes as u32),
        bytes => Err(format!("write a power of two, such as {}", bytes.next_power_of_two())),
    }
}

fn interval_or_off(text: &str) -> Result<Option<Duration>, String> {
    if parse::boolean(text) == Ok(false) {
        return Ok(None);
    }
    parse::positive_duration(text).map(Some).map_err(|remedy| format!(r#"{remedy}, or "off""#))
}
