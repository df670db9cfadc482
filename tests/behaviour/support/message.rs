//! Reads HTTP messages, with no code in common with the server, and fails the test on any flaw in them.

use std::io::{self, BufRead, ErrorKind, Read};

/// A start line and fields.
#[derive(Clone, Debug, Default)]
pub(crate) struct Head {
    pub(crate) line: String,
    pub(crate) fields: Vec<(String, String)>,
}

impl Head {
    pub(super) fn read(input: &mut impl BufRead) -> io::Result<Self> {
        Ok(Self { line: read_line(input)?, fields: read_fields(input)? })
    }

    /// The values of all lines with this name.
    pub(crate) fn all(&self, name: &str) -> Vec<&str> {
        let named = self.fields.iter().filter(|(other, _)| other.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    /// The value of the last line with this name: for a list, that of the nearest hop.
    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        self.all(name).pop()
    }

    pub(super) fn word(&self, index: usize) -> &str {
        self.line.split(' ').nth(index).unwrap_or_default()
    }
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    let line = line.strip_suffix(b"\r\n").expect("lines end with CRLF");
    Ok(String::from_utf8_lossy(line).into_owned())
}

fn read_fields(input: &mut impl BufRead) -> io::Result<Vec<(String, String)>> {
    let mut fields = Vec::new();
    loop {
        let line = read_line(input)?;
        if line.is_empty() {
            return Ok(fields);
        }
        let (name, value) = line.split_once(':').unwrap_or_else(|| panic!("not a field line: {line:?}"));
        fields.push((name.to_owned(), value.trim().to_owned()));
    }
}

/// The reader's place in a body.
pub(super) struct Body {
    /// Of the body or of the current chunk. `None` runs until the connection closes.
    remaining_bytes: Option<u64>,
    more_chunks: bool,
    in_chunk: bool,
    pub(super) trailers: Head,
}

impl Body {
    pub(super) fn sized(remaining_bytes: Option<u64>) -> Self {
        Self { remaining_bytes, more_chunks: false, in_chunk: false, trailers: Head::default() }
    }

    /// `otherwise` is the length of a message that announces no framing.
    pub(super) fn announced_by(head: &Head, otherwise: Option<u64>) -> Self {
        match (&head.all("Transfer-Encoding")[..], &head.all("Content-Length")[..]) {
            ([], []) => Self::sized(otherwise),
            ([], [length]) => Self::sized(Some(length.parse().expect("Content-Length is a number"))),
            (["chunked"], []) => Self { more_chunks: true, ..Self::sized(Some(0)) },
            _ => panic!("ambiguous framing in {head:?}"),
        }
    }

    /// Gives 0 at the proper end only. A cut body is an error.
    pub(super) fn read(&mut self, input: &mut impl BufRead, out: &mut [u8]) -> io::Result<usize> {
        if self.remaining_bytes == Some(0) && self.more_chunks {
            self.next_chunk(input)?;
        }
        match &mut self.remaining_bytes {
            None => input.read(out),
            Some(0) => Ok(0),
            Some(remaining_bytes) => match input.take(*remaining_bytes).read(out)? {
                0 => Err(ErrorKind::UnexpectedEof.into()),
                count => {
                    *remaining_bytes -= count as u64;
                    Ok(count)
                }
            },
        }
    }

    /// Appends the rest to `out`, also what came before an error.
    pub(super) fn read_to_end(&mut self, input: &mut impl BufRead, out: &mut Vec<u8>) -> io::Result<()> {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            match self.read(input, &mut buffer)? {
                0 => return Ok(()),
                count => out.extend_from_slice(&buffer[..count]),
            }
        }
    }

    fn next_chunk(&mut self, input: &mut impl BufRead) -> io::Result<()> {
        if std::mem::replace(&mut self.in_chunk, true) {
            assert_eq!(read_line(input)?, "", "a chunk ends where its size says");
        }
        let size = u64::from_str_radix(&read_line(input)?, 16).expect("a chunk size");
        self.remaining_bytes = Some(size);
        if size == 0 {
            self.trailers.fields = read_fields(input)?;
            self.more_chunks = false;
        }
        Ok(())
    }
}

/// A socket whose reads go on after a signal, as those with a timeout otherwise do not.
pub(super) struct Uninterrupted(pub(super) std::net::TcpStream);

impl Read for Uninterrupted {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(out) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}
