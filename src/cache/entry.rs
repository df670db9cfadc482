//! A stored response.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::freshness::Freshness;
use crate::http::Fields;
use crate::index::Key;
use crate::store::{Record, Stamp};

/// The first byte of a response's meta.
pub(super) const RESPONSE: u8 = 1;
const LOOPBACK_ONLY: u8 = 1;
const FIXED_BYTES: usize = 51;
const DIGEST_BYTES: usize = 8;
/// The most chunks whose digests a head has room for.
const MAX_DIGESTS: usize = 2048;

/// Where a record came from, which is what bans and the policy go by.
#[derive(Clone)]
pub(crate) struct Provenance {
    pub(crate) url: Bytes,
    pub(crate) service: Bytes,
    /// From before the origin was asked, so that a purge meanwhile wins.
    pub(crate) born: Stamp,
    pub(crate) latency_us: u32,
    pub(crate) cost_percent: u16,
}

impl Provenance {
    pub(super) fn of(record: &Record) -> Self {
        let Record { url, service, born, latency_us, .. } = record;
        Self {
            url: url.clone(),
            service: service.clone(),
            born: *born,
            latency_us: *latency_us,
            cost_percent: 100,
        }
    }

    /// A copy that keeps no read buffer alive.
    pub(super) fn compact(&self) -> Self {
        Self {
            url: Bytes::copy_from_slice(&self.url),
            service: Bytes::copy_from_slice(&self.service),
            ..*self
        }
    }
}

/// Stored as a record's meta, little-endian. An inline body is the record's body.
///
/// ```text
/// 0   1       2        4      6           27        35      43            47             51
/// | 1 | flags | status | cost | freshness | version | total | chunk bytes | digest bytes | digests | head |
/// ```
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) from: Provenance,
    pub(crate) status: u16,
    pub(crate) freshness: Freshness,
    /// It came from an address that only loopback clients may reach.
    pub(crate) loopback_only: bool,
    /// Random, and new whenever the body is.
    pub(crate) version: u64,
    /// The status line and the fields, ready to send, without Age and framing.
    pub(crate) head: Bytes,
    pub(crate) layout: Layout,
}

#[derive(Clone)]
pub(crate) enum Layout {
    Inline(Bytes),
    Chunked(Chunks),
}

#[derive(Clone)]
pub(crate) struct Chunks {
    /// Unknown only while a body of no announced length is arriving.
    pub(crate) total_bytes: Option<u64>,
    pub(crate) chunk_bytes: u32,
    /// A CRC-64 of each chunk, where the origin gave no validator. It proves that a chunk fetched
    /// again belongs to this version.
    pub(crate) digests: Bytes,
}

impl Chunks {
    /// The chunks that hold `bytes`.
    pub(crate) fn covering(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / u64::from(self.chunk_bytes)..bytes.end.div_ceil(self.chunk_bytes.into())
    }

    pub(crate) fn all(&self) -> Range<u64> {
        self.covering(&(0..self.total_bytes.unwrap_or(u64::MAX)))
    }

    /// Where chunk `index` starts, or the object's end if that comes first.
    pub(crate) fn offset(&self, index: u64) -> u64 {
        index.saturating_mul(self.chunk_bytes.into()).min(self.total_bytes.unwrap_or(u64::MAX))
    }

    pub(crate) fn len_of(&self, index: u64) -> usize {
        (self.offset(index + 1) - self.offset(index)) as usize
    }

    /// Appends the digest of the next chunk, and leaves `digests` empty for an object with too many.
    pub(crate) fn add_digest(digests: &mut Vec<u8>, index: u64, chunk: &[u8]) {
        if index < MAX_DIGESTS as u64 && digests.len() == index as usize * DIGEST_BYTES {
            digests.extend_from_slice(&digest(chunk));
        } else {
            digests.clear();
        }
    }

    /// Digests vouch for an object only if there is one for every chunk.
    pub(crate) fn set_digests(&mut self, digests: Vec<u8>) {
        if (digests.len() / DIGEST_BYTES) as u64 == self.all().end {
            self.digests = digests.into();
        }
    }

    pub(crate) fn has_digest_of(&self, index: u64, chunk: &[u8]) -> bool {
        self.digests.chunks(DIGEST_BYTES).nth(index as usize) == Some(&digest(chunk))
    }
}

fn digest(chunk: &[u8]) -> [u8; DIGEST_BYTES] {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, chunk).to_le_bytes()
}

