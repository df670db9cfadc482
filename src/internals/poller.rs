//! Benchmark and fuzz entry points: poller.
