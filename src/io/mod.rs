//! Completion-style I/O and the single-threaded executor that runs on it.
//!
//! Invariants that every back end keeps:
//! - An operation owns its buffers and its descriptor until its last completion.
//! - Dropping the future of an operation cancels it; what it still delivers is thrown away, and a
//!   descriptor among that is closed.
//! - A timeout that must know how far an operation got cancels it and then awaits the result.

#![allow(unsafe_code)]

mod batching;
mod buffer;
pub(crate) mod bulk;
mod clock;
mod conn;
mod disk;
mod driver;
mod epoll;
mod executor;
mod huge;
mod lend;
mod memory;
mod operation;
mod pool;
mod provided;
mod published;
mod reader;
mod signal;
#[cfg(test)]
pub(crate) mod sim;
mod socket;
mod threads;
mod uring;
mod waker;
mod writer;

pub(crate) use buffer::{AlignedBuf, Appender, Growing};
pub(crate) use clock::{now, precise_now, sleep, timeout, unix_ms};
pub(crate) use conn::Conn;
pub(crate) use disk::Disk;
#[cfg(test)]
pub(crate) use disk::SimulatedDisk;
pub(crate) use driver::Backend;
pub(crate) use executor::{Runtime, boxed, spawn, spawn_boxed, step_aside, yield_now};
pub(crate) use lend::lendable_copy;
pub(crate) use memory::{prefetch, release_free_memory, share_system_heap};
pub(crate) use published::Published;
pub(crate) use reader::Reader;
pub(crate) use signal::{Mailbox, Signal};
pub(crate) use socket::{Listener, Socket};
pub(crate) use std::io::{Error, ErrorKind, Result};
pub(crate) use uring::RingOptions;
pub(crate) use writer::Writer;
