//! The polling comparison: what a polling server would save on a trace.
