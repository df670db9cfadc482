//! What stands under the key of a URL whose responses carry Vary.

use bytes::{Buf, BufMut, Bytes};

use super::Provenance;
use crate::index::Key;

/// The first byte of such a record's meta.
pub(super) const VARIANTS: u8 = 2;

/// Stored as a record's meta, little-endian:
///
/// ```text
/// 0   1    9       11
/// | 2 | id | count | count keys of 16 bytes | names |
/// ```
pub(crate) struct Variants {
    pub(super) from: Provenance,
    /// Random. It goes into the key of each variant.
    pub(super) id: u64,
    /// Oldest first.
    pub(super) keys: Vec<Key>,
    /// The request fields that select a variant, as `Vary::Names` gives them.
    pub(super) names: Vec<u8>,
}

impl Variants {
    pub(super) fn encode(&self) -> Bytes {
        let mut meta = vec![VARIANTS];
        meta.put_u64_le(self.id);
        meta.put_u16_le(self.keys.len() as u16);
        self.keys.iter().for_each(|key| meta.put_u128_le(key.0));
        meta.put_slice(&self.names);
        meta.into()
    }

    pub(super) fn decode(from: Provenance, meta: &[u8]) -> Option<Self> {
        let mut meta = meta.strip_prefix(&[VARIANTS])?;
        let (id, count) = (meta.try_get_u64_le().ok()?, meta.try_get_u16_le().ok()?);
        let keys = (0..count).map(|_| meta.try_get_u128_le().ok().map(Key)).collect::<Option<_>>()?;
        Some(Self { from: from.compact(), id, keys, names: meta.to_vec() })
    }
}
