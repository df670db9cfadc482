//! Waiting for events, with a deadline that only a broken server meets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `happened` is true.
#[track_caller]
pub(crate) fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

/// Holds the origin at a chosen point until the test opens it.
#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<(Mutex<GateState>, Condvar)>);

#[derive(Default)]
struct GateState {
    open: bool,
    arrivals: usize,
}

impl Gate {
    pub(crate) fn closed() -> Self {
        Self::default()
    }

    pub(crate) fn open(&self) {
        self.0.0.lock().open = true;
        self.0.1.notify_all();
    }

    /// Waits until `count` responses have reached the gate.
    #[track_caller]
    pub(crate) fn await_arrivals(&self, count: usize) {
        eventually(&format!("{count} reached the gate"), || self.0.0.lock().arrivals >= count);
    }

    /// Blocks until the gate is open, or until the test must have failed.
    pub(crate) fn pass(&self) {
        let mut state = self.0.0.lock();
        state.arrivals += 1;
        self.0.1.wait_while_for(&mut state, |state| !state.open, 2 * PATIENCE);
    }
}
