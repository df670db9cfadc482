//! Request and response heads.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    millpond_fuzz::http_laws::request_head(input);
    millpond_fuzz::http_laws::response_head(input);
});
