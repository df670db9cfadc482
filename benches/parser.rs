//! The cost of reading HTTP: `cargo bench --features internals --bench parser`.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use millpond::internals::http;

const UPDATER: &str = "GET /depot/731/chunk/5c1f0e3a9b7d4c2e8f6a1b3d5c7e9f0a2b4c6d8e HTTP/1.1\r\n\
    Host: cdn.example.test\r\nUser-Agent: updater/1.0\r\nAccept-Encoding: identity\r\n\r\n";

const BROWSER: &str = "GET http://www.example.test/assets/app.3f9a1c.js?v=12 HTTP/1.1\r\nHost: www.example.test\r\n\
    User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0\r\nAccept: */*\r\n\
    Accept-Language: en-GB,en;q=0.5\r\nAccept-Encoding: gzip, deflate\r\nConnection: keep-alive\r\n\
    Referer: http://www.example.test/news/today\r\nCookie: session=0123456789abcdef0123456789abcdef; theme=dark\r\n\
    Priority: u=2\r\n\r\n";

const RESPONSE: &str = "HTTP/1.1 200 OK\r\nServer: example\r\nDate: Sun, 06 Nov 1994 08:49:37 GMT\r\n\
    Content-Type: application/octet-stream\r\nContent-Length: 16384\r\nConnection: keep-alive\r\n\
    Last-Modified: Sat, 05 Nov 1994 08:49:37 GMT\r\nETag: \"5f5e1000-4000\"\r\n\
    Cache-Control: public, max-age=86400\r\nAccept-Ranges: bytes\r\n\r\n";

fn parser(criterion: &mut Criterion) {
    for (name, head) in [("request/updater", UPDATER), ("request/browser", BROWSER)] {
        criterion.bench_function(name, |bench| {
            bench.iter(|| assert!(http::is_plain_get(black_box(head.as_bytes()))))
        });
    }
    let mut out = Vec::new();
    criterion.bench_function("response/assess-and-store", |bench| {
        bench.iter(|| {
            out.clear();
            assert!(http::is_storable(
                UPDATER.as_bytes(),
                black_box(RESPONSE.as_bytes()),
                784_111_777_000,
                &mut out
            ));
        });
    });
    let body = format!("{}0\r\n\r\n", format!("1000\r\n{}\r\n", "x".repeat(4096)).repeat(256));
    criterion.bench_function("chunked/1MiB-in-4KiB-chunks", |bench| {
        bench.iter(|| assert_eq!(http::chunked_payload_bytes(black_box(body.as_bytes())), Some(1 << 20)));
    });
}

criterion_group!(benches, parser);
criterion_main!(benches);
