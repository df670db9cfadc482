//! Cache-Control, Vary and validators: a request's field lines, a `|`, and a response's.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut halves = input.splitn(2, |&byte| byte == b'|');
    if let (Some(request), Some(response)) = (halves.next(), halves.next()) {
        for cdn in [false, true] {
            millpond_fuzz::freshness_laws::exchange(request, response, cdn);
        }
    }
});
