//! One connection to the proxy under test. It checks every byte it gets.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use crate::http::{BadBody, BadResponse, BodyDecoder, Framing, HeadLimits, Method, Response};
use crate::simulate::origin::Content;

const BUFFER_BYTES: usize = 256 * 1024;
const HEAD_LIMITS: HeadLimits = HeadLimits { head_bytes: 64 * 1024, fields: 256 };

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the connection closed with no answer")]
    Closed,
    #[error("nothing came within --timeout")]
    Silent,
    #[error("{0}")]
    Io(io::Error),
    #[error("{0}")]
    Head(#[from] BadResponse),
    #[error("{0}")]
    Body(#[from] BadBody),
    #[error("the status was {0}")]
    Status(u16),
    #[error("the body was not the origin's")]
    WrongBytes,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::Silent,
            _ => Self::Io(error),
        }
    }
}

pub(super) struct Client {
    proxy: SocketAddr,
    timeout: Duration,
    idle: Option<TcpStream>,
    buffer: Vec<u8>,
    /// The part of the buffer that is read and not yet used.
    start: usize,
    end: usize,
}

impl Client {
    pub(super) fn new(proxy: SocketAddr, timeout: Duration) -> Self {
        Self { proxy, timeout, idle: None, buffer: vec![0; BUFFER_BYTES], start: 0, end: 0 }
    }

    pub(super) fn fetch(&mut self, request: &str, content: Content, size_bytes: u64) -> Result<(), Fault> {
        // The proxy may have closed a kept connection in the meantime.
        let kept = self.idle.take().map(|stream| self.ask(stream, request));
        let mut stream = match kept {
            Some(Ok(stream)) => stream,
            Some(Err(Fault::Silent)) => return Err(Fault::Silent),
            Some(Err(_)) | None => self.ask(self.connect().map_err(Fault::Connect)?, request)?,
        };
        let (framing, keep_alive) = self.read_head(&mut stream)?;
        self.read_body(&mut stream, framing, content, size_bytes)?;
        self.idle =
            (keep_alive && framing != Framing::UntilClose && self.start == self.end).then_some(stream);
        Ok(())
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect_timeout(&self.proxy, self.timeout)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(self.timeout))?;
        stream.set_write_timeout(Some(self.timeout))?;
        Ok(stream)
    }

    /// Sends the request and waits for the first of the answer.
    fn ask(&mut self, mut stream: TcpStream, request: &str) -> Result<TcpStream, Fault> {
        self.start = self.end;
        stream.write_all(request.as_bytes())?;
        if self.fill(&mut stream)? { Ok(stream) } else { Err(Fault::Closed) }
    }

    fn read_head(&mut self, stream: &mut TcpStream) -> Result<(Framing, bool), Fault> {
        loop {
            let Some(response) = Response::parse(&self.buffer[self.start..self.end], HEAD_LIMITS)? else {
                if self.fill(stream)? {
                    continue;
                }
                return Err(Fault::Closed);
            };
            self.start += response.head.len();
            match response.status {
                200 => return Ok((response.framing(Method::Get)?, response.keep_alive())),
                _ if response.is_interim() => {}
                status => return Err(Fault::Status(status)),
            }
        }
    }

    fn read_body(
        &mut self,
        stream: &mut TcpStream,
        framing: Framing,
        content: Content,
        size_bytes: u64,
    ) -> Result<(), Fault> {
        let (mut decoder, mut offset) = (BodyDecoder::new(framing), 0);
        while !decoder.is_done() {
            if self.start == self.end && !self.fill(stream)? {
                decoder.close()?;
                break;
            }
            let input = &self.buffer[self.start..self.end];
            let decoded = decoder.decode(input)?;
            let payload = &input[decoded.payload];
            if offset + payload.len() as u64 > size_bytes || !content.matches(offset, payload) {
                return Err(Fault::WrongBytes);
            }
            offset += payload.len() as u64;
            self.start += decoded.consumed;
        }
        if offset == size_bytes { Ok(()) } else { Err(Fault::WrongBytes) }
    }

    /// `false` at the end of the stream.
    fn fill(&mut self, stream: &mut TcpStream) -> io::Result<bool> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let length = stream.read(&mut self.buffer[self.end..])?;
        self.end += length;
        Ok(length > 0)
    }
}
