//! The two caches that only a simulator can have.

use std::collections::BTreeMap;

use super::cache::{Chunks, Outcome};
use super::savings::Sums;
use super::trace::Trace;
use crate::config::Cost;

const NEVER: usize = usize::MAX;

pub(super) fn infinite(trace: &Trace, cost: Cost) -> Outcome {
    Outcome { hits: Sums::ceiling(trace, cost), written_bytes: trace.distinct_bytes() }
}

/// Belady's rule: evict what is needed furthest in the future, the newcomer included. It is optimal for
/// objects of one size and cost, and otherwise a yardstick, not a bound.
pub(super) fn belady(trace: &Trace, chunks: &Chunks, cost: Cost, capacity_bytes: u64) -> Outcome {
    let mut outcome = Outcome::default();
    // Sizes, by the number of the next request and then by record.
    let mut cached = BTreeMap::new();
    let mut used_bytes = 0;
    for ((number, request), next) in trace.requests.iter().enumerate().zip(next_requests(trace)) {
        let mut hit_bytes = None;
        for (record, object) in chunks.split(request) {
            let hit = cached.remove(&(number, record)).is_some();
            if hit {
                *hit_bytes.get_or_insert(0) += object.size_bytes;
                used_bytes -= object.size_bytes;
            }
            if next == NEVER || object.size_bytes > capacity_bytes {
                continue;
            }
            cached.insert((next, record), object.size_bytes);
            used_bytes += object.size_bytes;
            used_bytes -= make_room(&mut cached, (next, record), used_bytes.saturating_sub(capacity_bytes));
            if !hit && cached.contains_key(&(next, record)) {
                outcome.written_bytes += object.size_bytes;
            }
        }
        if let Some(bytes) = hit_bytes {
            outcome.hits.add(request, bytes, cost);
        }
    }
    outcome
}

/// Frees at least `excess_bytes`, and returns how many. If the newcomer must go, it goes alone.
fn make_room(cached: &mut BTreeMap<(usize, usize), u64>, newcomer: (usize, usize), excess_bytes: u64) -> u64 {
    let (mut victims, mut freed_bytes) = (0, 0);
    for (&key, &size_bytes) in cached.iter().rev() {
        if freed_bytes >= excess_bytes {
            break;
        }
        if key == newcomer {
            cached.remove(&newcomer);
            return size_bytes;
        }
        (victims, freed_bytes) = (victims + 1, freed_bytes + size_bytes);
    }
    for _ in 0..victims {
        cached.pop_last();
    }
    freed_bytes
}

/// For each request, the number of the next one for the same object.
fn next_requests(trace: &Trace) -> Vec<usize> {
    let mut upcoming = vec![NEVER; trace.objects.len()];
    let mut next = vec![NEVER; trace.requests.len()];
    for (number, request) in trace.requests.iter().enumerate().rev() {
        next[number] = std::mem::replace(&mut upcoming[request.object as usize], number);
    }
    next
}
