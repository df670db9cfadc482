//! Clients: a request to send, a raw connection, a response under way and a finished one.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::{Deref, Range};

use super::message::{Body, Uninterrupted};
use super::{Content, Head, PATIENCE};

/// A request. A bare path or URL converts into a GET.
#[derive(Clone, Debug)]
pub(crate) struct Ask {
    method: String,
    pub(super) target: String,
    version: &'static str,
    fields: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Ask {
    pub(crate) fn new(method: &str, target: &str) -> Self {
        Self {
            method: method.into(),
            target: target.into(),
            version: "1.1",
            fields: Vec::new(),
            body: Vec::new(),
        }
    }

    pub(crate) fn get(target: &str) -> Self {
        Self::new("GET", target)
    }

    pub(crate) fn field(mut self, name: &str, value: impl ToString) -> Self {
        self.fields.push((name.into(), value.to_string()));
        self
    }

    pub(crate) fn range(self, range: Range<u64>) -> Self {
        self.field("Range", format!("bytes={}-{}", range.start, range.end - 1))
    }

    pub(crate) fn body(self, body: impl Into<Content>) -> Self {
        let body = body.into().to_vec();
        let announced = self.field("Content-Length", body.len());
        Self { body, ..announced }
    }

    pub(crate) fn http_1_0(self) -> Self {
        Self { version: "1.0", ..self }
    }

    /// Adds a Host field if there is none: that of an absolute target, else `host`.
    pub(super) fn with_host(self, host: &str) -> Self {
        if self.fields.iter().any(|(name, _)| name.eq_ignore_ascii_case("Host")) {
            return self;
        }
        let authority = match self.target.split_once("://") {
            Some((_, rest)) if !self.target.starts_with('/') => rest.split(['/', '?']).next().unwrap_or(rest),
            _ if self.method == "CONNECT" => &self.target,
            _ => host,
        };
        let authority = authority.to_owned();
        self.field("Host", authority)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let fields: String = self.fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!("{} {} HTTP/{}\r\n{fields}\r\n", self.method, self.target, self.version);
        [head.as_bytes(), &self.body].concat()
    }
}

impl<T: AsRef<str>> From<T> for Ask {
    fn from(target: T) -> Self {
        Self::get(target.as_ref())
    }
}

/// One connection.
pub(crate) struct Client(BufReader<Uninterrupted>);

impl Client {
    #[track_caller]
    pub(crate) fn connect(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).expect("the server accepts connections"))
    }

    /// For a socket set up by the test, such as one bound to another loopback address.
    pub(crate) fn over(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(Uninterrupted(socket)))
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        &self.0.get_ref().0
    }

    /// Sends bytes as they are. A refusal may close the connection first; the next read tells.
    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        if let Err(error) = self.socket().write_all(bytes.as_ref()) {
            assert_not_stuck(&error);
        }
        self
    }

    /// Sends a request and reads its whole response.
    #[track_caller]
    pub(crate) fn ask(&mut self, ask: impl Into<Ask>) -> Answer {
        let method = self.send_ask(ask.into());
        self.answer_to(&method)
    }

    /// Reads the whole response to a request that was not HEAD or CONNECT.
    #[track_caller]
    pub(crate) fn answer(&mut self) -> Answer {
        self.answer_to("GET")
    }

    #[track_caller]
    pub(crate) fn answer_to(&mut self, method: &str) -> Answer {
        let (mut answer, body) = self.start_answer(method);
        self.end_answer(&mut answer, body);
        answer.whole()
    }

    /// Reads one head, which may be an interim one.
    #[track_caller]
    pub(crate) fn head(&mut self) -> Head {
        Head::read(&mut self.0).expect("a response head arrives")
    }

    /// Sends a request and leaves its response unread.
    pub(crate) fn begin(mut self, ask: impl Into<Ask>) -> Download {
        let method = self.send_ask(ask.into());
        Download { client: self, method, started: None }
    }

    /// Reads bytes as they are, as in a tunnel.
    #[track_caller]
    pub(crate) fn receive(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).expect("the bytes arrive");
        bytes
    }

    /// Waits for the server to close the connection, and gives what it sent until then.
    #[track_caller]
    pub(crate) fn until_closed(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            assert_not_stuck(&error);
        }
        rest
    }

    #[track_caller]
    pub(crate) fn assert_closed(&mut self) {
        assert_eq!(self.until_closed().escape_ascii().to_string(), "", "nothing comes before the close");
    }

    fn send_ask(&mut self, ask: Ask) -> String {
        let host = self.socket().peer_addr().map_or_else(|_| "localhost".into(), |peer| peer.to_string());
        let ask = ask.with_host(&host);
        self.send(ask.to_bytes());
        ask.method
    }

    #[track_caller]
    fn start_answer(&mut self, method: &str) -> (Answer, Body) {
        let mut answer = Answer::default();
        loop {
            answer.head = self.head();
            answer.status =
                answer.word(1).parse().unwrap_or_else(|_| panic!("not a status: {:?}", answer.line));
            if answer.status >= 200 || answer.status == 101 {
                break;
            }
            answer.interim.push(answer.head.clone());
        }
        let bodiless = method == "HEAD"
            || (method == "CONNECT" && answer.status == 200)
            || matches!(answer.status, 101 | 204 | 304);
        let body = if bodiless { Body::sized(Some(0)) } else { Body::announced_by(&answer, None) };
        (answer, body)
    }

    #[track_caller]
    fn end_answer(&mut self, answer: &mut Answer, mut body: Body) {
        if let Err(error) = body.read_to_end(&mut self.0, &mut answer.body) {
            assert_not_stuck(&error);
            answer.cut = true;
        }
        answer.trailers = body.trailers;
    }
}

