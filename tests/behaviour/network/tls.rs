//! TLS from clients and to origins, and the certificates and peers that other tests use.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use super::*;

pub(super) const TLS_LISTENER: &str = "[[listener]]\naddress = '127.0.0.1:0'\ntls = true";

#[expect(deprecated, reason = "it lacks post-quantum key exchange, as the server does")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(super) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub(super) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "Test CA");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(super) fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate and its key, in one PEM text.
    pub(super) fn issue(&self, name: &str) -> String {
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.0).unwrap();
        certificate.pem() + &key.serialize_pem()
    }

    /// Starts a client that trusts this authority alone.
    pub(super) fn connect(&self, socket: TcpStream, name: &str) -> TlsClient {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let session = ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        TlsClient(BufReader::new(StreamOwned::new(session, socket)))
    }

    pub(super) fn dial(&self, address: SocketAddr, name: &str) -> TlsClient {
        self.connect(TcpStream::connect(address).unwrap(), name)
    }

    /// Starts an HTTPS origin that answers each request with the same cacheable `content`.
    pub(super) fn serve(&self, address: &str, name: &str, content: impl Into<Content>) -> SocketAddr {
        let (pem, body) = (self.issue(name), content.into().to_vec());
        let chain = vec![CertificateDer::from_pem_slice(pem.as_bytes()).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).unwrap();
        let config = Arc::new(
            ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(chain, key)
                .unwrap(),
        );
        let head = format!(
            "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        let response: Arc<[u8]> = [head.as_bytes(), &body].concat().into();
        let listener = TcpListener::bind(address).unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (session, response) = (ServerConnection::new(config.clone()).unwrap(), response.clone());
                std::thread::spawn(move || {
                    let mut stream = BufReader::new(StreamOwned::new(session, socket));
                    while read_head(&mut stream).is_ok() && stream.get_mut().write_all(&response).is_ok() {}
                });
            }
        });
        address
    }
}

fn read_head(stream: &mut impl BufRead) -> std::io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if stream.read_line(&mut head)? == 0 {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

pub(super) struct TlsClient(BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl TlsClient {
    /// The body of the response, or why the session failed.
    pub(super) fn get(&mut self, host: &str, path: &str) -> std::io::Result<Vec<u8>> {
        self.0.get_mut().write_all(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes())?;
        let head = read_head(&mut self.0)?;
        let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        self.0.read_exact(&mut body).map(|()| body)
    }
}

#[test]
fn each_name_gets_its_own_certificate() {
    let (first, second) = (Authority::new(), Authority::new());
    for setup in Setup::each_back_end() {
        let object = Object::sized(3 * MIB);
        let net = (setup.file("a.pem", first.issue("a.test")).file("b.pem", second.issue("*.b.test")))
            .toml("certificate = [{ chain = 'a.pem' }, { chain = 'b.pem', key = 'b.pem' }]")
            .toml(TLS_LISTENER)
            .origin(object.clone());
        for (authority, name) in [(&first, "a.test"), (&second, "www.b.test")] {
            assert!(authority.dial(net.address, name).get(name, "/a").unwrap() == object.content().to_vec());
        }
        assert!(first.dial(net.address, "c.test").get("c.test", "/a").is_err());
        assert_eq!(net.origin.request_count(), 1);
        net.await_metric("tls_handshakes_total{result=\"failed\"}", 1);
    }
}

#[test]
fn a_key_that_belongs_to_another_certificate_is_refused_at_the_start() {
    let authority = Authority::new();
    let setup =
        Setup::new().file("a.pem", authority.issue("a.test")).file("b.pem", authority.issue("b.test"));
    let message =
        setup.toml("certificate = [{ chain = 'a.pem', key = 'b.pem' }]").toml(TLS_LISTENER).refusal();
    assert!(message.contains("a.pem: does not go with b.pem"), "{message}");
}

#[test]
fn an_https_origin_needs_a_trusted_certificate_for_its_name() {
    let (trusted, stranger) = (Authority::new(), Authority::new());
    let setup = with_names(Setup::new(), "origin.test other.test").file("ca.pem", trusted.pem());
    let proxy = setup.flags(["--origin-ca", "ca.pem"]).start();
    let [good, bad] =
        [&trusted, &stranger].map(|issuer| issuer.serve("127.0.0.1:0", "origin.test", "a").port());
    let get = |name, port, path| proxy.connect().ask(Ask::get(&format!("https://{name}:{port}{path}")));
    get("origin.test", good, "/a").assert_miss().assert_body("a");
    get("origin.test", good, "/a").assert_hit();
    // With enough requests to find the connection that each shard has pooled for the right name.
    for _ in 0..6 {
        assert!(get("other.test", good, "/a").assert_status(502).text().contains("certificate"));
    }
    assert!(get("origin.test", bad, "/a").assert_status(502).text().contains("certificate"));
}

#[test]
fn the_systems_roots_are_trusted_by_default() {
    let authority = Authority::new();
    let origin = format!("https://{}", authority.serve("127.0.0.1:0", "127.0.0.1", "a"));
    let setup = Setup::new().flags(["--origin", &origin]);
    setup.clone().start().connect().ask("/a").assert_status(502);
    setup
        .file("roots.pem", authority.pem())
        .env("SSL_CERT_FILE", "roots.pem")
        .start()
        .connect()
        .ask("/a")
        .assert_body("a");
}
