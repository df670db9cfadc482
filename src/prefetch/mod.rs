//! Fetching what clients have not asked for yet: a list of URLs, or the next segments of a playlist.
//! Objects that a poller found changed are fetched again by `poller::link`.

pub(crate) mod segments;
pub(crate) mod warm;
