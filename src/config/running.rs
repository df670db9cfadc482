//! Which settings can change while the cache runs.

use std::net::SocketAddr;

use super::{Error, Listener, Settings};

impl Settings {
    /// Prepares settings that were read again for the cache that `running` started, and names the changes
    /// that only a restart applies.
    ///
    /// Other listeners are an error. Access rules that were written for them could open up the old ones.
    pub(crate) fn fit_to(&mut self, running: &Self) -> Result<Vec<&'static str>, Error> {
        if self.listeners.len() != running.listeners.len() {
            return Err(Error::new("a listener was added or removed; restart to apply that"));
        }
        for (wanted, bound) in self.listeners.iter_mut().zip(&running.listeners) {
            let kind = |listener: &Listener| (listener.mode, listener.tls, listener.keep_client_address);
            if !is_met_by(wanted.address, bound.address) || kind(wanted) != kind(bound) {
                return Err(Error::new(format!(
                    "the listener on {} has changed; restart to apply that",
                    bound.address
                )));
            }
            wanted.address = bound.address;
        }
        let changes = [
            ("admin", !is_met_by(self.admin, running.admin)),
            ("hostname", self.hostname != running.hostname),
            ("user", self.user != running.user),
            ("cpus", self.cpus != running.cpus),
            ("io", self.io != running.io),
            ("sqpoll", self.sqpoll != running.sqpoll),
            ("busy-poll", self.busy_poll != running.busy_poll),
            ("ram", self.ram_bytes != running.ram_bytes),
            ("the store", self.store != running.store),
            ("policy, cost or filter", self.policy != running.policy),
            ("the polling server, parents or prefetching", self.cluster != running.cluster),
            ("the access log", self.log != running.log),
        ];
        // The rules depend on these two.
        (self.admin, self.hostname) = (running.admin, running.hostname.clone());
        Ok(changes.into_iter().filter_map(|(name, has_changed)| has_changed.then_some(name)).collect())
    }
}

/// Port 0 asks for any.
fn is_met_by(wanted: SocketAddr, bound: SocketAddr) -> bool {
    wanted == bound || (wanted.port() == 0 && wanted.ip() == bound.ip())
}
