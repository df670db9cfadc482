//! Text files as people save them: with a byte-order mark, in UTF-16, with any line ending.
//!
//! Bytes that are not text in the file's encoding become U+FFFD. A comment in a legacy code page
//! therefore does no harm, and the parser of a value that holds one can name its line.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Error;

const MAX_FILE_BYTES: u64 = 1 << 30;

/// The remedy for a value that holds [`char::REPLACEMENT_CHARACTER`].
pub(crate) const SAVE_AS_UTF8: &str = "it is in an unknown encoding: save the file as UTF-8";

/// Reads a whole file as UTF-8 with `\n` line endings.
pub(crate) fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| {
            bytes.reserve(file.metadata()?.len().min(MAX_FILE_BYTES) as usize);
            file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)
        })
        .map_err(|cause| {
            Error::in_file(path, format!("cannot be read: {cause}; check the path and its permissions"))
        })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::in_file(path, "is larger than 1 GiB; give a text file, or split it"));
    }
    let text = decode(bytes);
    if text.contains('\0') {
        return Err(Error::in_file(path, "is not text; unpack it, or save it as UTF-8"));
    }
    Ok(text)
}

/// Turns the bytes of a file into UTF-8 with `\n` line endings.
pub(crate) fn decode(bytes: impl Into<Vec<u8>>) -> String {
    let mut bytes = bytes.into();
    let (encoding, mark_bytes) = encoding_of(&bytes);
    bytes.drain(..mark_bytes);
    let text = if encoding == UTF_8 {
        String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into())
    } else {
        encoding.decode_without_bom_handling(&bytes).0.into_owned()
    };
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
}

/// The encoding of a file that begins with `start`, and the length of its byte-order mark.
pub(crate) fn encoding_of(start: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(start).unwrap_or(match start {
        [1..=255, 0, 1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, 0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    })
}

/// The lines that say something, each with its number, trimmed and without its `#` comment.
pub(crate) fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // Joining files leaves byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
    let is_blank =
        |character: char| character.is_whitespace() || "\u{feff}\u{200b}\u{1a}".contains(character);
    (1..)
        .zip(text.lines())
        .map(move |(number, line)| {
            (number, line.split_once('#').map_or(line, |(content, _)| content).trim_matches(is_blank))
        })
        .filter(|(_, line)| !line.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "bücher.example\nb\n";
        let wide = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let saved: [Vec<u8>; 7] = [
            format!("\u{feff}{text}").into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            wide(&format!("\u{feff}{text}"), u16::to_le_bytes),
            wide(&format!("\u{feff}{text}"), u16::to_be_bytes),
            wide(text, u16::to_le_bytes),
            wide(text, u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(bytes), text);
        }
    }

    #[test]
    fn lines_keep_their_numbers_and_lose_their_comments() {
        let text = decode(*b"# caf\xe9\n\n  a # why\n\xef\xbb\xbfb\t\n\x1a");
        assert_eq!(lines(&text).collect::<Vec<_>>(), [(3, "a"), (4, "b")]);
    }
}
