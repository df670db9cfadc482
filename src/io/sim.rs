//! A seeded disk that tears, drops, reorders and flips writes.
