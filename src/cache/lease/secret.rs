//! The secret that caches share with their poller, and the pass that lets a request through it.

use std::num::NonZeroU32;
use std::path::Path;

use ring::{hmac, pbkdf2};
use subtle::ConstantTimeEq;

use crate::config::{Error, text};

const MAX_SECRET_BYTES: u64 = 64 * 1024;
const ADVISED_SECRET_BYTES: usize = 16;
/// Slows the guessing of a weak secret from a handshake.
const ROUNDS: NonZeroU32 = NonZeroU32::new(50_000).unwrap();
const MAKE_ONE: &str = "make one with `head -c 32 /dev/urandom | base64`";

#[derive(Clone)]
pub(crate) struct Secret(hmac::Key);

/// What a cache tells its poller with a request that it sends through it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pass {
    pub(crate) cache: u128,
    /// The key to list the response under, if it is to be watched.
    pub(crate) key: Option<u128>,
    pub(crate) cdn: bool,
}

impl Secret {
    /// Text counts without its byte-order mark and the space around it, so that a copy made with an editor
    /// is the same secret. Anything else counts byte for byte.
    pub(crate) fn read(path: &Path) -> Result<Self, Error> {
        use std::io::Read;

        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_SECRET_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|cause| {
                Error::in_file(path, format!("cannot be read: {cause}; check the path, or {MAKE_ONE}"))
            })?;
        let decoded = text::decode(bytes.clone());
        let secret =
            if decoded.contains(char::REPLACEMENT_CHARACTER) { &bytes } else { decoded.trim().as_bytes() };
        if secret.is_empty() || bytes.len() as u64 > MAX_SECRET_BYTES {
            return Err(Error::in_file(path, format!("must hold a secret of 1 byte to 64 KiB; {MAKE_ONE}")));
        }
        if secret.len() < ADVISED_SECRET_BYTES {
            tracing::warn!("the secret in {} is short enough to be guessed; {MAKE_ONE}", path.display());
        }
        Ok(Self::new(secret))
    }

    pub(crate) fn new(secret: &[u8]) -> Self {
        let mut key = [0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, b"millpond poller", secret, &mut key);
        Self(hmac::Key::new(hmac::HMAC_SHA256, &key))
    }

    /// 32 bytes that only a holder of the secret can work out. No part may hold a line feed.
    pub(crate) fn derive(&self, parts: &[&str]) -> hmac::Tag {
        hmac::sign(&self.0, parts.join("\n").as_bytes())
    }

    /// The value of Proxy-Authorization. It is good for this URL alone, since it travels in the clear.
    pub(crate) fn sign(&self, pass: Pass, url: &str) -> String {
        let key = pass.key.map(|key| format!("{key:x}")).unwrap_or_default();
        let claims = format!("Millpond {:x}.{key}.{}", pass.cache, u8::from(pass.cdn));
        let seal = self.derive(&["pass", &claims, url]);
        let seal = seal.as_ref()[..16].iter().fold(0u128, |seal, byte| seal << 8 | u128::from(*byte));
        format!("{claims}.{seal:032x}")
    }

    pub(crate) fn verify(&self, value: &[u8], url: &str) -> Option<Pass> {
        let mut claims = str::from_utf8(value).ok()?.strip_prefix("Millpond ")?.split('.');
        let mut number = || u128::from_str_radix(claims.next()?, 16).ok();
        let pass = Pass { cache: number()?, key: number(), cdn: number()? == 1 };
        bool::from(self.sign(pass, url).as_bytes().ct_eq(value)).then_some(pass)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_is_good_for_one_secret_one_url_and_its_own_claims() {
        let secret = Secret::new(b"one");
        for key in [None, Some(0xbeef)] {
            let pass = Pass { cache: 0xabc, key, cdn: true };
            let value = secret.sign(pass, "http://a/");
            assert_eq!(secret.verify(value.as_bytes(), "http://a/"), Some(pass));
            assert_eq!(secret.verify(value.as_bytes(), "http://b/"), None);
            assert_eq!(secret.verify(value.replacen("abc", "abd", 1).as_bytes(), "http://a/"), None);
            assert_eq!(Secret::new(b"two").verify(value.as_bytes(), "http://a/"), None);
        }
    }

    #[test]
    fn a_secret_is_the_same_however_an_editor_saved_it() {
        let folder = tempfile::tempdir().unwrap();
        let read = |bytes: &[u8]| {
            std::fs::write(folder.path().join("secret"), bytes).unwrap();
            Secret::read(&folder.path().join("secret"))
                .map(|secret| secret.derive(&[]).as_ref().to_vec())
                .ok()
        };
        let plain = read(b"word");
        for saved in [&b"word\n"[..], b"\xef\xbb\xbfword\r\n", b"\xff\xfew\0o\0r\0d\0\r\0\n\0"] {
            assert_eq!(read(saved), plain);
        }
        assert_ne!(read(b"\x80\x81"), read(b"\x80\x82"));
        assert_eq!(read(b" \n"), None);
    }
}
