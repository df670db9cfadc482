//! Decisions of the rules.
