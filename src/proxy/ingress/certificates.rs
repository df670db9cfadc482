//! The certificates that clients are shown, chosen by the server name they ask for.

use std::sync::Arc;

use rustls::crypto::ring;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, NoServerSessionStorage, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ServerConfig, ServerConnection};

use crate::config::{self, Error, pem};
use crate::upstream::tls::provider;

#[derive(Clone)]
pub(crate) struct Certificates(Arc<ServerConfig>);

impl Certificates {
    pub(crate) fn load(files: &[config::Certificate]) -> Result<Self, Error> {
        let by_name = ByName(files.iter().map(load_key).collect::<Result<_, _>>()?);
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Error::new)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(by_name));
        config.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        // Tickets let a client resume on any shard, with no table for the shards to contend for.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer =
            ring::Ticketer::new().map_err(|cause| Error::new(format!("cannot set up TLS: {cause}")))?;
        Ok(Self(Arc::new(config)))
    }

    pub(super) fn session(&self) -> Option<ServerConnection> {
        ServerConnection::new(self.0.clone()).ok()
    }
}

fn load_key(files: &config::Certificate) -> Result<Arc<CertifiedKey>, Error> {
    let (chain, key) = (pem::certificates(&files.chain)?, pem::private_key(&files.key)?);
    CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|cause| {
        let remedy = "give the server's own certificate first, and the key that belongs to it";
        Error::in_file(&files.chain, format!("does not go with {}: {cause}; {remedy}", files.key.display()))
    })
}

/// The first certificate that covers the name, or else the first of all.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let fits = |key: &&Arc<CertifiedKey>| {
            let certificate = key.end_entity_cert().and_then(ParsedCertificate::try_from).ok();
            let covers = |(certificate, name)| rustls::client::verify_server_name(&certificate, name).is_ok();
            certificate.zip(name.as_ref()).is_some_and(covers)
                && key.key.choose_scheme(hello.signature_schemes()).is_some()
        };
        self.0.iter().find(fits).or(self.0.first()).cloned()
    }
}
