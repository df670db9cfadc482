//! ETag and Last-Modified: asking whether a response is still current, and telling versions apart.

use crate::http::{Fields, Name, date, write};

/// An entity tag. Unquoted ones are common enough to be taken as they are.
#[derive(Clone, Copy, Debug)]
pub(super) struct EntityTag<'b>(pub(super) &'b [u8]);

impl<'b> EntityTag<'b> {
    fn is_strong(self) -> bool {
        self.opaque().len() == self.0.len()
    }

    fn opaque(self) -> &'b [u8] {
        self.0.strip_prefix(b"W/").or(self.0.strip_prefix(b"w/")).unwrap_or(self.0)
    }

    pub(super) fn matches_weakly(self, other: EntityTag<'_>) -> bool {
        self.opaque() == other.opaque()
    }

    pub(super) fn matches_strongly(self, other: EntityTag<'_>) -> bool {
        self.is_strong() && self.0 == other.0
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Validators<'b> {
    pub(super) etag: Option<EntityTag<'b>>,
    last_modified: Option<&'b [u8]>,
    fields: Fields<'b>,
}

impl<'b> Validators<'b> {
    pub(crate) fn of(fields: Fields<'b>) -> Self {
        let value = |name| fields.single(name).filter(|value| !value.is_empty());
        Self { etag: value(Name::ETag).map(EntityTag), last_modified: value(Name::LastModified), fields }
    }

    /// For origins whose servers give different tags to the same bytes.
    pub(crate) fn ignoring_etag(self, ignore: bool) -> Self {
        Self { etag: self.etag.filter(|_| !ignore), ..self }
    }

    /// The response can be revalidated.
    pub(crate) fn any(&self) -> bool {
        self.etag.is_some() || self.last_modified.is_some()
    }

    /// Writes the If-None-Match and If-Modified-Since lines of a revalidation.
    pub(crate) fn write_conditions(&self, out: &mut Vec<u8>) {
        if let Some(EntityTag(etag)) = self.etag {
            write::field(out, Name::IfNoneMatch, etag);
        }
        if let Some(last_modified) = self.last_modified {
            write::field(out, Name::IfModifiedSince, last_modified);
        }
    }

    /// A value for If-Range. Only with one may bytes of separate responses be combined (RFC 9111
    /// section 3.4).
    pub(crate) fn strong(&self) -> Option<&'b [u8]> {
        match self.etag {
            Some(etag) => etag.is_strong().then_some(etag.0),
            None => self.strong_modified_s().and(self.last_modified),
        }
    }

    /// Whether a later response holds the very same bytes as this stored one, their lengths being equal.
    pub(crate) fn same_version(&self, later: &Validators<'_>) -> bool {
        let dates_differ =
            self.modified_s().zip(later.modified_s()).is_some_and(|(ours, theirs)| ours != theirs);
        let proven = match (self.etag, later.etag) {
            (Some(ours), Some(theirs)) => ours.matches_strongly(theirs),
            (None, None) => self.strong_modified_s().is_some() && later.modified_s().is_some(),
            _ => false,
        };
        let codings = self.fields.list(Name::ContentEncoding);
        // A 206 that answers If-Range may leave the coding out.
        let same_coding =
            !later.fields.has(Name::ContentEncoding) || codings.eq(later.fields.list(Name::ContentEncoding));
        proven && !dates_differ && same_coding
    }

    /// Whether a 304, or a 200 to HEAD, speaks of this stored response (RFC 9111 sections 4.3.4 and 4.3.5).
    pub(crate) fn is_confirmed_by(&self, update: &Validators<'_>) -> bool {
        match (self.etag, update.etag) {
            (Some(ours), Some(theirs)) => ours.matches_weakly(theirs),
            _ => self.modified_s().zip(update.modified_s()).is_none_or(|(ours, theirs)| ours == theirs),
        }
    }

    pub(super) fn modified_s(&self) -> Option<u64> {
        date::parse(self.last_modified?)
    }

    /// Last-Modified, if the object cannot have changed again within that second (RFC 9110 section 8.8.2.2).
    pub(super) fn strong_modified_s(&self) -> Option<u64> {
        let date_s = self.fields.get(Name::Date).and_then(date::parse)?;
        self.modified_s().filter(|&modified_s| modified_s < date_s)
    }
}
