//! Cache-Control in requests and responses, and CDN-Cache-Control.
//!
//! Where a response is unclear, the reading that caches less wins: a malformed lifetime is zero, and of
//! two lifetimes the shorter counts.

use crate::http::{Fields, Name, Names, Request, syntax};

/// Larger counts of seconds mean this one (RFC 9111 section 1.2.2).
pub(super) const FOREVER_S: u32 = 1 << 31;

pub(super) fn capped_seconds(seconds: u64) -> u32 {
    seconds.min(FOREVER_S.into()) as u32
}

pub(super) fn delta_seconds(text: &[u8]) -> Option<u32> {
    syntax::decimal(text).map(capped_seconds)
}

/// One member of Cache-Control.
struct Directive<'b> {
    /// In lower case, padded. Names too long for it are unknown anyway.
    name: [u8; 24],
    name_bytes: usize,
    argument: Option<&'b [u8]>,
}

impl<'b> Directive<'b> {
    fn parse(member: &'b [u8]) -> Self {
        let end = member.iter().position(|byte| b"=; \t\"".contains(byte)).unwrap_or(member.len());
        let (mut name, name_bytes) = ([0; 24], end.min(24));
        name[..name_bytes].copy_from_slice(&member[..name_bytes]);
        name.make_ascii_lowercase();
        Self { name, name_bytes, argument: member[end..].strip_prefix(b"=").map(syntax::unquoted) }
    }

    fn name(&self) -> &[u8] {
        &self.name[..self.name_bytes]
    }

    fn seconds(&self) -> Option<u32> {
        self.argument.and_then(delta_seconds)
    }

    fn shorten(&self, seconds: &mut Option<u32>) {
        *seconds = Some(self.seconds().unwrap_or(0).min(seconds.unwrap_or(FOREVER_S)));
    }
}

/// What a client asks of caches. The default asks nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RequestDirectives {
    pub(crate) no_cache: bool,
    pub(crate) no_store: bool,
    pub(crate) only_if_cached: bool,
    pub(crate) max_age_s: Option<u32>,
    pub(crate) max_stale_s: Option<u32>,
    pub(crate) min_fresh_s: Option<u32>,
    pub(crate) stale_if_error_s: Option<u32>,
}

impl RequestDirectives {
    pub(crate) fn of(request: &Request<'_>) -> Self {
        let mut found = Self::default();
        if !request.present.intersects(Names::of(&[Name::CacheControl, Name::Pragma])) {
            return found;
        }
        found.no_cache =
            !request.present.contains(Name::CacheControl) && request.fields.lists(Name::Pragma, "no-cache");
        for directive in request.fields.list(Name::CacheControl).map(Directive::parse) {
            match directive.name() {
                b"no-cache" => found.no_cache = true,
                b"no-store" => found.no_store = true,
                b"only-if-cached" => found.only_if_cached = true,
                b"max-age" => directive.shorten(&mut found.max_age_s),
                b"max-stale" if directive.argument.is_none() => found.max_stale_s = Some(FOREVER_S),
                b"max-stale" => directive.shorten(&mut found.max_stale_s),
                b"min-fresh" => found.min_fresh_s = found.min_fresh_s.max(directive.seconds()),
                b"stale-if-error" => directive.shorten(&mut found.stale_if_error_s),
                _ => {}
            }
        }
        found
    }
}

/// What an origin tells a shared cache.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct ResponseDirectives {
    /// They come from CDN-Cache-Control, so Expires does not count either.
    pub(super) targeted: bool,
    pub(super) no_store: bool,
    pub(super) no_cache: bool,
    pub(super) private: bool,
    pub(super) public: bool,
    pub(super) must_revalidate: bool,
    pub(super) proxy_revalidate: bool,
    pub(super) must_understand: bool,
    pub(super) immutable: bool,
    pub(super) max_age_s: Option<u32>,
    pub(super) shared_max_age_s: Option<u32>,
    pub(super) stale_while_revalidate_s: Option<u32>,
    pub(super) stale_if_error_s: Option<u32>,
    /// Fields named by `no-cache="..."` or `private="..."`.
    pub(super) withheld: Vec<Vec<u8>>,
}

