//! Keeps some segments of a device free.
//!
//! A round takes the segments whose records the policies value least, and goes through four steps, each
//! finished before the next begins:
//! 1. The owners rewrite what is worth it, and flush.
//! 2. The segments are durably marked free.
//! 3. The owners forget what still points into them.
//! 4. They can be opened again.

use std::sync::atomic::Ordering;

use futures_util::future::join_all;

use super::device::Device;
use super::format::segment::Listed;
use super::listing::{self, Span};
use super::log::Lane;
use super::owner::{Books, Owner, indexed};
use super::segment::State;
use super::{ShardStore, Store};
use crate::index::{Entry, Fingerprint, Location};
use crate::io;
use crate::observe::catalog::store as metrics;
use crate::policy::Mark;

/// For each segment freed, this many of those not looked at for longest are appraised.
const APPRAISALS_PER_VICTIM: usize = 3;
/// Records that an owner goes through before it lets requests have a turn.
const RECORDS_PER_TURN: usize = 256;

/// What a sealed segment was last found to be worth.
#[derive(Clone, Copy, Default)]
struct Appraisal {
    generation: u64,
    stamp: u64,
    /// Its bytes, each weighted by the worth of its record.
    value_bytes: u32,
}

/// The records of one segment that belong to one owner, in the order of their offsets.
#[derive(Clone)]
struct Share {
    device: usize,
    segment: u32,
    records: Vec<Listed>,
}

pub(super) async fn run(shard: &ShardStore, device: &Device) {
    let store = shard.store();
    let mut reclaimer = Reclaimer {
        shard,
        device,
        appraisals: vec![Default::default(); device.layout.segment_count as usize],
    };
    while let Some(count) = device.segment_taken.until(|| segments_to_free(store, device)).await {
        // A failure takes the device out, which ends the loop.
        let _ = reclaimer.round(count).await;
    }
    store.reclaimers.fetch_sub(1, Ordering::SeqCst);
    store.changed.notify();
}

/// `None` to wait, `Some(None)` to stop. The last rounds before a stop make room for the checkpoint.
fn segments_to_free(store: &Store, device: &Device) -> Option<Option<usize>> {
    let missing = store.free_target(device).saturating_sub(device.free_count());
    if device.is_up() && missing > 0 && device.segments_in(State::Sealed).next().is_some() {
        return Some(Some(missing.min(store.reserve(device).batch) as usize));
    }
    (!device.is_up() || store.is_closing()).then_some(None)
}

struct Reclaimer<'s> {
    shard: &'s ShardStore,
    device: &'s Device,
    appraisals: Vec<Appraisal>,
}

