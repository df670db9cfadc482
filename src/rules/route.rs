//! How a client came in, and what was decided for its request.

use std::net::{IpAddr, SocketAddr};

use super::Local;
use crate::config::Mode;
use crate::freshness::Lifetimes;
use crate::observe::Service;

/// What is known of a connection before its first request. IPv4 addresses are never in mapped form.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arrival {
    /// An index into the listeners of the settings.
    pub(crate) listener: usize,
    /// The peer, or whom a trusted proxy speaks for.
    pub(crate) client: IpAddr,
    /// The client runs on this box. Another machine's loopback, named in a PROXY header, does not count.
    pub(crate) from_loopback: bool,
    /// Where an intercepted connection was going.
    pub(crate) original_destination: Option<SocketAddr>,
}

impl Arrival {
    /// A client that connected to the listener itself.
    pub(crate) fn direct(listener: usize, client: IpAddr) -> Self {
        let client = client.to_canonical();
        Self { listener, client, from_loopback: client.is_loopback(), original_destination: None }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub(crate) client: IpAddr,
    /// Only such a client may be served what was fetched with [`super::Reach::LoopbackOnly`].
    pub(crate) from_loopback: bool,
    pub(crate) mode: Mode,
    /// The cache answers this itself, and there is no target.
    pub(crate) local: Option<Local>,
    pub(crate) service: Service,

    /// False: neither read from the cache nor stored in it.
    pub(crate) cache: bool,
    /// The key stands for several URLs, so what answers only one of them (an error, a redirect) is neither
    /// stored nor given to others. See [`Route::may_store`].
    pub(super) content_only: bool,
    /// `?nocache=1`: fetch again and replace, if [`super::Traffic::may_refresh`] agrees.
    pub(crate) refresh: bool,
    pub(crate) lifetimes: Lifetimes,
    pub(super) follow_redirects: bool,
    /// The origin's ETag says nothing of the version: do not compare it, store it or send it back.
    pub(crate) ignore_etag: bool,
    pub(crate) skip_filter: bool,
    /// Scales the cost of a miss, for the filter and the policy.
    pub(crate) cost_percent: u16,
    /// The polling server may vouch past an explicit lifetime that is shorter than its period.
    pub(crate) poll_stretch: bool,

    /// Where the intercepted client was going. It is used only if the name does not resolve, and since
    /// the client chose it, what it answers is neither stored nor given to others.
    pub(crate) fallback: Option<SocketAddr>,
    /// Connect to the origin from this address, the client's.
    pub(crate) source: Option<IpAddr>,

    /// The operator named the origin, so the guard has no say.
    pub(super) to_site: bool,
    pub(super) is_tunnel: bool,
    /// The LanCache conventions apply.
    pub(super) lancache: bool,
}

impl Route {
    pub(super) fn new(client: IpAddr, from_loopback: bool, mode: Mode) -> Self {
        Self {
            client,
            from_loopback,
            mode,
            local: None,
            service: Service::OTHER,
            cache: true,
            content_only: false,
            refresh: false,
            lifetimes: Lifetimes::default(),
            follow_redirects: false,
            ignore_etag: false,
            skip_filter: false,
            cost_percent: 100,
            poll_stretch: false,
            fallback: None,
            source: None,
            to_site: false,
            is_tunnel: false,
            lancache: mode == Mode::Steered,
        }
    }

    /// The cache acts for the origin, so CDN-Cache-Control is addressed to it.
    pub(crate) fn is_cdn(&self) -> bool {
        self.mode == Mode::Reverse
    }

    /// Whether the rules let a response with this status be stored, or be given to waiting clients.
    pub(crate) fn may_store(&self, status: u16) -> bool {
        self.cache && (!self.content_only || matches!(status, 200 | 206))
    }

    /// Whether a response with this status to a GET or HEAD is for [`super::Rules::follow`].
    pub(crate) fn follows(&self, status: u16) -> bool {
        self.follow_redirects && matches!(status, 301..=303 | 307 | 308)
    }
}
