//! The cache over the store's simulation: RAM tier, chunks and variants, through the same
//! crashes, damage and purges.

use std::sync::Arc;

use bytes::Bytes;

use super::{Admission, Cache, Chunks, Entry, Layout, Provenance, Shared};
use crate::freshness::Freshness;
use crate::http::Fields;
use crate::io;
use crate::policy::Timings;
use crate::store::simulation::{Fetched, Subject, check_seeds};
use crate::store::{Put, ShardStore, Store};

const REQUEST_FIELDS: &[u8] = b"Accept-Language: fi\r\n";

fn response(cache: &Cache, fetched: &Fetched) -> Entry {
    let Fetched { url, service, body, born, .. } = fetched;
    let (total_bytes, chunk_bytes) = (Some(body.len() as u64), cache.chunk_bytes());
    Entry {
        key: cache.key(url.as_bytes()),
        from: Provenance {
            url: url.clone().into(),
            service: (*service).into(),
            born: *born,
            latency_us: 1000,
            cost_percent: 100,
        },
        status: 200,
        // Fresh for decades.
        freshness: Freshness::from_bytes(&std::array::from_fn(|place| if place == 11 { 0x7f } else { 0 })),
        loopback_only: false,
        version: born.0,
        head: "HTTP/1.1 200 OK\r\n".into(),
        layout: match body.len() > cache.inline_bytes() as usize {
            true => Layout::Chunked(Chunks { total_bytes, chunk_bytes, digests: Bytes::new() }),
            false => Layout::Inline(body.clone()),
        },
    }
}

impl Subject for Cache {
    fn attach_all(store: &Arc<Store>, shard_count: usize) -> Vec<Self> {
        let shared = Shared::new(store.clone(), [0, 256 << 10, 4 << 20][shard_count % 3]);
        (0..shard_count).map(|shard| Self::attach(shared.clone(), shard)).collect()
    }

    fn shard(&self) -> &ShardStore {
        self.store()
    }

    async fn put(&self, fetched: Fetched) -> Put {
        let (mut entry, request) = (response(self, &fetched), Fields::new(REQUEST_FIELDS));
        let (url_key, store) = (entry.key, self.store().store());
        assert!(entry.freshness.is_fresh(io::unix_ms()));
        if fetched.durable {
            self.retire(&entry).await;
        }
        if fetched.body.len().is_multiple_of(5) {
            let lookup = self.lookup(url_key, request, false).await;
            entry.key = self.place_variant(&lookup, b"accept-language".into(), request, &entry.from, 4).await;
        }
        let admission = Admission { timings: Timings::whole(1000), filtered: true };
        for index in entry.chunks().map_or(0..0, Chunks::all) {
            let start = index as usize * self.chunk_bytes() as usize;
            let chunk =
                fetched.body.slice(start..fetched.body.len().min(start + self.chunk_bytes() as usize));
            self.insert_chunk(&entry, index, chunk, admission).await;
        }
        let is_one_record = entry.key == url_key && entry.chunks().is_none();
        self.insert(Arc::new(entry), admission).await;

        if store.outdated(url_key, fetched.born)
            || store.banned(fetched.url.as_bytes(), fetched.service, fetched.born)
        {
            return Put::Outdated;
        }
        if is_one_record && store.locate(url_key).is_some() { Put::Stored } else { Put::Shed }
    }

    async fn get(&self, url: &str) -> Option<Bytes> {
        let entry = self.lookup(self.key(url.as_bytes()), Fields::new(REQUEST_FIELDS), true).await.entry?;
        let mut body = entry.inline_body().to_vec();
        for index in entry.chunks().map_or(0..0, Chunks::all) {
            body.extend_from_slice(&match self.chunk_in_ram(&entry, index, true) {
                Some(chunk) => chunk,
                None => self.chunk_on_disk(&entry, index, true).await?,
            });
        }
        Some(body.into())
    }

    async fn purge(&self, url: &str) -> io::Result<bool> {
        Cache::purge(self, self.key(url.as_bytes())).await
    }
}

#[test]
fn no_byte_is_wrong_no_purged_object_returns_and_no_flushed_one_is_lost() {
    check_seeds::<Cache>(100);
}
