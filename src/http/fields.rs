//! A view over serialised field lines: those of a parsed head, or those the cache stored.
//!
//! The lines have passed a parser or come from `write`, but no bytes can make the view panic.

use bytes::Bytes;

use super::{Name, Names, Version, syntax};

/// `Name: value` lines, each with its line end, without the blank line that ends a head.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fields<'b> {
    lines: &'b [u8],
    /// Well-known names outside this set are certainly absent, which spares a scan.
    possible: Names,
}

/// Fields held apart from the input that they were parsed in.
pub(crate) struct OwnedFields {
    pub(crate) lines: Bytes,
    possible: Names,
}

impl OwnedFields {
    pub(crate) fn view(&self) -> Fields<'_> {
        Fields { lines: &self.lines, possible: self.possible }
    }
}

/// A field can be asked for by a [`Name`], which is quicker, or by text in any letter case.
pub(crate) trait FieldName: Copy {
    fn text(&self) -> &[u8];

    fn may_be_in(&self, _possible: Names) -> bool {
        true
    }
}

impl FieldName for Name {
    fn text(&self) -> &[u8] {
        self.as_str().as_bytes()
    }

    fn may_be_in(&self, possible: Names) -> bool {
        possible.contains(*self)
    }
}

impl FieldName for &str {
    fn text(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl FieldName for &[u8] {
    fn text(&self) -> &[u8] {
        self
    }
}

impl<'b> Fields<'b> {
    pub(crate) fn new(lines: &'b [u8]) -> Self {
        Self { lines, possible: Names::ALL }
    }

    /// The fields of a complete `head`, whose first field, if any, has the name `first`.
    pub(super) fn of_head(head: &'b [u8], first: Option<&str>, present: Names) -> Self {
        let end = head.len() - if head.ends_with(b"\r\n") { 2 } else { 1 };
        let start = first.map_or(end, |name| offset_in(head, name));
        Self { lines: &head[start..end], possible: present }
    }

    /// A copy that needs no scan for the well-known fields that the original knew to be absent.
    pub(crate) fn detach(self) -> OwnedFields {
        OwnedFields { lines: Bytes::copy_from_slice(self.lines), possible: self.possible }
    }

    pub(crate) fn lines(self) -> &'b [u8] {
        self.lines
    }

    /// Every name and value in order, trimmed.
    pub(crate) fn iter(self) -> impl Iterator<Item = (&'b [u8], &'b [u8])> + Clone {
        lines(self.lines)
            .filter_map(|line| syntax::split_once(line, b':'))
            .map(|(name, value)| (name.trim_ascii_end(), value.trim_ascii()))
    }

    /// The value of each line with this name.
    pub(crate) fn all<N: FieldName>(self, name: N) -> impl Iterator<Item = &'b [u8]> + Clone + use<'b, N> {
        lines(if name.may_be_in(self.possible) { self.lines } else { &[] }).filter_map(move |line| {
            let (start, rest) = line.split_at_checked(name.text().len())?;
            let value = rest.trim_ascii_start().strip_prefix(b":")?;
            start.eq_ignore_ascii_case(name.text()).then(|| value.trim_ascii())
        })
    }

    /// The value of the first line with this name.
    pub(crate) fn get(self, name: impl FieldName) -> Option<&'b [u8]> {
        self.all(name).next()
    }

    /// The value of a field that makes sense only once: none if its lines disagree.
    pub(crate) fn single(self, name: impl FieldName) -> Option<&'b [u8]> {
        let mut values = self.all(name);
        values.next().filter(|first| values.all(|other| other == *first))
    }

    pub(crate) fn has(self, name: impl FieldName) -> bool {
        self.get(name).is_some()
    }

    /// The members of a list-valued field, over all its lines.
    pub(crate) fn list<N: FieldName>(self, name: N) -> impl Iterator<Item = &'b [u8]> + Clone + use<'b, N> {
        self.all(name).flat_map(syntax::list)
    }

    /// Whether a list-valued field has this member, in any letter case.
    pub(crate) fn lists(self, name: impl FieldName, member: impl FieldName) -> bool {
        self.list(name).any(|listed| listed.eq_ignore_ascii_case(member.text()))
    }

    /// Whether the sender lets the connection carry another message (RFC 9112 section 9.3).
    pub(super) fn keep_alive(self, version: Version) -> bool {
        let mut persistent = version == Version::Http11;
        if self.possible.intersects(Names::of(&[Name::Connection, Name::ProxyConnection])) {
            for option in self.list(Name::Connection).chain(self.list(Name::ProxyConnection)) {
                if option.eq_ignore_ascii_case(b"close") {
                    return false;
                }
                persistent |= option.eq_ignore_ascii_case(b"keep-alive");
            }
        }
        persistent
    }
}

fn lines(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    std::iter::from_fn(move || {
        let end = line_end(rest)?;
        let line = &rest[..end];
        rest = &rest[end + 1..];
        Some(line)
    })
}

/// Lines are too short to repay a call that first chooses the CPU's widest vectors.
fn line_end(text: &[u8]) -> Option<usize> {
    #[cfg(target_arch = "x86_64")]
    if let Some(finder) = memchr::arch::x86_64::sse2::memchr::One::new(b'\n') {
        return finder.find(text);
    }
    memchr::memchr(b'\n', text)
}

/// Where `part`, which borrows from `whole`, begins in it.
pub(super) fn offset_in(whole: &[u8], part: &str) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}
