//! Chunked bodies. The first three bytes choose how the rest is split across reads.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((read_sizes, body)) = input.split_first_chunk::<3>() {
        millpond_fuzz::http_laws::chunked_body(body, &read_sizes.map(usize::from));
    }
});
