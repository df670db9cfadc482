//! What a cache may and must answer, given what it has been asked to do. It knows nothing of the log.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};

use crate::index::Location;
use crate::io;
use crate::store::Ban;

/// After this long, whatever was done has to survive a power cut.
pub(super) const DURABLE_AFTER: Duration = Duration::from_secs(2);

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 128 << 10];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Violation {
    WrongBytes { url: String },
    CameBack { url: String, version: u32 },
    Lost { url: String, version: u32 },
}

/// The version that the cache is sure to have.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Held {
    pub(super) version: u32,
    pub(super) since: Instant,
    /// Where it was written, until a restart.
    pub(super) first_location: Option<Location>,
}

/// One URL. Its versions are numbered as their fetches begin.
#[derive(Default)]
pub(super) struct History {
    pub(super) url: String,
    pub(super) service: &'static str,
    pub(super) next_version: u32,
    pub(super) is_being_put: bool,
    pub(super) held: Option<Held>,
    /// The only disk that it depended on when the last run ended, if there was just one.
    pub(super) bay: Option<usize>,
    /// Damage has hit one of its records since it was last put.
    pub(super) is_damaged: bool,
    /// A purge has begun that takes the versions below this one.
    pub(super) doomed_below: u32,
    /// A purge takes effect at some instant before it ends, so it may also take what is put meanwhile.
    pub(super) purges_under_way: u32,
    /// No version below this may be served; and none below that, even after a power cut.
    pub(super) floor: u32,
    durable_floor: u32,
    /// Floors on their way to being durable, with the time they were reached.
    rising: Vec<(Instant, u32)>,
}

impl History {
    pub(super) fn new(number: usize) -> Self {
        let url = format!("http://host{}.test/{}/{number}", number % 7, number % 5);
        Self { url, service: ["steam", "apt", "other"][number % 3], ..Default::default() }
    }

    pub(super) fn falls_under(&self, ban: &Ban) -> bool {
        match ban {
            Ban::Prefix(prefix) => self.url.starts_with(prefix),
            Ban::Host(host) => self.url.starts_with(&format!("http://{host}/")),
            Ban::Service(service) => self.service == service,
        }
    }

    /// A body says which version it is and how long, and the rest follows from that.
    pub(super) fn body(&self, version: u32, noise_bytes: usize) -> Bytes {
        let start = (crc_fast::crc32_iscsi(self.url.as_bytes()) as usize + version as usize * 977)
            % (NOISE.len() / 2);
        [&version.to_le_bytes(), &(noise_bytes as u32).to_le_bytes(), &NOISE[start..][..noise_bytes]]
            .concat()
            .into()
    }

    /// The version of a body that was served to a request which began when the floor was `floor`.
    pub(super) fn judge(&self, body: &[u8], floor: u32) -> Result<u32, Violation> {
        let (mut front, url) = (body, self.url.clone());
        match (front.try_get_u32_le(), front.len().checked_sub(4)) {
            (Ok(version), Some(noise_bytes))
                if version < self.next_version && body == self.body(version, noise_bytes) =>
            {
                if version < floor { Err(Violation::CameBack { url, version }) } else { Ok(version) }
            }
            _ => Err(Violation::WrongBytes { url }),
        }
    }

    /// A purge begins. Returns the floor that it will have raised when it ends.
    pub(super) fn doom(&mut self) -> u32 {
        (self.held, self.doomed_below) = (None, self.next_version);
        self.next_version
    }

    pub(super) fn raise_floor(&mut self, floor: u32, is_durable: bool) {
        self.floor = self.floor.max(floor);
        if is_durable {
            self.durable_floor = self.durable_floor.max(floor)
        } else {
            self.rising.push((io::now(), floor))
        }
    }

    /// The process ends, and only what was done by `durable_until` is sure to last.
    pub(super) fn end_run(&mut self, durable_until: Option<Instant>) {
        let is_durable = |time| Some(time) <= durable_until;
        let risen = self.rising.drain(..).filter(|(time, _)| is_durable(*time)).map(|(_, floor)| floor);
        self.durable_floor = risen.fold(self.durable_floor, u32::max);
        self.held = self.held.filter(|held| is_durable(held.since));
        (self.floor, self.is_being_put, self.purges_under_way) = (self.durable_floor, false, 0);
    }
}