#[track_caller]
fn assert_not_stuck(error: &io::Error) {
    assert!(!matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut), "the server hangs");
}

/// A request that has been sent, on a connection of its own.
pub(crate) struct Download {
    client: Client,
    method: String,
    started: Option<(Answer, Body)>,
}

impl Download {
    /// Waits for the head.
    #[track_caller]
    pub(crate) fn started(mut self) -> Self {
        if self.started.is_none() {
            self.started = Some(self.client.start_answer(&self.method));
        }
        self
    }

    /// Waits until `count` bytes of the body have come.
    #[track_caller]
    pub(crate) fn received(self, count: u64) -> Self {
        let mut download = self.started();
        let (answer, body) = download.started.as_mut().unwrap();
        let mut filled = answer.body.len();
        answer.body.resize(filled.max(count as usize), 0);
        while filled < answer.body.len() {
            let more =
                body.read(&mut download.client.0, &mut answer.body[filled..]).expect("the body goes on");
            assert!(more > 0, "the body ends after {filled} bytes: {:?}", answer.head);
            filled += more;
        }
        download
    }

    /// Reads the rest, which must not be cut.
    #[track_caller]
    pub(crate) fn finish(self) -> Answer {
        self.outcome().whole()
    }

    /// Reads the rest, cut or not.
    #[track_caller]
    pub(crate) fn outcome(self) -> Answer {
        let Self { mut client, started, .. } = self.started();
        let (mut answer, body) = started.unwrap();
        client.end_answer(&mut answer, body);
        answer
    }

    /// Checks the whole body as it comes, without keeping it.
    #[track_caller]
    pub(crate) fn verify(self, content: &Content) -> Answer {
        let Self { mut client, started, .. } = self.started();
        let (answer, mut body) = started.unwrap();
        content.assert_at(0, &answer.body);
        let (mut offset, mut buffer) = (answer.body.len() as u64, vec![0; 256 * 1024]);
        while let count @ 1.. = body.read(&mut client.0, &mut buffer).expect("the body is not cut") {
            content.assert_at(offset, &buffer[..count]);
            offset += count as u64;
        }
        assert_eq!(offset, content.len(), "the length of the body of {:?}", answer.head);
        answer
    }

    pub(crate) fn hang_up(self) {}
}

/// A response as the client saw it. It derefs to its [`Head`].
#[derive(Clone, Default)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) head: Head,
    pub(crate) body: Vec<u8>,
    pub(crate) interim: Vec<Head>,
    pub(crate) trailers: Head,
    /// The client can tell that the body is incomplete.
    pub(crate) cut: bool,
}

impl Answer {
    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Whether the nearest cache's Cache-Status has this parameter, such as `stored` or `fwd=stale`.
    pub(crate) fn cache_says(&self, parameter: &str) -> bool {
        let nearest = self.field("Cache-Status").and_then(|status| status.rsplit(',').next());
        nearest.is_some_and(|status| status.split(';').skip(1).any(|other| other.trim() == parameter))
    }

    pub(crate) fn is_hit(&self) -> bool {
        self.cache_says("hit")
    }

    #[track_caller]
    pub(crate) fn assert_hit(&self) -> &Self {
        assert!(self.is_hit(), "not a hit: {self:?}");
        self
    }

    /// The request went to the origin, for whatever reason.
    #[track_caller]
    pub(crate) fn assert_miss(&self) -> &Self {
        assert!(
            self.field("Cache-Status").is_some_and(|status| status.contains("fwd=")),
            "not a miss: {self:?}"
        );
        self
    }

    #[track_caller]
    pub(crate) fn assert_status(&self, status: u16) -> &Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    #[track_caller]
    pub(crate) fn assert_field(&self, name: &str, value: &str) -> &Self {
        assert_eq!(self.all(name), [value], "{name} of {self:?}");
        self
    }

    #[track_caller]
    pub(crate) fn assert_no_field(&self, name: &str) -> &Self {
        assert_eq!(self.field(name), None, "{name} of {self:?}");
        self
    }

    #[track_caller]
    pub(crate) fn assert_body(&self, content: impl Into<Content>) -> &Self {
        let content = content.into();
        assert_eq!(self.body.len() as u64, content.len(), "the length of {self:?}");
        content.assert_at(0, &self.body);
        self
    }

    #[track_caller]
    fn whole(self) -> Self {
        assert!(!self.cut, "the body is cut: {self:?}");
        self
    }
}

impl Deref for Answer {
    type Target = Head;

    fn deref(&self) -> &Head {
        &self.head
    }
}

impl std::fmt::Debug for Answer {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(out, "\n{}", self.line)?;
        self.fields.iter().try_for_each(|(name, value)| writeln!(out, "{name}: {value:.200}"))?;
        write!(out, "({} bytes) {}", self.body.len(), self.body[..self.body.len().min(160)].escape_ascii())
    }
}
