//! Fuzz entry points for the poller.

use crate::poller::protocol::{ToCache, ToPoller, check_stream};

/// Reads `bytes` as either side would, and panics on anything that does not encode back to what was read.
pub fn check_messages(bytes: &[u8]) {
    check_stream::<ToPoller>(bytes);
    check_stream::<ToCache>(bytes);
}