impl Reclaimer<'_> {
    async fn round(&mut self, count: usize) -> io::Result<()> {
        let (victims, shares): (Vec<_>, Vec<_>) = self.choose(count).await.into_iter().unzip();
        let shares_of = |owner: usize| shares.iter().map(|shares| shares[owner].clone()).collect::<Vec<_>>();
        self.ask_all(shares_of, async |owner, shares| owner.rewrite(shares).await).await;
        self.device.mark_freed(&victims).await?;
        self.ask_all(shares_of, async |owner, shares| owner.forget(shares).await).await;
        for segment in victims {
            if self.device.segment(segment).live_bytes.load(Ordering::SeqCst) > 0 {
                // Damage has hidden some of its records from the listing.
                let sweep = async |owner: &Owner, victim| {
                    owner.sweep(|spot| (spot.device.number, spot.segment_number) == victim).await
                };
                self.ask_all(|_| (self.device.number, segment), sweep).await;
            }
            self.device.give_back(segment);
            metrics::RECLAIMED_SEGMENTS.add(1);
        }
        self.shard.store().changed.notify();
        Ok(())
    }

    /// The `count` least valuable of the segments that seemed so, and of those least recently appraised.
    async fn choose(&mut self, count: usize) -> Vec<(u32, Vec<Share>)> {
        let mut sealed: Vec<_> = self.device.segments_in(State::Sealed).collect();
        let mut candidates =
            take_least(&mut sealed, count, |segment| self.appraisal(segment).value_bytes.into());
        candidates.extend(take_least(&mut sealed, count * APPRAISALS_PER_VICTIM, |segment| {
            self.appraisal(segment).stamp
        }));

        let mut chosen = Vec::new();
        for segment in candidates {
            let shares = self.shares(segment).await;
            let values =
                self.ask_all(|owner| shares[owner].clone(), async |owner, share| owner.appraise(share).await);
            let value_bytes = values.await.into_iter().flatten().sum::<f32>() as u32;
            let (generation, stamp) =
                (self.device.segment(segment).generation(), self.shard.store().stamp().0);
            self.appraisals[segment as usize] = Appraisal { generation, stamp, value_bytes };
            chosen.push((segment, shares));
            chosen.sort_by_key(|&(segment, _)| {
                (self.appraisal(segment).value_bytes, self.appraisal(segment).generation)
            });
            chosen.truncate(count);
        }
        chosen
    }

    /// A segment that was never appraised is taken to be worth all that is live in it.
    fn appraisal(&self, number: u32) -> Appraisal {
        let (segment, known) = (self.device.segment(number), self.appraisals[number as usize]);
        let (generation, live_bytes) = (segment.generation(), segment.live_bytes.load(Ordering::Relaxed));
        match known.generation == generation {
            true => Appraisal { value_bytes: known.value_bytes.min(live_bytes), ..known },
            false => Appraisal { generation, stamp: generation, value_bytes: live_bytes },
        }
    }

    /// A segment's records, by owner. One that cannot be listed has none worth keeping.
    async fn shares(&self, segment: u32) -> Vec<Share> {
        let store = self.shard.store();
        let mut shares =
            vec![Share { device: self.device.number, segment, records: Vec::new() }; store.desks.len()];
        for listed in listing::read(self.device, segment).await.unwrap_or_default() {
            shares[store.owner_of(listed.fingerprint())].records.push(listed);
        }
        shares
    }

    async fn ask_all<A: Send + 'static, T: Send + 'static>(
        &self,
        argument_for: impl Fn(usize) -> A,
        job: impl AsyncFnOnce(&Owner, A) -> T + Copy + Send + 'static,
    ) -> Vec<Option<T>> {
        let ask = |owner| {
            let argument = argument_for(owner);
            self.shard.ask(owner, async move |owner| job(owner, argument).await)
        };
        join_all((0..self.shard.store().desks.len()).map(ask)).await
    }
}

/// Removes and returns the `count` segments with the least `key`.
fn take_least(segments: &mut Vec<u32>, count: usize, key: impl Fn(u32) -> u64) -> Vec<u32> {
    // Other shards change what the keys come from, so each is taken once.
    let mut keyed: Vec<_> = segments.drain(..).map(|segment| (key(segment), segment)).collect();
    if count < keyed.len() {
        keyed.select_nth_unstable(count);
        segments.extend(keyed.drain(count..).map(|(_, segment)| segment));
    }
    keyed.into_iter().map(|(_, segment)| segment).collect()
}

impl Share {
    fn location(&self, store: &Store, listed: &Listed) -> Location {
        store.devices[self.device].location(self.segment, listed.offset, listed.record_bytes)
    }

    /// The index entry of a record, unless it has been removed or replaced.
    fn entry(&self, store: &Store, listed: &Listed) -> Option<(Fingerprint, Entry)> {
        let entry = store.index.entry(listed.fingerprint())?;
        (entry.location == self.location(store, listed)).then_some((listed.fingerprint(), entry))
    }
}

impl Owner {
    async fn for_each_record(&self, share: &Share, mut visit: impl FnMut(&mut Books, &Listed)) {
        for (turn, records) in share.records.chunks(RECORDS_PER_TURN).enumerate() {
            if turn > 0 {
                io::yield_now().await;
            }
            if let Some(mut books) = self.books() {
                records.iter().for_each(|listed| visit(&mut books, listed));
            }
        }
    }

    /// Visits the records that the policy holds, with their worth. While it is far from full, all have the
    /// highest: the segments then run short through purges, replacements and restarts, and nothing has to go.
    async fn for_each_held(&self, share: &Share, mut visit: impl FnMut(&Listed, f32)) {
        self.take_touches(std::iter::empty());
        let is_roomy = self.books().is_some_and(|books| books.is_roomy());
        let visit_held = |books: &mut Books, listed: &Listed| {
            if let Some((fingerprint, entry)) = share.entry(&self.store, listed)
                && let Some(worth) = books.estate.policy.worth(&indexed(fingerprint, entry), Mark(entry.mark))
            {
                visit(listed, if is_roomy { 1.0 } else { worth });
            }
        };
        self.for_each_record(share, visit_held).await
    }

