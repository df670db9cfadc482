//! Benchmark and fuzz entry points: rules.
