//! A client's conditions, judged against a stored response (RFC 9110 section 13, RFC 9111 section 4.3.2).

use super::Validators;
use super::validators::EntityTag;
use crate::http::{Fields, Name, Names, Request, date};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precondition {
    /// Send the response.
    Holds,
    /// 304.
    NotModified,
    /// 412. The origin may know a newer version, so only a response it has just confirmed can be refused.
    Failed,
}

/// Evaluates the conditions of a GET or HEAD in the order of RFC 9110 section 13.2.2.
pub(crate) fn evaluate_preconditions(request: &Request<'_>, status: u16, stored: Fields<'_>) -> Precondition {
    if !request.present.intersects(Names::CONDITIONALS) || !(200..300).contains(&status) {
        return Precondition::Holds;
    }
    let validators = Validators::of(stored);
    let lists_tag = |name, matches: fn(EntityTag<'_>, EntityTag<'_>) -> bool| {
        let mut listed = request.fields.all(name).flat_map(entity_tags);
        listed.any(|tag| tag.0 == b"*" || validators.etag.is_some_and(|etag| matches(etag, tag)))
    };
    let date_in = |name| request.fields.single(name).and_then(date::parse);

    let changed = if request.present.contains(Name::IfMatch) {
        !lists_tag(Name::IfMatch, |ours, theirs| ours.matches_strongly(theirs))
    } else {
        date_in(Name::IfUnmodifiedSince).is_some_and(|since_s| validators.modified_s() > Some(since_s))
    };
    let known = if request.present.contains(Name::IfNoneMatch) {
        lists_tag(Name::IfNoneMatch, |ours, theirs| ours.matches_weakly(theirs))
    } else {
        date_in(Name::IfModifiedSince).is_some_and(|since_s| {
            let modified_s = validators.modified_s().or_else(|| stored.get(Name::Date).and_then(date::parse));
            modified_s.is_some_and(|modified_s| modified_s <= since_s)
        })
    };
    match (changed, known) {
        (true, _) => Precondition::Failed,
        (false, true) => Precondition::NotModified,
        (false, false) => Precondition::Holds,
    }
}

/// False if the request's If-Range names another version, in which case the whole object is sent.
pub(crate) fn range_applies(request: &Request<'_>, stored: Fields<'_>) -> bool {
    if !request.present.contains(Name::IfRange) {
        return true;
    }
    let validators = Validators::of(stored);
    request.fields.single(Name::IfRange).is_some_and(|condition| {
        validators.etag.is_some_and(|etag| etag.matches_strongly(EntityTag(condition)))
            || date::parse(condition).is_some_and(|date_s| validators.strong_modified_s() == Some(date_s))
    })
}

/// Unlike other lists, this one has no escapes: a backslash is part of the tag.
fn entity_tags(value: &[u8]) -> impl Iterator<Item = EntityTag<'_>> {
    let mut quoted = false;
    let separates = move |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    value.split(separates).map(|tag| EntityTag(tag.trim_ascii()))
}
