//! Benchmark and fuzz entry points: policy.
