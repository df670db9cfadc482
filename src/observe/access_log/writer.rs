//! The thread that empties the shards' rings into the log.
//!
//! It is the only one to touch the file after start-up, so a stalled disk stalls nothing else, not even
//! a reload or a stop.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::format::Formatter;
use super::{AccessLog, LogSettings, LogTarget};
use crate::observe::catalog::process::LOG_DROPPED_LINES;

/// Each shard's ring: some 30,000 lines.
const RING_BYTES: usize = 4 << 20;
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const IDLE_PAUSE: Duration = Duration::from_millis(50);
/// How long a stop waits for a stalled log.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot open the access log {name}: {cause}; give access-log a file in a folder this user may write to"
)]
pub(crate) struct OpenError {
    name: String,
    cause: io::Error,
}

enum Order {
    Attach(rtrb::Consumer<u8>),
    Reopen,
    Close(Sender<()>),
}

/// The control side of the access log.
#[derive(Clone)]
pub(crate) struct LogWriter {
    settings: LogSettings,
    orders: Sender<Order>,
}

impl LogWriter {
    /// Opens the log and starts its thread. With the log off, it does neither.
    pub(crate) fn start(settings: &LogSettings) -> Result<LogWriter, OpenError> {
        let (orders, inbox) = mpsc::channel();
        if let Some(file) = open(&settings.target)? {
            let output = Output { target: settings.target.clone(), file, failing: false, mid_line: false };
            std::thread::Builder::new()
                .name("access-log".into())
                .spawn(move || output.run(&inbox))
                .map_err(|cause| OpenError { name: "thread".into(), cause })?;
        }
        Ok(LogWriter { settings: settings.clone(), orders })
    }

    /// A handle for one shard, or `None` with the log off. Call it on that shard, whose memory it takes.
    pub(crate) fn attach(&self) -> Option<AccessLog> {
        if self.settings.target == LogTarget::Off {
            return None;
        }
        let (ring, consumer) = rtrb::RingBuffer::new(RING_BYTES);
        self.orders.send(Order::Attach(consumer)).ok()?;
        Some(AccessLog { ring, formatter: Formatter::new(&self.settings) })
    }

    /// Opens the file again, after it was rotated. If that fails, lines go on to the old one.
    pub(crate) fn reopen(&self) {
        // Nobody listens when the log is off.
        let _ = self.orders.send(Order::Reopen);
    }

    /// Writes what the shards have logged so far and ends the thread.
    pub(crate) fn close(&self) {
        let (done, closed) = mpsc::channel();
        if self.orders.send(Order::Close(done)).is_ok() && closed.recv_timeout(CLOSE_PATIENCE).is_err() {
            tracing::warn!("the access log is stalled; its last lines are lost");
        }
    }
}

fn open(target: &LogTarget) -> Result<Option<File>, OpenError> {
    let (name, file) = match target {
        LogTarget::Off => return Ok(None),
        LogTarget::Stdout => ("-".into(), io::stdout().as_fd().try_clone_to_owned().map(File::from)),
        LogTarget::File(path) => {
            (path.display().to_string(), OpenOptions::new().append(true).create(true).mode(0o640).open(path))
        }
    };
    file.map(Some).map_err(|cause| OpenError { name, cause })
}

struct Output {
    target: LogTarget,
    file: File,
    /// The last write failed, and the operator has been told.
    failing: bool,
    /// The file ends in the middle of a line.
    mid_line: bool,
}

impl Output {
    fn run(mut self, orders: &Receiver<Order>) {
        let mut rings = Vec::new();
        let mut pause = IDLE_PAUSE;
        loop {
            let order = orders.recv_timeout(pause);
            let written_bytes: usize = rings.iter_mut().map(|ring| self.empty(ring)).sum();
            pause = if written_bytes == 0 { IDLE_PAUSE } else { BUSY_PAUSE };
            match order {
                Ok(Order::Attach(ring)) => rings.push(ring),
                Ok(Order::Reopen) => self.reopen(),
                Ok(Order::Close(done)) => return done.send(()).unwrap_or_default(),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn reopen(&mut self) {
        match open(&self.target) {
            Ok(Some(file)) => self.file = file,
            Ok(None) => {}
            Err(error) => tracing::error!("{error}; the file that is open stays in use"),
        }
    }

    /// Writes all that `ring` holds, and tells how many bytes that was.
    fn empty(&mut self, ring: &mut rtrb::Consumer<u8>) -> usize {
        let Ok(chunk) = ring.read_chunk(ring.slots()) else { return 0 };
        let length_bytes = chunk.len();
        match chunk.as_slices() {
            ([], _) => {}
            (lines, []) => self.write(lines),
            // One write for both halves, or another writer to the file could land inside a line.
            (end, start) => self.write(&[end, start].concat()),
        }
        chunk.commit_all();
        length_bytes
    }

    fn write(&mut self, mut lines: &[u8]) {
        let result = self.end_cut_line().and_then(|()| self.write_some(&mut lines));
        LOG_DROPPED_LINES.add(memchr::memchr_iter(b'\n', lines).count() as u64);
        match (&result, self.failing) {
            (Err(error), false) => tracing::error!("cannot write the access log: {error}; lines are dropped"),
            (Ok(()), true) => tracing::info!("the access log is being written again"),
            _ => {}
        }
        self.failing = result.is_err();
    }

    fn end_cut_line(&mut self) -> io::Result<()> {
        if self.mid_line { self.write_some(&mut &b"\n"[..]) } else { Ok(()) }
    }

    /// Like `write_all`, but leaves in `rest` what was not written.
    fn write_some(&mut self, rest: &mut &[u8]) -> io::Result<()> {
        while !rest.is_empty() {
            match self.file.write(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    self.mid_line = rest[written - 1] != b'\n';
                    *rest = &rest[written..];
                }
                // Standard output may be a pipe that somebody else made non-blocking.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => std::thread::sleep(BUSY_PAUSE),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
