//! The store's decoders: records, labels, summaries, journal cells and superblocks.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| millpond::internals::store::decode_anything(input));