    async fn appraise(&self, share: Share) -> f32 {
        let mut value_bytes = 0.0;
        self.for_each_held(&share, |listed, worth| value_bytes += worth * listed.record_bytes as f32).await;
        value_bytes
    }

    async fn rewrite(&self, shares: Vec<Share>) {
        let mut has_rewritten = false;
        for share in shares {
            let worthy = self.worthy(&share).await;
            has_rewritten |= !worthy.is_empty();
            for records in listing::spans(&worthy) {
                let span = Span::read(&self.store.devices[share.device], share.segment, records).await;
                for listed in records {
                    self.await_room_to_rewrite(listed.record_bytes).await;
                    self.books().map(|mut books| books.rewrite(&self.store, &share, listed, &span));
                }
            }
        }
        let flushed = self.books().filter(|_| has_rewritten).map(|mut books| books.log.flush());
        if let Some(flushed) = flushed {
            flushed.await;
        }
    }

    /// Waits for writes to drain, but never for a free segment: that would be for this very round.
    async fn await_room_to_rewrite(&self, record_bytes: u32) {
        let is_settled =
            |books: &mut Books| books.log.make_room(Lane::Rewrites, record_bytes) || !books.log.is_behind();
        self.store
            .changed
            .until(|| self.books().is_none_or(|mut books| is_settled(&mut books)).then_some(()))
            .await
    }

    /// The records that the credit pays for, in the order of their offsets.
    async fn worthy(&self, share: &Share) -> Vec<Listed> {
        let mut held = Vec::new();
        self.for_each_held(share, |listed, worth| held.push((worth, *listed))).await;
        let Some(mut books) = self.books() else { return Vec::new() };
        let device = &self.store.devices[share.device];
        if books.is_roomy()
            && device.segment(share.segment).live_bytes.load(Ordering::SeqCst)
                <= device.layout.segment_bytes / 4
        {
            // The room that this frees will earn more credit than it takes.
            held.iter().for_each(|(_, listed)| books.credit.spend(listed.record_bytes));
        } else {
            held.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            held.retain(|(worth, listed)| books.credit.try_spend(*worth, listed.record_bytes));
            held.sort_unstable_by_key(|(_, listed)| listed.offset);
        }
        held.into_iter().map(|(_, listed)| listed).collect()
    }

    async fn forget(&self, shares: Vec<Share>) {
        for share in shares {
            let forget = |books: &mut Books, listed: &Listed| {
                let (fingerprint, location) = (listed.fingerprint(), share.location(&self.store, listed));
                if self.store.index.get(fingerprint) == Some(location) {
                    books.drop_entry(fingerprint);
                } else if let hashbrown::hash_map::Entry::Occupied(mut originals) =
                    books.originals.entry(fingerprint)
                {
                    originals.get_mut().retain(|original| *original != location);
                    if originals.get().is_empty() {
                        originals.remove();
                    }
                }
            };
            self.for_each_record(&share, forget).await;
        }
        if let Some(mut books) = self.books() {
            books.originals.shrink_to(RECORDS_PER_TURN);
        }
    }
}

impl Books {
    /// Copies a record to the end of the log. If that cannot be, it goes with its segment.
    fn rewrite(&mut self, store: &Store, share: &Share, listed: &Listed, span: &Span) -> Option<()> {
        let (fingerprint, entry) = share.entry(store, listed)?;
        let Some((header, payload)) = span.record(listed) else {
            metrics::CHECKSUM_ERRORS.add(1);
            return None;
        };
        let bans = store.bans.current();
        let may_write = !bans.cover(payload[0], payload[1], header.born) && self.is_within_budget();
        (may_write && self.log.make_room(Lane::Rewrites, header.record_bytes())).then_some(())?;
        let location = self.log.append(Lane::Rewrites, &header, payload, bans.newest());
        self.originals.entry(fingerprint).or_default().push(entry.location);
        self.set_entry(fingerprint, Entry { location, ..entry });
        metrics::REWRITTEN_BYTES.add(listed.record_bytes.into());
        Some(())
    }
}
