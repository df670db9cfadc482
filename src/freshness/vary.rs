//! Vary (RFC 9111 section 4.1): which request fields choose among the variants of a URL.
//!
//! Two requests get the same selector only if the origin cannot tell them apart by those fields.

use smallvec::SmallVec;

use crate::http::{Fields, Name, syntax};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Vary {
    None,
    /// No other request can be known to match. A malformed field counts as this, and so does one
    /// that names X-Forwarded-For, which the proxy itself writes for each client.
    Star,
    /// In lower case, sorted, each once, joined by commas.
    Names(Vec<u8>),
}

impl Vary {
    pub(crate) fn of(response: Fields<'_>) -> Self {
        let mut names: Vec<Vec<u8>> = response.list(Name::Vary).map(<[u8]>::to_ascii_lowercase).collect();
        if names.iter().any(|name| name == b"*" || name == b"x-forwarded-for" || !syntax::is_token(name)) {
            return Self::Star;
        }
        names.sort_unstable();
        names.dedup();
        if names.is_empty() { Self::None } else { Self::Names(names.join(&b',')) }
    }
}

/// Writes the request's normalised values for the `names` of [`Vary::Names`], a line for each.
pub(crate) fn write_selector(out: &mut Vec<u8>, names: &[u8], request: Fields<'_>) {
    for name in names.split(|&byte| byte == b',') {
        out.extend_from_slice(name);
        // A field that Connection names never reaches the origin.
        if request.has(name) && !request.lists(Name::Connection, name) {
            out.push(b':');
            match name {
                b"accept-charset" | b"accept-encoding" | b"accept-language" => {
                    write_preferences(out, request.list(name))
                }
                b"authorization" | b"cookie" | b"origin" | b"referer" | b"user-agent" => {
                    write_members(out, request.all(name));
                }
                _ => write_members(out, request.list(name)),
            }
        }
        out.push(b'\n');
    }
}

/// No field value holds a carriage return, so it can end each member.
fn write_members<'b>(out: &mut Vec<u8>, members: impl Iterator<Item = &'b [u8]>) {
    for member in members {
        out.extend_from_slice(member);
        out.push(b'\r');
    }
}

/// Weighted choices, where neither order, letter case, spaces nor the spelling of a weight matter.
fn write_preferences<'b>(out: &mut Vec<u8>, members: impl Iterator<Item = &'b [u8]>) {
    let mut choices: SmallVec<[(&[u8], &[u8]); 16]> = members.map(choice_and_weight).collect();
    let lowered = |text: &'b [u8]| text.iter().map(u8::to_ascii_lowercase);
    choices.sort_unstable_by(|left, right| lowered(left.0).cmp(lowered(right.0)).then(left.1.cmp(right.1)));
    for (choice, weight) in choices {
        out.extend(lowered(choice));
        out.push(b'\r');
        out.extend_from_slice(weight);
        out.push(b'\r');
    }
}

fn choice_and_weight(member: &[u8]) -> (&[u8], &[u8]) {
    let Some((choice, parameter)) = syntax::split_once(member, b';') else { return (member, b"1") };
    let [b'q' | b'Q', b'=', weight @ ..] = parameter.trim_ascii() else { return (member, b"") };
    let mut weight = weight;
    while let [shorter @ .., b'0' | b'.'] = weight
        && weight.contains(&b'.')
    {
        weight = shorter;
    }
    (choice.trim_ascii(), weight)
}
