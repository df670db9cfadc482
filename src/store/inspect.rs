//! Looks at a store that is not running.
