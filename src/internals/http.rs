//! Benchmark and fuzz entry points: http.
