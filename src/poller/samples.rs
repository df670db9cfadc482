//! Values for the poller's tests.

use crate::cache::lease::{Terms, Watch};

/// A watch with a key that looks hashed, a URL of its own, and no lifetime.
pub(super) fn watch(number: u32, version: u32, validated_ms: u64) -> Watch {
    Watch {
        key: u128::from(number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835),
        url: format!("http://origin.example/{number}"),
        fields: Vec::new(),
        etag: format!("\"{version}\"").into(),
        terms: Terms { modified_s: 0, limit_s: u32::MAX, stretch: false, cdn: false },
        validated_ms,
    }
}
