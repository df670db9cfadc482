//! What a clean stop leaves in a device's free segments, so that the next start need not visit the others.
//!
//! ```text
//! frame     | checksum (4) | content bytes (4) | stamp | own position | next position | content … |
//!
//! content   | version (4) | devices (4) | owners (4) | policies (4) | segments (4) | records |
//!           | for each segment: state (1), generation, newest ban checked |
//!           | for each policy: owner (4), length (4), its state compressed with zstd |
//!           | for each record, in 128 bits from the top: fingerprint (43), object (1), zero (3),
//!             position / 128 (41), size class (8), mark (32) |
//! ```
//!
//! A checkpoint only saves time and the policies' knowledge. One that is damaged, or of another version,
//! is passed over.

use std::sync::atomic::Ordering;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::Store;
use super::device::Device;
use super::format::layout::Layout;
use super::format::superblock::CheckpointStart;
use super::format::{BLOCK_BYTES, checksum, in_blocks};
use super::segment::State;
use crate::index::{Entry, Fingerprint, Location, PARTITIONS, UNIT_BYTES};

const VERSION: u32 = 1;
const FRAME_HEADER_BYTES: usize = 32;
const HEADER_BYTES: usize = 28;
const SEGMENT_BYTES: usize = 17;
const ENTRY_BYTES: usize = 16;
const ENTRIES_PER_READ: u64 = 8192;
const POSITION_BITS: u32 = 41;

/// The frames in a segment, which leave its labels alone, and the bytes of each.
fn frames(layout: &Layout) -> (u32, u32) {
    let blocks = layout.segment_bytes / BLOCK_BYTES - 2;
    let count = blocks.div_ceil(256);
    (count, blocks / count * BLOCK_BYTES)
}

/// The free segments that a checkpoint takes.
pub(super) fn segments_for(layout: &Layout, records: u64, policy_bytes: u64) -> u32 {
    let (count, frame_bytes) = frames(layout);
    let table_bytes = HEADER_BYTES + layout.segment_count as usize * SEGMENT_BYTES;
    let bytes = table_bytes as u64 + records * ENTRY_BYTES as u64 + policy_bytes;
    bytes.div_ceil(u64::from(count) * (u64::from(frame_bytes) - FRAME_HEADER_BYTES as u64)) as u32
}

/// The same in the checkpoints of all devices that stopped together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stop {
    stamp: u64,
    pub(super) devices: u32,
    pub(super) owners: u32,
}

pub(super) async fn save(store: &Store) {
    let estates: Option<Vec<_>> = store.desks.iter().map(|desk| desk.estate.lock().take()).collect();
    let is_quiet =
        store.reclaimers.load(Ordering::SeqCst) == 0 && store.writing_owners.load(Ordering::SeqCst) == 0;
    let Some(estates) = estates.filter(|_| is_quiet) else {
        return tracing::warn!("the store did not close in time; the next start will take longer");
    };
    let stop =
        Stop { stamp: store.stamp().0, devices: store.devices.len() as u32, owners: estates.len() as u32 };
    let mut writers = Vec::new();
    for device in &store.devices {
        let owners = (0..).zip(&estates).skip(device.number).step_by(store.devices.len());
        let policies = owners.filter_map(|(owner, estate)| {
            Some((owner, zstd::encode_all(&estate.policy.save()[..], 1).ok()?))
        });
        writers.push(Writer::new(device, stop, policies.collect()));
    }
    for partition in 0..PARTITIONS {
        for (fingerprint, entry) in store.index.entries(partition) {
            if let Some(writer) = &mut writers[store.spot(entry.location).device.number] {
                writer.push(fingerprint, entry);
            }
        }
        for writer in &mut writers {
            if let Some(open) = writer
                && open.write_frames(false).await.is_none()
            {
                *writer = None;
            }
        }
    }
    for (device, writer) in store.devices.iter().zip(writers) {
        if async { writer?.finish().await }.await.is_none() && device.is_up() {
            tracing::warn!("{} got no checkpoint; its next start will take longer", device.path.display());
        }
    }
}

struct Writer<'d> {
    device: &'d Device,
    start: CheckpointStart,
    /// Of the frames that are left, last first.
    positions: Vec<u64>,
    content: BytesMut,
}

impl<'d> Writer<'d> {
    /// The policies are left out if there is no room for them.
    fn new(device: &'d Device, stop: Stop, mut policies: Vec<(u32, Vec<u8>)>) -> Option<Self> {
        let (layout, records) = (&device.layout, device.live_records.load(Ordering::SeqCst));
        let policy_bytes = policies.iter().map(|(_, state)| state.len() as u64 + 8).sum();
        if segments_for(layout, records, policy_bytes) > device.free_count() {
            policies.clear();
        }
        let mut content = BytesMut::new();
        for number in [VERSION, stop.devices, stop.owners, policies.len() as u32, layout.segment_count] {
            content.put_u32_le(number);
        }
        content.put_u64_le(records);
        for (_, segment) in device.segments() {
            content.put_u8(segment.state() as u8);
            content.put_u64_le(segment.generation());
            content.put_u64_le(segment.vetted.load(Ordering::SeqCst));
        }
        for (owner, state) in policies {
            content.put_u32_le(owner);
            content.put_u32_le(state.len().try_into().ok()?);
            content.put_slice(&state);
        }

        let (count, frame_bytes) = frames(layout);
        let frames_in = |segment| {
            (0..count).map(move |frame| layout.position(segment, BLOCK_BYTES + frame * frame_bytes))
        };
        let needed = segments_for(layout, records, policy_bytes) as usize;
        let mut positions: Vec<_> =
            device.segments_in(State::Free).take(needed).flat_map(frames_in).collect();
        let start = CheckpointStart { position: *positions.first()?, stamp: stop.stamp };
        positions.reverse();
        (device.is_up() && device.journal.is_stopped()).then_some(Self { device, start, positions, content })
    }

