//! Which fields of a response are stored, how they are updated, and which of them a 304 repeats
//! (RFC 9111 sections 3.1 and 3.2).

use super::directives::ResponseDirectives;
use super::{Exchange, Options};
use crate::http::{Fields, Name, Names, date, write};

/// Writes the fields that any client may be sent.
///
/// Age, Content-Length and the Content-Range of a 206 are left to each reply. A missing Date is added.
pub(crate) fn write_shared(out: &mut Vec<u8>, exchange: &Exchange<'_>, options: &Options) {
    let mut skip = Names::of(&[Name::Age, Name::Trailer]);
    if exchange.status == 206 {
        skip = skip.with(Name::ContentRange);
    }
    let personal = Personal::of(exchange.fields, options);
    let start = out.len();
    write::end_to_end_where(out, exchange.fields, skip, |name| !personal.includes(name));
    if !Fields::new(&out[start..]).has(Name::Date) {
        date::write_field(out, exchange.response_ms);
    }
}

/// Writes the fields that [`write_shared`] holds back for the one client whose request the origin answered.
pub(crate) fn write_personal(out: &mut Vec<u8>, fields: Fields<'_>, options: &Options) {
    let personal = Personal::of(fields, options);
    if personal.any_in(fields) {
        write::end_to_end_where(out, fields, Names::NONE, |name| personal.includes(name));
    }
}

/// Set-Cookie, and the fields named by `private="..."` or `no-cache="..."`.
struct Personal {
    set_cookie: bool,
    withheld: Vec<Vec<u8>>,
}

impl Personal {
    fn of(fields: Fields<'_>, options: &Options) -> Self {
        Self {
            set_cookie: !options.replay_set_cookie,
            withheld: ResponseDirectives::of(fields, options.cdn).withheld,
        }
    }

    fn any_in(&self, fields: Fields<'_>) -> bool {
        !self.withheld.is_empty() || (self.set_cookie && fields.has(Name::SetCookie))
    }

    fn includes(&self, name: &[u8]) -> bool {
        (self.set_cookie && name.eq_ignore_ascii_case(b"set-cookie"))
            || self.withheld.iter().any(|withheld| withheld.eq_ignore_ascii_case(name))
    }
}

/// Writes `stored` as updated by a 304 or by a response to HEAD. Treat the result as a response that has
/// just arrived: assess it, and pass it through [`write_shared`].
pub(crate) fn write_merged(out: &mut Vec<u8>, stored: Fields<'_>, update: Fields<'_>) {
    // These describe the stored bytes, which the update does not change.
    const OF_THE_BODY: Names = Names::of(&[Name::ContentEncoding, Name::ContentRange]);
    // A 304 may give a strong tag for what was stored, and perhaps compressed, under a weak one.
    let fixed = if stored.has(Name::ETag) { OF_THE_BODY.with(Name::ETag) } else { OF_THE_BODY };
    let mut accepted = Vec::new();
    write::end_to_end(&mut accepted, update, fixed);
    let replaced: Vec<&[u8]> = Fields::new(&accepted).iter().map(|(name, _)| name).collect();
    // The old Date would make the confirmed response look as old as before.
    write::end_to_end_where(out, stored, Names::of(&[Name::Date]), |name| {
        !replaced.iter().any(|replaced| replaced.eq_ignore_ascii_case(name))
    });
    out.extend_from_slice(&accepted);
}

/// Writes those of the stored fields that belong in a 304 (RFC 9110 section 15.4.5).
pub(crate) fn write_not_modified(out: &mut Vec<u8>, stored: Fields<'_>) {
    const REPEATED: Names = Names::of(&[
        Name::CacheControl,
        Name::CacheStatus,
        Name::CdnCacheControl,
        Name::ContentLocation,
        Name::Date,
        Name::ETag,
        Name::Expires,
        Name::LastModified,
        Name::Vary,
        Name::Via,
    ]);
    for (name, value) in stored.iter() {
        if Name::of(name).is_some_and(|known| REPEATED.contains(known)) {
            write::field(out, name, value);
        }
    }
}
