//! Appends the parts of a head to a buffer.

use smallvec::SmallVec;

use super::fields::FieldName;
use super::{Fields, Framing, Name, Names};

pub(crate) fn decimal(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// `HTTP/1.1 200 OK` and its line end.
pub(crate) fn status_line(out: &mut Vec<u8>, status: u16) {
    out.extend_from_slice(b"HTTP/1.1 ");
    decimal(out, status.into());
    out.push(b' ');
    out.extend_from_slice(reason_phrase(status).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// One field line. `value` must come from a parser or from the program: it is not escaped.
pub(crate) fn field(out: &mut Vec<u8>, name: impl FieldName, value: impl AsRef<[u8]>) {
    out.extend_from_slice(name.text());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value.as_ref());
    out.extend_from_slice(b"\r\n");
}

pub(crate) fn number_field(out: &mut Vec<u8>, name: impl FieldName, number: u64) {
    field(out, name, itoa::Buffer::new().format(number));
}

/// The Content-Length or Transfer-Encoding line that announces `framing`, if it needs one.
pub(crate) fn framing(out: &mut Vec<u8>, framing: Framing) {
    match framing {
        Framing::Length(length) => number_field(out, Name::ContentLength, length),
        Framing::Chunked => field(out, Name::TransferEncoding, "chunked"),
        Framing::None | Framing::UntilClose => {}
    }
}

/// The fields that the next hop may see, less `skip`.
///
/// Content-Length is never among them: whoever sends the body announces its [`framing`].
pub(crate) fn end_to_end(out: &mut Vec<u8>, fields: Fields<'_>, skip: Names) {
    end_to_end_where(out, fields, skip, |_| true);
}

/// Like [`end_to_end`], for the names that `keep` accepts.
pub(crate) fn end_to_end_where(
    out: &mut Vec<u8>,
    fields: Fields<'_>,
    skip: Names,
    keep: impl Fn(&[u8]) -> bool,
) {
    let skip = skip.union(Names::HOP_BY_HOP).with(Name::ContentLength);
    let named_by_connection: SmallVec<[&[u8]; 4]> = fields.list(Name::Connection).collect();
    for (name, value) in fields.iter() {
        let dropped = Name::of(name).is_some_and(|known| skip.contains(known))
            || named_by_connection.iter().any(|option| option.eq_ignore_ascii_case(name));
        if !dropped && keep(name) {
            field(out, name, value);
        }
    }
}

/// Empty for a status that is not registered.
pub(crate) fn reason_phrase(status: u16) -> &'static str {
    hyper::StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason()).unwrap_or("")
}
