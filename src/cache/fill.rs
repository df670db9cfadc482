//! One fetch for a crowd: the first request for a key leads, and the others wait for its head.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::{Cache, Entry, Lookup, Shared, Transfer};
use crate::index::Key;
use crate::io::{self, Signal};
use crate::store::Stamp;
use crate::upstream::Failure;

/// What the leader has found out. All who wait hear it together.
pub(crate) enum Filled {
    /// The response, and the transfer that brings its body unless all of that is at hand.
    Ready(Arc<Entry>, Option<Arc<Transfer>>),
    /// The answer was for the leader alone, so each must ask for itself.
    Private,
    /// What is stored has changed, or the leader gave up: look again.
    Again,
    Failed(Failure),
}

pub(crate) struct Fill {
    born: Stamp,
    filled: OnceLock<Filled>,
    /// The lead has been let go, so the response is stored if it ever will be.
    over: AtomicBool,
    changed: Signal,
    followers: AtomicUsize,
}

impl Fill {
    pub(crate) fn is_known(&self) -> bool {
        self.filled.get().is_some()
    }

    /// Ends when the leader's own wait does, which has its timeouts.
    pub(crate) async fn outcome(&self) -> &Filled {
        self.followers.fetch_add(1, Relaxed);
        self.changed.until(|| self.filled.get()).await
    }
}

pub(crate) enum Role {
    Lead(Lead),
    Follow(Arc<Fill>),
}

/// Keeps a fill where other requests find it. Hold it until the response is stored.
pub(crate) struct Lead {
    shared: Arc<Shared>,
    pub(super) key: Key,
    fill: Arc<Fill>,
}

impl Lead {
    /// False once a later fetch of the same key has taken over, whose response then counts.
    pub(crate) fn is_latest(&self) -> bool {
        self.shared.fills.get(self.key).is_some_and(|listed| Arc::ptr_eq(&listed, &self.fill))
    }

    pub(crate) fn followers(&self) -> usize {
        self.fill.followers.load(Relaxed)
    }

    pub(crate) fn announce(&self, filled: Filled) {
        if !matches!(filled, Filled::Ready(..)) {
            self.shared.fills.release(self.key, &self.fill);
        }
        if self.fill.filled.set(filled).is_ok() {
            self.fill.changed.notify();
        }
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.announce(Filled::Again);
        self.fill.over.store(true, SeqCst);
        self.fill.changed.notify();
    }
}

impl Cache {
    /// Joins the fill for what `lookup` missed, or starts it. One that began before a purge is not joined.
    pub(crate) fn lead_or_follow(&self, lookup: &Lookup, url: &[u8], service: &str) -> Role {
        let store = &self.shared.store;
        let is_alive = |fill: &Fill| {
            !store.outdated(lookup.url_key, fill.born) && !store.banned(url, service, fill.born)
        };
        self.claim_fill(lookup.key, lookup.born, is_alive)
    }

    /// The lead of `key`: `held` if it is that one, or else a new one that displaces any other.
    pub(crate) fn lead(&self, key: Key, born: Stamp, held: Option<Lead>) -> Lead {
        match held {
            Some(lead) if lead.key == key => lead,
            // `held` is let go only now, so that its followers find the new one.
            _ => match self.claim_fill(key, born, |_| false) {
                Role::Lead(lead) => lead,
                Role::Follow(_) => unreachable!("no rival counts as alive"),
            },
        }
    }

    /// Waits for a response that has wholly arrived to be stored. True if there was one.
    ///
    /// Its first client may have had it, and have asked again, before that.
    pub(crate) async fn await_storing(&self, key: Key) -> bool {
        let is_storing = |fill: &Arc<Fill>| self.brought_by(fill).is_some();
        let Some(fill) = self.shared.fills.get(key).filter(is_storing) else { return false };
        fill.changed.until(|| fill.over.load(SeqCst).then_some(true)).await
    }

    /// The response of a fill that has all of it. A look-up can find that before the lead is let go.
    pub(crate) fn brought_by<'f>(&self, fill: &'f Fill) -> Option<&'f Entry> {
        let Filled::Ready(entry, transfer) = fill.filled.get()? else { return None };
        transfer.as_ref().is_none_or(|transfer| self.has_arrived(entry, transfer)).then_some(entry)
    }

    pub(crate) fn is_filling(&self, key: Key) -> bool {
        self.shared.fills.get(key).is_some()
    }

    fn claim_fill(&self, key: Key, born: Stamp, is_alive: impl Fn(&Fill) -> bool) -> Role {
        let (filled, over, changed, followers) = Default::default();
        let fill = Arc::new(Fill { born, filled, over, changed, followers });
        match self.shared.fills.claim(key, &fill, is_alive) {
            Ok(()) => Role::Lead(Lead { shared: self.shared.clone(), key, fill }),
            Err(rival) => Role::Follow(rival),
        }
    }

    pub(crate) fn was_uncacheable(&self, key: Key) -> bool {
        self.shared.passes.has(key, io::unix_ms())
    }

    pub(crate) fn note_cacheable(&self, key: Key, cacheable: bool) {
        if cacheable {
            self.shared.passes.forget(key, io::unix_ms());
        } else {
            self.shared.passes.note(key, io::unix_ms());
        }
    }
}
