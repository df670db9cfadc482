//! The PROXY protocol, versions 1 and 2, by which a load balancer tells whose connection this is.
//!
//! ```text
//! 1: PROXY TCP4 source destination source-port destination-port CRLF
//! 2: | signature (12) | version, command | family, transport | length (2) | addresses, ports, extensions |
//! ```

use std::net::{IpAddr, SocketAddr};

const TEXT_SIGNATURE: &[u8] = b"PROXY ";
const MAX_TEXT_BYTES: usize = 107;
const BINARY_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

const COMMAND_LOCAL: u8 = 0x20;
const COMMAND_PROXY: u8 = 0x21;
const UNSPECIFIED: u8 = 0x00;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;
const UNIX_STREAM: u8 = 0x31;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) length_bytes: usize,
    /// Source and destination. `None` when the balancer speaks for itself, as in a health check.
    pub(crate) addresses: Option<(SocketAddr, SocketAddr)>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Malformed;

/// Parses the header at the start of `input`. `None` asks for more input.
pub(crate) fn parse(input: &[u8]) -> Result<Option<Header>, Malformed> {
    if let Some(rest) = input.strip_prefix(BINARY_SIGNATURE) {
        parse_binary(rest)
    } else if input.starts_with(TEXT_SIGNATURE) {
        match memchr::memchr(b'\n', &input[..input.len().min(MAX_TEXT_BYTES)]) {
            Some(end) => parse_text(&input[..=end]).map(Some).ok_or(Malformed),
            None if input.len() < MAX_TEXT_BYTES => Ok(None),
            None => Err(Malformed),
        }
    } else if BINARY_SIGNATURE.starts_with(input) || TEXT_SIGNATURE.starts_with(input) {
        Ok(None)
    } else {
        Err(Malformed)
    }
}

fn parse_text(line: &[u8]) -> Option<Header> {
    let words: Vec<_> = str::from_utf8(line).ok()?.strip_suffix("\r\n")?.split(' ').collect();
    let addresses = match words[1..] {
        ["UNKNOWN", ..] => None,
        [family @ ("TCP4" | "TCP6"), source, destination, source_port, destination_port] => {
            let address = |ip: &str, port: &str| {
                let ip = ip.parse::<IpAddr>().ok().filter(|ip| ip.is_ipv4() == (family == "TCP4"))?;
                let port = u16::try_from(crate::http::syntax::decimal(port.as_bytes())?).ok()?;
                Some(SocketAddr::new(ip.to_canonical(), port))
            };
            Some((address(source, source_port)?, address(destination, destination_port)?))
        }
        _ => return None,
    };
    Some(Header { length_bytes: line.len(), addresses })
}

fn parse_binary(after_signature: &[u8]) -> Result<Option<Header>, Malformed> {
    let [command, family, high, low, rest @ ..] = after_signature else { return Ok(None) };
    if !matches!(*command, COMMAND_LOCAL | COMMAND_PROXY) {
        return Err(Malformed);
    }
    let Some(body) = rest.get(..usize::from(u16::from_be_bytes([*high, *low]))) else { return Ok(None) };
    let addresses = match (*command, *family) {
        (COMMAND_LOCAL, _) | (_, UNSPECIFIED | UNIX_STREAM) => None,
        (_, TCP_OVER_IPV4) => Some(binary_addresses::<4>(body).ok_or(Malformed)?),
        (_, TCP_OVER_IPV6) => Some(binary_addresses::<16>(body).ok_or(Malformed)?),
        _ => return Err(Malformed),
    };
    Ok(Some(Header { length_bytes: BINARY_SIGNATURE.len() + 4 + body.len(), addresses }))
}

fn binary_addresses<const BYTES: usize>(body: &[u8]) -> Option<(SocketAddr, SocketAddr)>
where
    IpAddr: From<[u8; BYTES]>,
{
    let (source, rest) = body.split_first_chunk::<BYTES>()?;
    let (destination, rest) = rest.split_first_chunk::<BYTES>()?;
    let (source_port, rest) = rest.split_first_chunk()?;
    let address = |ip: &[u8; BYTES], port: &[u8; 2]| {
        SocketAddr::new(IpAddr::from(*ip).to_canonical(), u16::from_be_bytes(*port))
    };
    Some((address(source, source_port), address(destination, rest.first_chunk()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn binary(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
        [BINARY_SIGNATURE, &[command, family], &(body.len() as u16).to_be_bytes(), body].concat()
    }

    fn examples() -> Vec<(Vec<u8>, Option<&'static str>)> {
        let v4 = [192, 0, 2, 1, 192, 0, 2, 2, 0, 7, 0, 80];
        let v6 = [&1u128.to_be_bytes()[..], &2u128.to_be_bytes(), &[0, 7, 0, 80]].concat();
        vec![
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 7 80\r\n".into(), Some("192.0.2.1:7")),
            (b"PROXY TCP6 ::ffff:192.0.2.1 ::2 7 80\r\n".into(), Some("192.0.2.1:7")),
            (b"PROXY UNKNOWN whatever\r\n".into(), None),
            (binary(COMMAND_PROXY, TCP_OVER_IPV4, &[&v4[..], b"\x04\0\x01x"].concat()), Some("192.0.2.1:7")),
            (binary(COMMAND_PROXY, TCP_OVER_IPV6, &v6), Some("[::1]:7")),
            (binary(COMMAND_LOCAL, TCP_OVER_IPV4, &v4), None),
        ]
    }

    #[test]
    fn a_header_is_read_to_its_end_however_it_is_split() {
        for (bytes, source) in examples() {
            assert!((0..bytes.len()).all(|cut| parse(&bytes[..cut]) == Ok(None)));
            let header = parse(&[&bytes[..], b"GET /\r\n"].concat()).unwrap().unwrap();
            assert_eq!(header.length_bytes, bytes.len());
            assert_eq!(header.addresses.map(|(source, _)| source.to_string()).as_deref(), source);
        }
    }

    #[test]
    fn what_is_no_header_is_refused() {
        for bytes in [
            b"GET / HTTP/1.1\r\n".into(),
            b"PROXY TCP4 192.0.2.1 192.0.2.2 7 80\n".into(),
            b"PROXY TCP4 ::1 ::2 7 80\r\n".into(),
            b"PROXY TCP4 192.0.2.1 192.0.2.2 +7 80\r\n".into(),
            b"PROXY TCP4 192.0.2.1 192.0.2.2 7 65536\r\n".into(),
            [TEXT_SIGNATURE, &[b'x'; 101]].concat(),
            binary(0x11, TCP_OVER_IPV4, &[0; 12]),
            binary(COMMAND_PROXY, TCP_OVER_IPV6, &[0; 12]),
            binary(COMMAND_PROXY, 0x12, &[0; 12]),
        ] {
            assert_eq!(parse(&bytes), Err(Malformed), "{}", bytes.escape_ascii());
        }
    }

    #[test]
    fn a_damaged_header_never_claims_more_than_there_is() {
        let (mut random, examples) = (fastrand::Rng::with_seed(1), examples());
        for _ in 0..20_000 {
            let mut bytes = examples[random.usize(..examples.len())].0.clone();
            let place = random.usize(..bytes.len());
            bytes[place] = random.u8(..);
            assert!(parse(&bytes).ok().flatten().is_none_or(|header| header.length_bytes <= bytes.len()));
        }
    }
}
