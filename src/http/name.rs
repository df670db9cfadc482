//! The field names that the proxy acts on, and sets of them that fit in one word.

macro_rules! known_names {
    ($($variant:ident $text:literal,)*) => {
        /// A well-known field name.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Name {
            $($variant,)*
        }

        impl Name {
            /// The usual spelling.
            pub(crate) const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            /// Recognises a name in any letter case. Compiles to a jump on the length.
            pub(crate) fn of(name: &[u8]) -> Option<Self> {
                let initial = name.first()? | 0x20;
                $(if name.len() == $text.len()
                    && initial == $text.as_bytes()[0] | 0x20
                    && (name == $text.as_bytes() || name.eq_ignore_ascii_case($text.as_bytes()))
                {
                    return Some(Self::$variant);
                })*
                None
            }
        }

        const _: () = assert!([$($text),*].len() <= u64::BITS as usize);
    };
}

known_names! {
    AcceptEncoding "Accept-Encoding",
    AcceptRanges "Accept-Ranges",
    Age "Age",
    Authorization "Authorization",
    CacheControl "Cache-Control",
    CacheStatus "Cache-Status",
    CdnCacheControl "CDN-Cache-Control",
    Connection "Connection",
    ContentEncoding "Content-Encoding",
    ContentLength "Content-Length",
    ContentLocation "Content-Location",
    ContentRange "Content-Range",
    ContentType "Content-Type",
    Cookie "Cookie",
    Date "Date",
    ETag "ETag",
    Expect "Expect",
    Expires "Expires",
    Host "Host",
    IfMatch "If-Match",
    IfModifiedSince "If-Modified-Since",
    IfNoneMatch "If-None-Match",
    IfRange "If-Range",
    IfUnmodifiedSince "If-Unmodified-Since",
    KeepAlive "Keep-Alive",
    LanCacheProcessedBy "X-LanCache-Processed-By",
    LastModified "Last-Modified",
    Location "Location",
    MaxForwards "Max-Forwards",
    Pragma "Pragma",
    ProxyAuthenticate "Proxy-Authenticate",
    ProxyAuthenticationInfo "Proxy-Authentication-Info",
    ProxyAuthorization "Proxy-Authorization",
    ProxyConnection "Proxy-Connection",
    ProxyStatus "Proxy-Status",
    Range "Range",
    Referer "Referer",
    SetCookie "Set-Cookie",
    Te "TE",
    Trailer "Trailer",
    TransferEncoding "Transfer-Encoding",
    Upgrade "Upgrade",
    UserAgent "User-Agent",
    Vary "Vary",
    Via "Via",
    XForwardedFor "X-Forwarded-For",
}

/// A set of well-known names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Names(u64);

impl Names {
    pub(crate) const NONE: Self = Self(0);
    pub(super) const ALL: Self = Self(u64::MAX);

    /// Fields that speak of one connection or to one proxy (RFC 9110 section 7.6.1).
    pub(crate) const HOP_BY_HOP: Self = Self::of(&[
        Name::Connection,
        Name::KeepAlive,
        Name::ProxyAuthenticate,
        Name::ProxyAuthenticationInfo,
        Name::ProxyAuthorization,
        Name::ProxyConnection,
        Name::Te,
        Name::TransferEncoding,
        Name::Upgrade,
    ]);

    pub(crate) const CONDITIONALS: Self = Self::of(&[
        Name::IfMatch,
        Name::IfModifiedSince,
        Name::IfNoneMatch,
        Name::IfRange,
        Name::IfUnmodifiedSince,
    ]);

    pub(crate) const fn of(names: &[Name]) -> Self {
        match names {
            [] => Self::NONE,
            [first, rest @ ..] => Self::of(rest).with(*first),
        }
    }

    pub(crate) const fn with(self, name: Name) -> Self {
        Self(self.0 | 1 << name as u32)
    }

    pub(crate) const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) const fn contains(self, name: Name) -> bool {
        self.0 & 1 << name as u32 != 0
    }

    pub(crate) const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}
