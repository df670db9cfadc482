//! The messages between cache and poller, in both directions. The modules it needs are compiled in by path.

#![no_main]

#[path = "../../src/freshness/mod.rs"]
mod freshness;
#[path = "../../src/http/mod.rs"]
mod http;
#[path = "../../src/poller/protocol/laws.rs"]
mod laws;
#[path = "../../src/poller/protocol.rs"]
pub(crate) mod protocol;
#[path = "../../src/cache/lease/watch.rs"]
pub(crate) mod watch;

mod cache {
    pub(crate) use crate::watch as lease;
}

mod poller {
    pub(crate) use crate::protocol;
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| laws::check_stream(input));
