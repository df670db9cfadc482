//! TLS toward origins. There is no way to switch verification off.

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::config::{Error, Roots, pem};

/// The cryptography behind all TLS here.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, which docs/reverse-proxy.md says")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

#[derive(Clone)]
pub(crate) struct Connector(Arc<ClientConfig>);

impl Connector {
    pub(crate) fn load(sources: &[Roots]) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        for source in sources {
            match source {
                // A box without any still serves plain HTTP, and an HTTPS origin fails as of an unknown issuer.
                Roots::System => {
                    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                }
                Roots::File(path) => pem::certificates(path)?
                    .into_iter()
                    .try_for_each(|certificate| roots.add(certificate))
                    .map_err(|cause| {
                        Error::in_file(path, format!("{cause}; give the certificate of a CA"))
                    })?,
            }
        }
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Error::new)?
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Self(Arc::new(config)))
    }

    /// A session that accepts only a certificate for `host`, which may be an address.
    pub(crate) fn session(&self, host: &str) -> io::Result<ClientConnection> {
        ClientConnection::new(self.0.clone(), server_name(host)?).map_err(io::Error::other)
    }

    /// The same for a connection on tokio.
    pub(crate) async fn connect<S>(
        &self,
        host: &str,
        stream: S,
    ) -> io::Result<tokio_rustls::client::TlsStream<S>>
    where
        S: tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin,
    {
        tokio_rustls::TlsConnector::from(self.0.clone()).connect(server_name(host)?, stream).await
    }
}

fn server_name(host: &str) -> io::Result<ServerName<'static>> {
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)
}
