//! What cache and poller say to each other inside TLS. `docs/poller-protocol.md` is the reference.
//!
//! ```text
//! 0        2      3
//! | length | kind | fields |      big-endian; length counts the kind and the fields
//! ```
//!
//! Whatever decodes is safe to act on: a [`Watch`] can be written into a request as it stands. The start of
//! `Hello` and all of `Refusal` stay the same in every version, so that a mismatch can be reported.

use bytes::{Buf, BufMut};

use crate::cache::lease::{Object, Terms, Watch};
use crate::http::{Url, syntax};

pub(crate) const VERSION: u16 = 1;
const MAX_FRAME_BYTES: usize = 12 * 1024;
const MAX_REASON_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ToPoller {
    /// The first message. A cache keeps its identity for as long as it keeps its store.
    Hello {
        cache: u128,
    },
    Ping {
        sent_ms: u64,
        round_trip_ms: u32,
    },
    /// Replaces what this cache had listed under the key. Its time is on the poller's clock.
    Watch(Watch),
    /// The cache no longer holds it. This is also what acknowledges [`Standing::Changed`].
    Forget(Object),
    Demand {
        key: u128,
        requests: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ToCache {
    Welcome {
        period_ms: u64,
        adaptive: bool,
    },
    /// The last message of a connection that the poller ends.
    Refusal {
        reason: String,
    },
    Pong {
        sent_ms: u64,
        poller_ms: u64,
    },
    /// All that is vouched for stays within its period until then, on the poller's clock.
    Renew {
        until_ms: u64,
    },
    Status(Object, Standing),
    /// Every object on this cache's list has had a `Status` on this connection.
    EndOfList,
}

/// Where an object stands with the poller. The last word on a key replaces all earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// On the list, but its last poll failed or is overdue.
    Listed,
    Vouched,
    /// The cache must remove its copy. Said on every connection until the cache forgets the object.
    Changed,
    /// Off the list, and not to be offered again on this connection.
    Declined,
    /// Off the list, because the cache forgot it or nobody asks for it. It may be offered again.
    Unlisted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadMessage {
    #[error("a message of {0} bytes is over the limit of {MAX_FRAME_BYTES}")]
    TooLarge(usize),
    #[error("the cache speaks protocol version {0} and the poller version {VERSION}; upgrade the older")]
    Version(u16),
    #[error("a message is of the unknown kind {0}")]
    Kind(u8),
    #[error("a message is malformed")]
    Malformed,
    #[error("a message came out of turn")]
    OutOfTurn,
}

impl From<bytes::TryGetError> for BadMessage {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Malformed
    }
}

pub(crate) trait Message: Sized {
    fn write(&self, out: &mut Vec<u8>);

    fn read(frame: &mut &[u8]) -> Result<Self, BadMessage>;

    /// Appends the message as a frame.
    fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_u16(0);
        self.write(out);
        let length = (out.len() - start - 2) as u16;
        out[start..start + 2].copy_from_slice(&length.to_be_bytes());
    }

    /// Takes one frame from the start of `input`. `None` asks for more input.
    fn decode(input: &mut &[u8]) -> Result<Option<Self>, BadMessage> {
        let mut rest = *input;
        let Ok(length) = rest.try_get_u16().map(usize::from) else { return Ok(None) };
        if length > MAX_FRAME_BYTES {
            return Err(BadMessage::TooLarge(length));
        }
        let Some((mut frame, rest)) = rest.split_at_checked(length) else { return Ok(None) };
        let message = Self::read(&mut frame)?;
        *input = rest;
        if frame.is_empty() { Ok(Some(message)) } else { Err(BadMessage::Malformed) }
    }
}

impl Message for ToPoller {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Hello { cache } => {
                out.put_u8(1);
                out.put_u16(VERSION);
                out.put_u128(*cache);
            }
            Self::Ping { sent_ms, round_trip_ms } => {
                out.put_u8(2);
                out.put_u64(*sent_ms);
                out.put_u32(*round_trip_ms);
            }
            Self::Watch(watch) => {
                out.put_u8(3);
                write_watch(out, watch);
            }
            Self::Forget(object) => {
                out.put_u8(4);
                write_object(out, object);
            }
            Self::Demand { key, requests } => {
                out.put_u8(5);
                out.put_u128(*key);
                out.put_u32(*requests);
            }
        }
    }

    fn read(frame: &mut &[u8]) -> Result<Self, BadMessage> {
        Ok(match frame.try_get_u8()? {
            1 => match frame.try_get_u16()? {
                VERSION => Self::Hello { cache: frame.try_get_u128()? },
                other => return Err(BadMessage::Version(other)),
            },
            2 => Self::Ping { sent_ms: read_time(frame)?, round_trip_ms: frame.try_get_u32()? },
            3 => Self::Watch(read_watch(frame)?),
            4 => Self::Forget(read_object(frame)?),
            5 => Self::Demand { key: frame.try_get_u128()?, requests: frame.try_get_u32()? },
            other => return Err(BadMessage::Kind(other)),
        })
    }
}

