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
const BLOCK_BYTES: u64 = 64 << 10;

/// The remedy for a value that holds [`char::REPLACEMENT_CHARACTER`].
pub(crate) const SAVE_AS_UTF8: &str = "it is in an unknown encoding: save the file as UTF-8";

/// Reads a whole file as UTF-8 with `\n` line endings.
pub(crate) fn read(path: &Path) -> Result<String, Error> {
    let mut text = String::new();
    read_blocks(path, |block| {
        text.push_str(block);
        Ok(())
    })?;
    Ok(text)
}

/// Visits the [`lines`] of a file without holding all of it, and gives the number of its last line.
pub(crate) fn read_lines(
    path: &Path,
    mut visit: impl FnMut(usize, &str) -> Result<(), Error>,
) -> Result<usize, Error> {
    let mut lines_before = 0;
    read_blocks(path, |block| {
        lines(block).try_for_each(|(number, line)| visit(lines_before + number, line))?;
        lines_before += block.lines().count();
        Ok(())
    })?;
    Ok(lines_before)
}

/// Visits the decoded text in blocks of whole lines.
fn read_blocks(path: &Path, mut visit: impl FnMut(&str) -> Result<(), Error>) -> Result<(), Error> {
    let unreadable =
        |cause| Error::in_file(path, format!("cannot be read: {cause}; check the path and its permissions"));
    let mut file = File::open(path).map_err(unreadable)?;
    let (mut bytes, mut text, mut decoder) = (Vec::new(), String::new(), None);
    for _ in 0..MAX_FILE_BYTES / BLOCK_BYTES {
        bytes.clear();
        let is_last = (&mut file).take(BLOCK_BYTES).read_to_end(&mut bytes).map_err(unreadable)? == 0;
        let decoder = decoder.get_or_insert_with(|| encoding_of(&bytes).0.new_decoder_with_bom_removal());
        // With this much room the decoder takes all its input.
        text.reserve(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
        let start = text.len();
        let _ = decoder.decode_to_string(&bytes, &mut text, is_last);
        if text[start..].contains('\0') {
            return Err(Error::in_file(path, "is not text; unpack it, or save it as UTF-8"));
        }
        if is_last {
            return visit(&with_plain_line_ends(text));
        }
        // A carriage return at the very end may be the first half of a line ending.
        let settled = text[start..].strip_suffix('\r').unwrap_or(&text[start..]);
        if let Some(end) = settled.rfind(['\n', '\r']) {
            let rest = text.split_off(start + end + 1);
            visit(&with_plain_line_ends(std::mem::replace(&mut text, rest)))?;
        }
    }
    Err(Error::in_file(path, "is larger than 1 GiB; give a text file, or split it"))
}

/// Turns the bytes of a file into UTF-8 with `\n` line endings.
pub(crate) fn decode(bytes: impl Into<Vec<u8>>) -> String {
    let mut bytes = bytes.into();
    let (encoding, mark_bytes) = encoding_of(&bytes);
    bytes.drain(..mark_bytes);
    with_plain_line_ends(if encoding == UTF_8 {
        String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into())
    } else {
        encoding.decode_without_bom_handling(&bytes).0.into_owned()
    })
}

fn with_plain_line_ends(text: String) -> String {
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
    fn a_file_reads_the_same_wherever_its_blocks_end() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for padding in BLOCK_BYTES as usize - 12..=BLOCK_BYTES as usize {
            let text = format!("#{}\r\nü😀\r\rc", "x".repeat(padding));
            let wide: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            for bytes in [text.as_bytes(), &wide] {
                std::fs::write(&file, bytes).unwrap();
                let mut seen = Vec::new();
                let last = read_lines(file.path(), |number, line| {
                    seen.push(format!("{number} {line}"));
                    Ok(())
                });
                assert_eq!((last, seen.join(", ")), (Ok(4), "2 ü😀, 4 c".into()));
                assert!(read(file.path()).unwrap() == decode(bytes));
            }
        }
    }

    #[test]
    fn lines_keep_their_numbers_and_lose_their_comments() {
        let text = decode(*b"# caf\xe9\n\n  a # why\n\xef\xbb\xbfb\t\n\x1a");
        assert_eq!(lines(&text).collect::<Vec<_>>(), [(3, "a"), (4, "b")]);
    }
}
