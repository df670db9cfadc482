//! The words that behaviour tests are written in: a real `millpond serve`, a scripted origin, and clients.
//!
//! ```ignore
//! let gate = Gate::closed();
//! let object = Object::sized(8 * MIB);
//! let net = Setup::new().origin(object.holding_at(MIB, &gate));
//! let (first, second) = (net.begin("/a").started(), net.begin("/a").started());
//! first.hang_up();
//! gate.open();
//! second.finish().assert_body(object.content());
//! assert_eq!(net.origin.request_count(), 1);
//! ```
//!
//! Tests wait for events, never for time. Every wait fails the test after [`PATIENCE`], and a failed test
//! prints what its server wrote. `MILLPOND_TEST_IO=epoll` changes the default back end, and `MILLPOND`
//! the binary.

mod client;
mod content;
mod message;
mod metrics;
mod origin;
mod process;
mod reply;
mod scenario;
mod wait;

pub(crate) use client::{Answer, Ask, Client, Download};
pub(crate) use content::Content;
pub(crate) use message::Head;
pub(crate) use metrics::Metrics;
pub(crate) use origin::{Behaviour, Origin, Seen, in_turn};
pub(crate) use process::{Process, millpond};
pub(crate) use reply::{Object, Reply, http_date};
pub(crate) use rustix::process::Signal;
pub(crate) use scenario::{Proxy, Scenario, Setup};
pub(crate) use wait::{Gate, PATIENCE, eventually};

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;