impl Message for ToCache {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Welcome { period_ms, adaptive } => {
                out.put_u8(1);
                out.put_u64(*period_ms);
                out.put_u8((*adaptive).into());
            }
            Self::Refusal { reason } => {
                out.put_u8(2);
                write_text(out, &reason.as_bytes()[..reason.floor_char_boundary(MAX_REASON_BYTES)]);
            }
            Self::Pong { sent_ms, poller_ms } => {
                out.put_u8(3);
                out.put_u64(*sent_ms);
                out.put_u64(*poller_ms);
            }
            Self::Renew { until_ms } => {
                out.put_u8(4);
                out.put_u64(*until_ms);
            }
            Self::Status(object, standing) => {
                out.put_u8(5);
                write_object(out, object);
                out.put_u8(*standing as u8);
            }
            Self::EndOfList => out.put_u8(6),
        }
    }

    fn read(frame: &mut &[u8]) -> Result<Self, BadMessage> {
        use Standing::*;
        Ok(match frame.try_get_u8()? {
            1 => {
                Self::Welcome { period_ms: read_time(frame)?, adaptive: read_choice(frame, &[false, true])? }
            }
            2 => Self::Refusal { reason: read_string(frame, MAX_REASON_BYTES)? },
            3 => Self::Pong { sent_ms: read_time(frame)?, poller_ms: read_time(frame)? },
            4 => Self::Renew { until_ms: read_time(frame)? },
            5 => Self::Status(
                read_object(frame)?,
                read_choice(frame, &[Listed, Vouched, Changed, Declined, Unlisted])?,
            ),
            6 => Self::EndOfList,
            other => return Err(BadMessage::Kind(other)),
        })
    }
}

fn write_object(out: &mut Vec<u8>, object: &Object) {
    out.put_u128(object.key);
    out.put_u64(object.version);
}

fn read_object(frame: &mut &[u8]) -> Result<Object, BadMessage> {
    Ok(Object { key: frame.try_get_u128()?, version: frame.try_get_u64()? })
}

fn write_watch(out: &mut Vec<u8>, watch: &Watch) {
    out.put_u128(watch.key);
    out.put_u64(watch.validated_ms);
    out.put_u32(watch.terms.modified_s);
    out.put_u32(watch.terms.limit_s);
    out.put_u8(watch.terms.stretch.into());
    out.put_u8(watch.terms.cdn.into());
    for text in [watch.url.as_bytes(), &watch.etag, &watch.fields] {
        write_text(out, text);
    }
}

fn read_watch(frame: &mut &[u8]) -> Result<Watch, BadMessage> {
    let watch = Watch {
        key: frame.try_get_u128()?,
        validated_ms: read_time(frame)?,
        terms: Terms {
            modified_s: frame.try_get_u32()?,
            limit_s: frame.try_get_u32()?,
            stretch: read_choice(frame, &[false, true])?,
            cdn: read_choice(frame, &[false, true])?,
        },
        url: read_string(frame, Watch::MAX_URL_BYTES)?,
        etag: read_text(frame, Watch::MAX_ETAG_BYTES)?,
        fields: read_text(frame, Watch::MAX_FIELDS_BYTES)?,
    };
    if is_fit_to_poll(&watch) { Ok(watch) } else { Err(BadMessage::Malformed) }
}

/// Whether a watch makes exactly one well-formed conditional request.
pub(crate) fn is_fit_to_poll(watch: &Watch) -> bool {
    let is_value = |value: &[u8]| value.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control());
    let is_field = |line: &[u8]| {
        let field = line.strip_suffix(b"\r\n").and_then(|line| syntax::split_once(line, b':'));
        field.is_some_and(|(name, value)| syntax::is_token(name) && Watch::may_send(name) && is_value(value))
    };
    watch.is_within_limits()
        && Url::parse(&watch.url).is_some_and(|url| url.path.starts_with('/'))
        && !watch.url.contains('#')
        && (!watch.etag.is_empty() || watch.terms.modified_s != 0)
        && is_value(&watch.etag)
        && watch.fields.split_inclusive(|&byte| byte == b'\n').all(is_field)
}

fn write_text(out: &mut Vec<u8>, text: &[u8]) {
    out.put_u16(text.len() as u16);
    out.put_slice(text);
}

fn read_text(frame: &mut &[u8], max_bytes: usize) -> Result<Vec<u8>, BadMessage> {
    let length = usize::from(frame.try_get_u16()?);
    let text = frame.split_off(..length).filter(|_| length <= max_bytes);
    text.map(<[u8]>::to_vec).ok_or(BadMessage::Malformed)
}

fn read_string(frame: &mut &[u8], max_bytes: usize) -> Result<String, BadMessage> {
    String::from_utf8(read_text(frame, max_bytes)?).map_err(|_| BadMessage::Malformed)
}

/// Small enough that sums and differences of times cannot overflow.
fn read_time(frame: &mut &[u8]) -> Result<u64, BadMessage> {
    Some(frame.try_get_u64()?).filter(|time_ms| *time_ms < 1 << 48).ok_or(BadMessage::Malformed)
}

fn read_choice<T: Copy>(frame: &mut &[u8], choices: &[T]) -> Result<T, BadMessage> {
    choices.get(usize::from(frame.try_get_u8()?)).copied().ok_or(BadMessage::Malformed)
}

#[cfg(test)]
mod laws;
#[cfg(test)]
mod tests;
