//! Turns parsed lines into numbered objects. URLs are kept only as 128-bit hashes.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};

use hashbrown::HashMap;
use siphasher::sip128::{Hasher128, SipHasher13};

use super::{Error, Request, Trace, TraceObject};

/// How far apart two sizes of one object may be in a log that counts the response's head.
const HEAD_ALLOWANCE_BYTES: u64 = 512;

/// One request, as a line gives it.
#[derive(Debug, Default)]
pub(super) struct Record<'line> {
    pub(super) service: &'line str,
    pub(super) url: Cow<'line, str>,
    pub(super) range: Cow<'line, str>,
    pub(super) size_bytes: u64,
    pub(super) size_includes_head: bool,
    pub(super) time_ms: Option<u64>,
    pub(super) modified_ms: Option<u64>,
    pub(super) latency_us: Option<u32>,
    /// The cache that wrote the log served it, so its latency says nothing about the origin.
    pub(super) was_hit: bool,
}

struct Url {
    number: u32,
    latest_object: u32,
    fetch_latency_us: Option<u32>,
}

#[derive(Default)]
pub(super) struct Builder {
    trace: Trace,
    urls: HashMap<[u64; 2], Url>,
    /// By URL and size, the objects that are not, or were once not, their URL's latest.
    earlier_objects: HashMap<(u32, u64), u32>,
    total_bytes: u64,
    has_times: bool,
}

impl Builder {
    pub(super) fn add(&mut self, record: &Record<'_>) -> Result<(), Error> {
        self.total_bytes += record.size_bytes + HEAD_ALLOWANCE_BYTES;
        if self.total_bytes > i64::MAX as u64 || self.trace.objects.len() >= u32::MAX as usize {
            return Err(Error::TooLarge);
        }
        let request = self.identify(record);
        let trace = &mut self.trace;
        if let Some(modified_ms) = record.modified_ms {
            trace.modified_ms.resize(trace.requests.len(), 0);
            trace.modified_ms.push(modified_ms);
        }
        if let (Some(first_ms), false) = (record.time_ms, self.has_times) {
            trace.times_ms.fill(first_ms);
            self.has_times = true;
        }
        trace.times_ms.push(record.time_ms.max(trace.times_ms.last().copied()).unwrap_or(0));
        trace.has_latency |= request.latency_us > 0;
        trace.requests.push(request);
        Ok(())
    }

    pub(super) fn finish(mut self) -> Trace {
        if !self.has_times {
            self.trace.times_ms = Vec::new();
        }
        if !self.trace.modified_ms.is_empty() {
            self.trace.modified_ms.resize(self.trace.requests.len(), 0);
        }
        self.trace
    }

    fn identify(&mut self, record: &Record<'_>) -> Request {
        let mut hasher = SipHasher13::new();
        (record.service, &record.range).hash(&mut hasher);
        hasher.write(record.url.as_bytes());
        let objects = &mut self.trace.objects;
        let (number, new_object) = (self.urls.len() as u32, objects.len() as u32);
        let url = self.urls.entry(hasher.finish128().as_u64().into());
        let url = url.or_insert(Url { number, latest_object: new_object, fetch_latency_us: None });

        let allowance_bytes = if record.size_includes_head { HEAD_ALLOWANCE_BYTES } else { 0 };
        if let Some(latest) = objects.get(url.latest_object as usize)
            && latest.size_bytes.abs_diff(record.size_bytes) > allowance_bytes
        {
            self.earlier_objects.insert((url.number, latest.size_bytes), url.latest_object);
            url.latest_object =
                *self.earlier_objects.get(&(url.number, record.size_bytes)).unwrap_or(&new_object);
        }
        if url.latest_object == new_object {
            objects.push(TraceObject { url: url.number, size_bytes: record.size_bytes });
        }
        if !record.was_hit {
            url.fetch_latency_us = record.latency_us.or(url.fetch_latency_us);
        }
        Request {
            object: url.latest_object,
            latency_us: url.fetch_latency_us.or(record.latency_us).unwrap_or(0),
            size_bytes: objects[url.latest_object as usize].size_bytes,
        }
    }
}
