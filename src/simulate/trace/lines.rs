//! The lines of a file, whatever its compression, encoding and line endings, in bounded memory.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use indicatif::ProgressBar;

use super::Error;
use crate::config::text;

const BLOCK_BYTES: usize = 128 * 1024;
const LINE_LIMIT_BYTES: usize = 128 * 1024;
/// What `zstd --long=31` needs.
const ZSTD_WINDOW_LOG: u32 = 31;

type Source = Box<dyn Read>;

/// A line's number, and its text unless it is too long.
type Line<'text> = (u64, Option<&'text str>);

pub(super) struct Lines {
    source: Source,
    decoder: encoding_rs::Decoder,
    block: Vec<u8>,
    text: String,
    consumed: usize,
    number: u64,
    after_carriage_return: bool,
    ended: bool,
}

impl Lines {
    pub(super) fn open(path: &Path, bar: &ProgressBar) -> Result<Self, Error> {
        let unreadable = |cause| Error::Open(path.into(), cause);
        let file: Source = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(bar.wrap_read(File::open(path).map_err(unreadable)?)),
        };
        let (start, file) = peek(file).map_err(unreadable)?;
        let source: Source = match start[..] {
            [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(file)),
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                let mut decoder = zstd::Decoder::new(file).map_err(unreadable)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG).map_err(unreadable)?;
                Box::new(decoder)
            }
            [b'P', b'K', 3, 4] => return Err(Error::Packed(path.into(), "a zip archive or a workbook")),
            [b'B', b'Z', b'h', b'1'..=b'9'] => {
                return Err(Error::Packed(path.into(), "compressed with bzip2"));
            }
            [0xfd, b'7', b'z', b'X'] => return Err(Error::Packed(path.into(), "compressed with xz")),
            _ => file,
        };
        let (start, source) = peek(source).map_err(|cause| Error::Read(path.into(), 0, cause))?;
        Ok(Self {
            source,
            decoder: text::encoding_of(&start).0.new_decoder_with_bom_removal(),
            block: vec![0; BLOCK_BYTES],
            text: String::new(),
            consumed: 0,
            number: 0,
            after_carriage_return: false,
            ended: false,
        })
    }

    /// The next line that is not blank. An error comes with the number of the last line read.
    pub(super) fn next(&mut self) -> Result<Option<Line<'_>>, (u64, io::Error)> {
        let mut too_long = false;
        loop {
            let rest = &self.text.as_bytes()[self.consumed..];
            let Some(length) = memchr::memchr2(b'\n', b'\r', rest) else {
                if self.ended {
                    return Ok(None);
                }
                if rest.len() > LINE_LIMIT_BYTES {
                    (too_long, self.consumed) = (true, self.text.len());
                }
                self.refill().map_err(|cause| (self.number, cause))?;
                continue;
            };
            let second_half_of_ending = self.after_carriage_return && rest[0] == b'\n' && !too_long;
            self.after_carriage_return = rest[length] == b'\r';
            self.number += u64::from(!second_half_of_ending);
            let line = self.consumed..self.consumed + length;
            self.consumed += length + 1;
            if too_long || length > LINE_LIMIT_BYTES {
                return Ok(Some((self.number, None)));
            }
            if !trim(&self.text[line.clone()]).is_empty() {
                return Ok(Some((self.number, Some(trim(&self.text[line])))));
            }
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        self.text.drain(..self.consumed);
        self.consumed = 0;
        let length = self.source.read(&mut self.block)?;
        self.ended = length == 0;
        self.text.reserve(self.decoder.max_utf8_buffer_length(length).unwrap_or(4 * BLOCK_BYTES));
        // With that much room the decoder takes the whole block.
        let _ = self.decoder.decode_to_string(&self.block[..length], &mut self.text, self.ended);
        if self.ended {
            self.text.push('\n');
        }
        Ok(())
    }
}

/// Tabs stay, as they may separate empty cells. Joined files have byte-order marks in the middle, and DOS
/// ends a file with Ctrl-Z.
fn trim(line: &str) -> &str {
    line.trim_matches([' ', '\u{feff}', '\u{1a}'])
}

/// The first four bytes of `source`, and all of it still to read.
fn peek(mut source: Source) -> io::Result<(Vec<u8>, Source)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(source))))
}