impl Entry {
    /// The head without its status line.
    pub(crate) fn field_lines(&self) -> &[u8] {
        &self.head[memchr::memchr(b'\n', &self.head).map_or(0, |end| end + 1)..]
    }

    pub(crate) fn fields(&self) -> Fields<'_> {
        Fields::new(self.field_lines())
    }

    pub(crate) fn total_bytes(&self) -> Option<u64> {
        match &self.layout {
            Layout::Inline(body) => Some(body.len() as u64),
            Layout::Chunked(chunks) => chunks.total_bytes,
        }
    }

    pub(crate) fn chunks(&self) -> Option<&Chunks> {
        match &self.layout {
            Layout::Inline(_) => None,
            Layout::Chunked(chunks) => Some(chunks),
        }
    }

    /// About how long the origin would take to send `bytes` of it, going by the fetch that stored it.
    pub(crate) fn fetch_us(&self, bytes: u64) -> u32 {
        let chunk_count = self.chunks().map_or(1, |chunks| bytes.div_ceil(chunks.chunk_bytes.into()));
        u64::from(self.from.latency_us).saturating_mul(chunk_count).try_into().unwrap_or(u32::MAX)
    }

    /// Starts to load what a small hit copies.
    pub(crate) fn prefetch_start(&self) {
        const SMALL_BYTES: usize = 3072;
        crate::io::prefetch(&*self.head);
        if let Layout::Inline(body) = &self.layout {
            crate::io::prefetch(&body[..body.len().min(SMALL_BYTES)]);
        }
    }

    pub(super) fn inline_body(&self) -> Bytes {
        match &self.layout {
            Layout::Inline(body) => body.clone(),
            Layout::Chunked(_) => Bytes::new(),
        }
    }

    pub(super) fn encode(&self) -> Bytes {
        let digests = self.chunks().map_or(&[][..], |chunks| &chunks.digests);
        let mut meta = Vec::with_capacity(FIXED_BYTES + digests.len() + self.head.len());
        meta.put_slice(&[RESPONSE, if self.loopback_only { LOOPBACK_ONLY } else { 0 }]);
        meta.put_u16_le(self.status);
        meta.put_u16_le(self.from.cost_percent);
        meta.put_slice(&self.freshness.to_bytes());
        meta.put_u64_le(self.version);
        meta.put_u64_le(self.total_bytes().unwrap_or(0));
        meta.put_u32_le(self.chunks().map_or(0, |chunks| chunks.chunk_bytes));
        meta.put_u32_le(digests.len() as u32);
        meta.put_slice(digests);
        meta.put_slice(&self.head);
        meta.into()
    }

    pub(super) fn decode(key: Key, from: Provenance, mut meta: Bytes, body: Bytes) -> Option<Self> {
        if meta.len() < FIXED_BYTES || meta.get_u8() != RESPONSE {
            return None;
        }
        let (loopback_only, status) = (meta.get_u8() & LOOPBACK_ONLY != 0, meta.get_u16_le());
        let from = Provenance { cost_percent: meta.get_u16_le(), ..from };
        let freshness = Freshness::from_bytes(meta.first_chunk()?);
        meta.advance(Freshness::BYTES);
        let (version, total_bytes) = (meta.get_u64_le(), meta.get_u64_le());
        let (chunk_bytes, digest_bytes) = (meta.get_u32_le(), meta.get_u32_le() as usize);
        let digests = (digest_bytes <= meta.len()).then(|| meta.split_to(digest_bytes))?;
        let layout = match chunk_bytes {
            0 => (body.len() as u64 == total_bytes).then_some(Layout::Inline(body))?,
            _ => Layout::Chunked(Chunks { total_bytes: Some(total_bytes), chunk_bytes, digests }),
        };
        Some(Self { key, from, status, freshness, loopback_only, version, head: meta, layout })
    }

    /// A copy in one allocation of its own size, which keeps no read buffer alive.
    pub(super) fn compact(&self) -> Self {
        let mut copy = self.clone();
        let (Layout::Inline(tail) | Layout::Chunked(Chunks { digests: tail, .. })) = &mut copy.layout;
        let mut all = Bytes::from([&self.head[..], tail, &self.from.url, &self.from.service].concat());
        copy.head = all.split_to(self.head.len());
        *tail = all.split_to(tail.len());
        copy.from.url = all.split_to(self.from.url.len());
        copy.from.service = all;
        copy
    }
}
