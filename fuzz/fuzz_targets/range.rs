//! Range and Content-Range. The first eight bytes are the object's length.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((total_bytes, value)) = input.split_first_chunk() {
        millpond_fuzz::http_laws::ranges(value, u64::from_le_bytes(*total_bytes));
    }
});
