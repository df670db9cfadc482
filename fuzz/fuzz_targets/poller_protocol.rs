//! The messages between cache and poller, in both directions.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| millpond::internals::poller::check_messages(input));
