//! Appends numbers, addresses and other people's text to a log line.
//!
//! Whatever goes in, what comes out is printable ASCII that cannot end its field or its line.

use std::io::Write;
use std::net::IpAddr;

/// What surrounds a piece of text, and so what must not appear in it.
#[derive(Clone, Copy)]
pub(super) enum Context {
    /// Between spaces. Escapes are `%XX`, as in a URL.
    Word,
    /// Between double quotes. Escapes are `\xXX`, as in nginx's logs.
    Quoted,
    /// In a JSON string. A byte above 127 is taken as Latin-1.
    Json,
}

impl Context {
    fn allows(self, byte: u8) -> bool {
        let lowest = if matches!(self, Context::Word) { b'!' } else { b' ' };
        (lowest..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\')
    }

    fn escape_prefix(self) -> &'static str {
        match self {
            Context::Word => "%",
            Context::Quoted => "\\x",
            Context::Json => "\\u00",
        }
    }
}

pub(super) struct Line(pub(super) Vec<u8>);

impl Line {
    /// Appends text of our own.
    #[inline]
    pub(super) fn plain(&mut self, text: &str) -> &mut Line {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    #[inline]
    pub(super) fn escaped(&mut self, text: &[u8], context: Context) -> &mut Line {
        // Without an early exit this check is vectorised, and nearly all text passes it.
        if text.iter().fold(true, |clean, &byte| clean & context.allows(byte)) {
            self.0.extend_from_slice(text);
            return self;
        }
        for &byte in text {
            if context.allows(byte) {
                self.0.push(byte);
            } else {
                let digits = [byte >> 4, byte & 15].map(|digit| b"0123456789ABCDEF"[usize::from(digit)]);
                self.plain(context.escape_prefix()).0.extend_from_slice(&digits);
            }
        }
        self
    }

    /// Like `escaped`, with a dash for nothing.
    pub(super) fn or_dash(&mut self, text: &[u8], context: Context) -> &mut Line {
        self.escaped(if text.is_empty() { b"-" } else { text }, context)
    }

    pub(super) fn number(&mut self, number: u64) -> &mut Line {
        self.plain(itoa::Buffer::new().format(number))
    }

    pub(super) fn padded(&mut self, number: u64, width: usize, padding: u8) -> &mut Line {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number);
        self.0.extend(std::iter::repeat_n(padding, width.saturating_sub(digits.len())));
        self.plain(digits)
    }

    /// Seconds since 1970, with three decimals.
    pub(super) fn unix_time(&mut self, unix_ms: u64) -> &mut Line {
        self.number(unix_ms / 1000).plain(".").padded(unix_ms % 1000, 3, b'0')
    }

    pub(super) fn address(&mut self, address: IpAddr) -> &mut Line {
        match address {
            IpAddr::V4(address) => {
                let [first, rest @ ..] = address.octets();
                self.number(first.into());
                for octet in rest {
                    self.plain(".").number(octet.into());
                }
            }
            IpAddr::V6(address) => write!(self.0, "{address}").expect("a Vec takes every write"),
        }
        self
    }
}
