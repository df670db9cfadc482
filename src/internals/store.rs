//! Benchmark and fuzz entry points: store.
