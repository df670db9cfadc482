//! Fills a running cache by asking it for URLs, as any client would, and throwing the bodies away.

pub(crate) mod list;

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::cache::prefetch::Prefetches;
use crate::http::{BodyDecoder, Framing, HeadLimits, Method, Name, Response, Url, syntax, url, write};

const HEAD_LIMITS: HeadLimits = HeadLimits { head_bytes: 256 * 1024, fields: 1024 };
const MAX_REDIRECTS: usize = 5;
const READ_BYTES: usize = 128 * 1024;

/// What all connections share.
pub(crate) struct Warmer<'a> {
    pub(crate) addresses: Vec<SocketAddr>,
    /// The Host of a target that is only a path.
    pub(crate) host: String,
    pub(crate) fields: Vec<u8>,
    pub(crate) patience: Duration,
    pub(crate) bytes_per_second: Option<u64>,
    /// When the bytes read so far are paid for at that rate.
    pub(crate) paid_at: Mutex<Instant>,
    pub(crate) on_bytes: &'a (dyn Fn(u64) + Sync),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Warmed {
    Fetched,
    AlreadyCached,
    Uncacheable,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("the cache cannot be reached: {0}")]
    Unreachable(io::Error),
    #[error("the answer broke off: {0}")]
    Broken(#[from] io::Error),
    #[error("the answer was {0} {reason}", reason = write::reason_phrase(*.0))]
    Status(u16),
    #[error("it redirects more than {MAX_REDIRECTS} times")]
    Redirects,
}

/// One kept-alive connection, or none yet.
pub(crate) type Connection = Option<BufReader<TcpStream>>;

impl Warmer<'_> {
    pub(crate) fn warm(&self, connection: &mut Connection, target: &str) -> Result<Warmed, Failure> {
        let mut url =
            if target.starts_with('/') { format!("http://{}{target}", self.host) } else { target.into() };
        for _ in 0..=MAX_REDIRECTS {
            let head = self.get(connection, &url)?;
            let response = Response::reparse(&head).ok_or(io::Error::from(io::ErrorKind::InvalidData))?;
            let location =
                response.fields.get(Name::Location).and_then(|to| url::resolve(url.as_bytes(), to));
            match (response.status, location) {
                (200..=299, _) => return Ok(judge(&response)),
                (301..=303 | 307 | 308, Some(location)) => url = location,
                (status, _) => return Err(Failure::Status(status)),
            }
        }
        Err(Failure::Redirects)
    }

    /// Returns the head, once the whole body has been read.
    fn get(&self, connection: &mut Connection, url: &str) -> Result<Vec<u8>, Failure> {
        let mut request = format!("GET {url} HTTP/1.1\r\nHost: ").into_bytes();
        Url::parse(url).inspect(|url| url.authority.write(&mut request, url.scheme));
        request.extend_from_slice(b"\r\n");
        write::field(&mut request, Prefetches::WARM_FIELD, "1");
        write::field(&mut request, Name::Connection, Prefetches::WARM_FIELD);
        request.extend([&self.fields[..], b"\r\n"].concat());

        // A connection that was kept may have been closed since.
        let kept = connection.take().and_then(|mut stream| Some((ask(&mut stream, &request).ok()?, stream)));
        let (head, mut stream) = match kept {
            Some(answered) => answered,
            None => {
                let mut stream = self.connect().map_err(Failure::Unreachable)?;
                (ask(&mut stream, &request)?, stream)
            }
        };
        let response = Response::reparse(&head).ok_or(io::Error::from(io::ErrorKind::InvalidData))?;
        let framing = response.framing(Method::Get).map_err(io::Error::other)?;
        self.drain(&mut stream, BodyDecoder::new(framing))?;
        *connection = (response.keep_alive() && framing != Framing::UntilClose).then_some(stream);
        Ok(head)
    }

    fn connect(&self) -> io::Result<BufReader<TcpStream>> {
        let mut attempts =
            self.addresses.iter().map(|address| TcpStream::connect_timeout(address, self.patience));
        let first = attempts.next().unwrap_or(Err(io::ErrorKind::NotFound.into()));
        let stream = first.or_else(|cause| attempts.find_map(Result::ok).ok_or(cause))?;
        stream.set_read_timeout(Some(self.patience))?;
        stream.set_write_timeout(Some(self.patience))?;
        Ok(BufReader::with_capacity(READ_BYTES, stream))
    }

    fn drain(&self, stream: &mut BufReader<TcpStream>, mut decoder: BodyDecoder) -> io::Result<()> {
        while !decoder.is_done() {
            let input = stream.fill_buf().map_err(named)?;
            if input.is_empty() {
                return decoder.close().map_err(io::Error::other);
            }
            let step = decoder.decode(input).map_err(io::Error::other)?;
            stream.consume(step.consumed);
            (self.on_bytes)(step.payload.len() as u64);
            if let Some(rate) = self.bytes_per_second {
                let mut paid_at = self.paid_at.lock();
                *paid_at = Instant::now().max(*paid_at)
                    + Duration::from_secs_f64(step.consumed as f64 / rate as f64);
                let pause = paid_at.saturating_duration_since(Instant::now());
                drop(paid_at);
                std::thread::sleep(pause);
            }
        }
        Ok(())
    }
}

/// Sends the request and reads the final head.
fn ask(stream: &mut BufReader<TcpStream>, request: &[u8]) -> io::Result<Vec<u8>> {
    stream.get_mut().write_all(request)?;
    let mut head = Vec::new();
    loop {
        let (known_bytes, input) = (head.len(), stream.fill_buf().map_err(named)?);
        if input.is_empty() {
            return Err(io::Error::other("the connection was closed"));
        }
        head.extend_from_slice(&input[..memchr::memchr(b'\n', input).map_or(input.len(), |end| end + 1)]);
        stream.consume(head.len() - known_bytes);
        match Response::parse(&head, HEAD_LIMITS).map_err(io::Error::other)? {
            Some(response) if response.is_interim() => head.clear(),
            Some(_) => return Ok(head),
            None => {}
        }
    }
}

/// A socket reports its timeout as "try again".
fn named(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::WouldBlock {
        io::Error::other("nothing came within --timeout")
    } else {
        error
    }
}

/// By the Cache-Status of the nearest cache (RFC 9211). A cache that sends none is taken to have stored it.
fn judge(response: &Response<'_>) -> Warmed {
    let Some(nearest) = response.fields.list(Name::CacheStatus).last() else { return Warmed::Fetched };
    let has = |wanted: &[u8]| {
        nearest.split(|&byte| byte == b';').skip(1).any(|parameter| parameter.trim_ascii() == wanted)
    };
    if has(b"hit") || has(b"fwd-status=304") {
        Warmed::AlreadyCached
    } else if has(b"stored") || has(b"collapsed") || has(b"fwd=partial") {
        Warmed::Fetched
    } else {
        Warmed::Uncacheable
    }
}

/// A field as `curl -H` takes it.
pub(crate) fn parse_field(text: &str) -> Result<String, String> {
    let field = text
        .split_once(':')
        .filter(|(name, value)| syntax::is_token(name.as_bytes()) && !value.contains(char::is_control));
    let line = field.map(|(name, value)| format!("{name}: {}\r\n", value.trim()));
    line.ok_or_else(|| r#"write a name and a value, such as "Accept-Encoding: gzip""#.into())
}