impl ResponseDirectives {
    pub(super) fn of(fields: Fields<'_>, cdn: bool) -> Self {
        cdn.then(|| Self::targeted(fields)).flatten().unwrap_or_else(|| Self::general(fields))
    }

    fn general(fields: Fields<'_>) -> Self {
        let mut found = Self::default();
        for member in fields.list(Name::CacheControl) {
            // An unclosed quote, or a semicolon written for a comma, must not hide a `private`.
            let quotes = member.iter().filter(|&&byte| byte == b'"').count();
            if quotes == 0 || (quotes % 2 == 1 && !member.contains(&b'\\')) {
                for piece in member.split(|byte| b",;".contains(byte)) {
                    found.note(&Directive::parse(piece.trim_ascii()));
                }
            } else {
                found.note(&Directive::parse(member));
            }
        }
        found
    }

    fn note(&mut self, directive: &Directive<'_>) {
        if let Some(seconds) = self.seconds_named(directive.name()) {
            return directive.shorten(seconds);
        }
        match directive.name() {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache |= !self.withhold(directive.argument),
            b"private" => self.private |= !self.withhold(directive.argument),
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"immutable" => self.immutable = true,
            _ => {}
        }
    }

    fn seconds_named(&mut self, name: &[u8]) -> Option<&mut Option<u32>> {
        match name {
            b"max-age" => Some(&mut self.max_age_s),
            b"s-maxage" => Some(&mut self.shared_max_age_s),
            b"stale-while-revalidate" => Some(&mut self.stale_while_revalidate_s),
            b"stale-if-error" => Some(&mut self.stale_if_error_s),
            _ => None,
        }
    }

    /// Notes a list of field names, and says whether it was one. Otherwise the directive covers the whole
    /// response, as it does when it names a field that the body cannot be reused without.
    fn withhold(&mut self, argument: Option<&[u8]>) -> bool {
        const NEEDED: Names =
            Names::of(&[Name::CacheControl, Name::CdnCacheControl, Name::ContentEncoding, Name::Vary]);
        let names = syntax::list(argument.unwrap_or_default());
        let separable =
            |name| syntax::is_token(name) && !Name::of(name).is_some_and(|known| NEEDED.contains(known));
        let qualified = names.clone().next().is_some() && names.clone().all(separable);
        if qualified {
            self.withheld.extend(names.map(<[u8]>::to_vec));
        }
        qualified
    }

    /// None if the field is absent, empty or invalid (RFC 9213 section 2.1).
    fn targeted(fields: Fields<'_>) -> Option<Self> {
        fields.get(Name::CdnCacheControl)?;
        let value = fields.all(Name::CdnCacheControl).collect::<Vec<_>>().join(&b", "[..]);
        let dictionary: sfv::Dictionary = sfv::Parser::new(&value).parse().ok()?;
        let mut found = Self { targeted: true, ..Self::default() };
        for (name, entry) in &dictionary {
            let name = name.as_str().as_bytes();
            let item = match entry {
                sfv::ListEntry::Item(item) => Some(&item.bare_item),
                sfv::ListEntry::InnerList(_) => None,
            };
            if let Some(seconds) = found.seconds_named(name) {
                *seconds = Some(capped_seconds(u64::try_from(i64::from(item?.as_integer()?)).unwrap_or(0)));
            } else if item.and_then(sfv::BareItem::as_boolean) != Some(false) {
                let argument = item.and_then(sfv::BareItem::as_string).map(|text| text.as_str().as_bytes());
                found.note(&Directive { argument, ..Directive::parse(name) });
            }
        }
        (!dictionary.is_empty()).then_some(found)
    }
}
