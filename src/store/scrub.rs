//! Reads the records of sealed segments in the background, and removes those that are damaged or banned.
//!
//! A segment is visited in the regular pass, and ahead of that whenever a ban is newer than its last visit.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::device::Device;
use super::format::journal::Entry;
use super::format::segment::Listed;
use super::listing::{self, Span};
use super::segment::State;
use super::{ShardStore, Store};
use crate::io;
use crate::observe::catalog::store as metrics;

const IDLE: Duration = Duration::from_secs(1);
/// The first pass starts no later than this, so that a box that restarts often is scrubbed too.
const FIRST_PASS: Duration = Duration::from_secs(3600);
/// How much faster the scrub goes while bans crowd.
const HURRY: u64 = 8;
/// A ban that has been swept stays this long, for the sake of fills and RAM copies that are older than it.
const BAN_GRACE: Duration = Duration::from_secs(600);
const CROWDED_BAN_GRACE: Duration = Duration::from_secs(10);

pub(super) async fn run(shard: &ShardStore, device: &Device) {
    let store = shard.store();
    let interval = store.settings.scrub_interval;
    let mut next_pass: Option<Instant> = interval.map(|interval| io::now() + interval.min(FIRST_PASS));
    let count = device.layout.segment_count;
    let first = (store.stamp().0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 % count;
    while device.is_up() && !store.is_closing() {
        let is_due = next_pass.is_some_and(|time| time <= io::now());
        if is_due || store.bans.current().len() > 0 {
            for number in (first..count).chain(0..first) {
                let segment = device.segment(number);
                if segment.state() == State::Sealed
                    && (is_due || segment.vetted.load(Ordering::SeqCst) < store.bans.epoch())
                {
                    visit(shard, device, number).await;
                }
            }
        }
        if is_due {
            next_pass = interval.map(|interval| io::now() + interval);
        }
        io::sleep(IDLE).await;
    }
}

async fn visit(shard: &ShardStore, device: &Device, number: u32) -> Option<()> {
    let (store, segment) = (shard.store(), device.segment(number));
    let (generation, epoch) = (segment.generation(), store.bans.epoch());
    let goes_on =
        || (segment.generation() == generation && device.is_up() && !store.is_closing()).then_some(());
    let location = |listed: &Listed| device.location(number, listed.offset, listed.record_bytes);
    let is_live = |listed: &Listed| store.index.get(listed.fingerprint()) == Some(location(listed));

    goes_on()?;
    let listing = listing::read(device, number).await.ok()?;
    for records in listing::spans(&listing) {
        if !records.iter().any(is_live) {
            io::yield_now().await;
            continue;
        }
        let span = Span::read(device, number, records).await;
        for listed in records.iter().filter(|listed| is_live(listed)) {
            goes_on()?;
            match span.record(listed) {
                Some((header, [url, service, ..]))
                    if !store.bans.current().cover(url, service, header.born) =>
                {
                    continue;
                }
                Some(_) => {}
                None => metrics::CHECKSUM_ERRORS.add(1),
            }
            shard.remove_at(listed.fingerprint(), location(listed)).await;
        }
        metrics::SCRUBBED_BYTES.add(span.len() as u64);
        let rate =
            store.settings.scrub_bytes_per_second * if store.bans.current().is_crowded() { HURRY } else { 1 };
        io::sleep(Duration::from_secs_f64(span.len() as f64 / rate as f64)).await;
        goes_on()?;
    }
    goes_on().map(|()| segment.vetted.store(epoch, Ordering::SeqCst))
}

/// Retires the bans that every segment has been checked against, once their tombstones are durable.
pub(super) async fn retire_bans(store: &Store) {
    while !store.is_closing() {
        let (newest, started) = (store.bans.epoch(), io::now());
        let grace = || if store.bans.current().is_crowded() { CROWDED_BAN_GRACE } else { BAN_GRACE };
        while io::now() - started < grace() {
            io::sleep(CROWDED_BAN_GRACE).await;
        }
        let segments = store.devices.iter().filter(|device| !device.is_out()).flat_map(Device::segments);
        let in_use = segments.filter(|(_, segment)| segment.holds_records());
        let stamp = in_use.map(|(_, segment)| segment.vetted.load(Ordering::SeqCst)).fold(newest, u64::min);
        if stamp > store.bans.current().retired() && store.commit().await.is_ok() {
            store.bans.retire_up_to(stamp);
            store
                .devices
                .iter()
                .filter(|device| !device.is_out())
                .for_each(|device| device.journal.log(Entry::BansRetired { stamp }));
        }
    }
}