    fn push(&mut self, fingerprint: Fingerprint, entry: Entry) {
        let units = (entry.location.address() - self.device.base) / u64::from(UNIT_BYTES);
        let name = fingerprint.high_half() | u64::from(entry.is_object) << 20;
        let place = u128::from(units) << 8 | u128::from(entry.location.class());
        self.content.put_u128_le(u128::from(name) << 64 | place << 32 | u128::from(entry.mark));
    }

    async fn write_frames(&mut self, to_the_end: bool) -> Option<()> {
        let room = frames(&self.device.layout).1 as usize - FRAME_HEADER_BYTES;
        while self.content.len() >= if to_the_end { 1 } else { room } {
            let (position, content) =
                (self.positions.pop()?, self.content.split_to(room.min(self.content.len())));
            let mut frame = vec![0; 4];
            frame.put_u32_le(content.len() as u32);
            for number in [self.start.stamp, position, self.positions.last().copied().unwrap_or(0)] {
                frame.put_u64_le(number);
            }
            frame.put_slice(&content);
            let sum = checksum(&frame[4..]);
            frame[..4].copy_from_slice(&sum.to_le_bytes());
            self.device.write(position, in_blocks(&frame)).await.ok()?;
        }
        Some(())
    }

    async fn finish(mut self) -> Option<()> {
        self.write_frames(true).await?;
        self.device.sync().await.ok()?;
        self.device.update_superblock(|superblock| superblock.checkpoint = Some(self.start)).await.ok()
    }
}

/// A checkpoint that has been read up to its records.
pub(super) struct Checkpoint<'d> {
    pub(super) stop: Stop,
    /// Each owner's number, and its compressed state.
    pub(super) policies: Vec<(u32, Bytes)>,
    /// Those not yet read.
    pub(super) records: u64,
    frames: Frames<'d>,
}

impl<'d> Checkpoint<'d> {
    /// Sets the state of the device's segments.
    pub(super) async fn open(device: &'d Device, start: CheckpointStart) -> Option<Self> {
        let mut frames =
            Frames { device, stamp: start.stamp, next_position: start.position, content: BytesMut::new() };
        let mut header = frames.take(HEADER_BYTES).await?;
        let [version, devices, owners, policy_count, segment_count] = [(); 5].map(|()| header.get_u32_le());
        let records = header.get_u64_le();
        let most_records = device.layout.capacity_bytes() / u64::from(UNIT_BYTES);
        (version == VERSION && segment_count <= device.layout.segment_count && records <= most_records)
            .then_some(())?;

        let table = frames.take(segment_count as usize * SEGMENT_BYTES).await?;
        let mut policies = Vec::new();
        for _ in 0..policy_count {
            let mut header = frames.take(8).await?;
            policies.push((header.get_u32_le(), frames.take(header.get_u32_le() as usize).await?));
        }
        for (mut row, (_, segment)) in table.chunks(SEGMENT_BYTES).zip(device.segments()) {
            segment.set(State::from_number(row.get_u8())?, row.get_u64_le());
            segment.vetted.store(row.get_u64_le(), Ordering::SeqCst);
        }
        Some(Self { stop: Stop { stamp: start.stamp, devices, owners }, policies, records, frames })
    }

    pub(super) async fn read_to_the_end(mut self) -> Option<()> {
        while self.records > 0 {
            self.next_entries().await?;
        }
        Some(())
    }

    pub(super) async fn next_entries(&mut self) -> Option<Vec<(Fingerprint, Entry)>> {
        let count = self.records.min(ENTRIES_PER_READ);
        self.records -= count;
        let (bytes, device) = (self.frames.take(count as usize * ENTRY_BYTES).await?, self.frames.device);
        let segments = device.layout.first_segment..device.layout.position(device.layout.segment_count, 0);
        let decode = |mut entry: &[u8]| {
            let bits = entry.get_u128_le();
            let (name, position) =
                ((bits >> 64) as u64, (bits >> 40) as u64 % (1 << POSITION_BITS) * u64::from(UNIT_BYTES));
            let location = segments
                .contains(&position)
                .then(|| Location::in_class(device.base + position, (bits >> 32) as u8))?;
            Some((
                Fingerprint::of_high_half(name),
                Entry { location, mark: bits as u32, is_object: name >> 20 & 1 == 1 },
            ))
        };
        bytes.chunks(ENTRY_BYTES).map(decode).collect()
    }
}

struct Frames<'d> {
    device: &'d Device,
    stamp: u64,
    next_position: u64,
    content: BytesMut,
}

impl Frames<'_> {
    async fn take(&mut self, length: usize) -> Option<Bytes> {
        while self.content.len() < length {
            let frame = self.device.read(self.next_position, frames(&self.device.layout).1).await.ok()?;
            let mut header = &frame[..];
            let (sum, content_bytes) = (header.get_u32_le(), header.get_u32_le() as usize);
            let [stamp, position, next_position] = [(); 3].map(|()| header.get_u64_le());
            let covered = frame
                .get(4..FRAME_HEADER_BYTES + content_bytes)
                .filter(|covered| checksum(covered) == sum)?;
            let leads_on = next_position == 0 || next_position > position;
            (leads_on && (stamp, position) == (self.stamp, self.next_position)).then_some(())?;
            self.content.put_slice(&covered[FRAME_HEADER_BYTES - 4..]);
            self.next_position = next_position;
        }
        Some(self.content.split_to(length).freeze())
    }
}
