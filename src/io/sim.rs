//! A disk for simulations, which misbehaves as a seed tells it to.
//!
//! It promises what real disks do and no more: a sector is written whole or not at all, and a write is
//! durable once a flush has finished that began after it. All else may be lost, torn or reordered.

use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use parking_lot::{Mutex, MutexGuard};

use super::SimulatedDisk;

const SECTOR_BYTES: usize = 512;

pub(crate) struct FaultyDisk(Mutex<State>);

#[derive(Default)]
pub(crate) struct Faults {
    /// An operation takes up to this long, and a flush five times as long.
    pub(crate) delay: Duration,
    /// Every operation fails.
    pub(crate) is_dead: bool,
    /// The share of reads that fail.
    pub(crate) bad_reads: f32,
    /// For each range, the next write that starts in it is acknowledged and thrown away.
    pub(crate) lost_writes: Vec<Range<u64>>,
    /// A flush does nothing, as if the caller had left it out.
    pub(crate) ignores_flushes: bool,
}

pub(crate) struct State {
    pub(crate) faults: Faults,
    random: fastrand::Rng,
    /// What a read gets, and what a power cut is sure to leave.
    visible: Vec<u8>,
    durable: Vec<u8>,
    /// Those not yet durable, in the order they were asked for.
    writes: Vec<Write>,
    /// Counts the starts and ends of operations.
    events: u64,
}

struct Write {
    start: usize,
    data: Bytes,
    began: u64,
    ended: Option<u64>,
}

impl FaultyDisk {
    pub(crate) fn new(size_bytes: usize, seed: u64) -> Self {
        let (visible, durable, random) =
            (vec![0; size_bytes], vec![0; size_bytes], fastrand::Rng::with_seed(seed));
        Self(Mutex::new(State {
            faults: Faults::default(),
            random,
            visible,
            durable,
            writes: Vec::new(),
            events: 0,
        }))
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    async fn take_time(&self, factor: f64) -> io::Result<()> {
        let delay = {
            let mut state = self.state();
            state.faults.delay.mul_f64(state.random.f64() * factor)
        };
        super::sleep(delay).await;
        if self.state().faults.is_dead { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }
}

impl State {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.visible
    }

    /// The writes that have been asked for and are not yet durable.
    pub(crate) fn unflushed(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.writes.iter().map(|write| (write.start as u64, &write.data[..]))
    }

    /// Changes the medium behind everybody's back.
    pub(crate) fn alter(&mut self, start: u64, length: usize, change: impl Fn(&mut [u8])) {
        for image in [&mut self.visible, &mut self.durable] {
            change(&mut image[start as usize..][..length]);
        }
    }

    /// The process dies and the machine runs on: of each write under way, some sectors get through.
    pub(crate) fn kill(&mut self) {
        for write in std::mem::take(&mut self.writes) {
            if write.ended.is_some() {
                self.writes.push(write);
                continue;
            }
            for (start, data) in tear(&write, &mut self.random) {
                self.visible[start..][..data.len()].copy_from_slice(&data);
                self.writes.push(Write { start, data, began: 0, ended: Some(self.events) });
            }
        }
    }

    /// Of each write that is not durable, some sectors get through, in any order.
    pub(crate) fn cut_power(&mut self) {
        let mut writes = std::mem::take(&mut self.writes);
        self.random.shuffle(&mut writes);
        for (start, data) in writes.iter().flat_map(|write| tear(write, &mut self.random)) {
            self.durable[start..][..data.len()].copy_from_slice(&data);
        }
        self.visible.clone_from(&self.durable);
    }

    fn next_event(&mut self) -> u64 {
        self.events += 1;
        self.events
    }

    fn end_write(&mut self, began: u64) {
        let ended = self.next_event();
        if let Some(write) = self.writes.iter_mut().find(|write| write.began == began) {
            self.visible[write.start..][..write.data.len()].copy_from_slice(&write.data);
            write.ended = Some(ended);
        }
    }

    fn end_flush(&mut self, began: u64) {
        let is_covered = |write: &mut Write| write.ended.is_some_and(|ended| ended < began);
        let mut covered: Vec<_> = self.writes.extract_if(.., is_covered).collect();
        covered.sort_by_key(|write| write.ended);
        covered
            .iter()
            .for_each(|write| self.durable[write.start..][..write.data.len()].copy_from_slice(&write.data));
    }
}

/// None of a write, all of it, or some of its sectors.
fn tear(write: &Write, random: &mut fastrand::Rng) -> Vec<(usize, Bytes)> {
    let share = [0.0, 1.0, 0.5, 0.9][random.usize(..4)];
    let sectors = (0..write.data.len()).step_by(SECTOR_BYTES).filter(|_| random.f32() < share);
    sectors.map(|offset| (write.start + offset, write.data.slice(offset..offset + SECTOR_BYTES))).collect()
}

impl SimulatedDisk for FaultyDisk {
    fn read_at(&self, offset: u64, len: usize) -> LocalBoxFuture<'_, io::Result<Bytes>> {
        assert!((offset as usize | len).is_multiple_of(SECTOR_BYTES), "O_DIRECT would refuse this read");
        let read = async move {
            self.take_time(1.0).await?;
            let state = &mut *self.state();
            if state.random.f32() < state.faults.bad_reads {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            let bytes = state.visible.get(offset as usize..offset as usize + len);
            bytes.map(Bytes::copy_from_slice).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
        };
        read.boxed_local()
    }

    fn write_at(&self, offset: u64, data: Bytes) -> LocalBoxFuture<'_, io::Result<()>> {
        let is_aligned = (offset as usize | data.len() | data.as_ptr().addr()).is_multiple_of(4096);
        assert!(
            is_aligned && offset as usize + data.len() <= self.state().visible.len(),
            "a real disk would refuse this write"
        );
        let write = async move {
            let began = {
                let state = &mut *self.state();
                let began = state.next_event();
                let is_lost =
                    state.faults.lost_writes.extract_if(.., |range| range.contains(&offset)).count() > 0;
                if !is_lost && !state.faults.is_dead {
                    state.writes.push(Write { start: offset as usize, data, began, ended: None });
                }
                began
            };
            self.take_time(1.0).await.map(|()| self.state().end_write(began))
        };
        write.boxed_local()
    }

    fn sync(&self) -> LocalBoxFuture<'_, io::Result<()>> {
        let flush = async move {
            let began = self.state().next_event();
            self.take_time(5.0).await?;
            let mut state = self.state();
            if !state.faults.ignores_flushes {
                state.end_flush(began);
            }
            Ok(())
        };
        flush.boxed_local()
    }
}
