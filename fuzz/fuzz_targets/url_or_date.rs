//! Location values and dates.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    millpond_fuzz::http_laws::url_or_date(input);
});
