//! TLS 1.3 between cache and poller, with raw public keys (RFC 7250) in place of certificates.
//!
//! Both ends derive both Ed25519 keys from the shared secret, so each knows the one key to expect. There is
//! nothing to issue or renew, and a secret that leaks later does not open what was recorded.

use std::sync::Arc;

use rustls::CertificateError::ApplicationVerificationFailure;
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error,
    ServerConfig, SignatureScheme, version,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::cache::lease::Secret;
use crate::upstream::tls::provider;

/// The PKCS #8 encoding of an Ed25519 key, up to its 32-byte seed (RFC 8410).
const PKCS8_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

pub(super) fn acceptor(secret: &Secret) -> Result<TlsAcceptor, Error> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&version::TLS13])?
        .with_client_cert_verifier(Arc::new(Expected(key(secret, "cache")?)))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key(secret, "poller")?)));
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

pub(super) fn connector(secret: &Secret) -> Result<TlsConnector, Error> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Expected(key(secret, "poller")?)))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key(secret, "cache")?)));
    Ok(Arc::new(config).into())
}

/// Says in the operator's terms why a handshake failed.
pub(super) fn explain(error: std::io::Error) -> std::io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(
            Error::InvalidCertificate(ApplicationVerificationFailure)
            | Error::AlertReceived(AlertDescription::AccessDenied),
        ) => std::io::Error::other("the secrets differ; give both sides the same secret-file"),
        Some(cause) => {
            std::io::Error::other(format!("the other side does not speak the poller's protocol ({cause})"))
        }
        None => error,
    }
}

fn key(secret: &Secret, role: &str) -> Result<Arc<CertifiedKey>, Error> {
    let private = [&PKCS8_PREFIX[..], secret.derive(&["key", role]).as_ref()].concat();
    let key = ring::sign::any_eddsa_type(&private.into())?;
    let public = key.public_key().ok_or(Error::InvalidCertificate(CertificateError::BadEncoding))?;
    Ok(Arc::new(CertifiedKey::new(vec![public.to_vec().into()], key)))
}

/// The only key that the other side may have.
#[derive(Debug)]
struct Expected(Arc<CertifiedKey>);

impl Expected {
    fn check(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        if self.0.end_entity_cert()? == presented {
            Ok(())
        } else {
            Err(ApplicationVerificationFailure.into())
        }
    }
}

/// The methods that rustls asks of both kinds of verifier.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Expected {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Expected {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the poller lets in a cache that trusts it and signs with this key.
    async fn is_admitted(own_key: Arc<CertifiedKey>) -> bool {
        let secret = Secret::new(b"shared");
        let mut config = ClientConfig::clone(connector(&secret).unwrap().config());
        config.client_auth_cert_resolver = Arc::new(AlwaysResolvesClientRawPublicKeys::new(own_key));
        let (near, far) = tokio::io::duplex(16_384);
        let connecting = TlsConnector::from(Arc::new(config)).connect("poller".try_into().unwrap(), near);
        tokio::join!(connecting, acceptor(&secret).unwrap().accept(far)).1.is_ok()
    }

    #[tokio::test]
    async fn only_the_holder_of_the_caches_private_key_is_admitted() {
        let (right, wrong) =
            (key(&Secret::new(b"shared"), "cache").unwrap(), key(&Secret::new(b"other"), "cache").unwrap());
        let borrowed_name = Arc::new(CertifiedKey::new(right.cert.clone(), wrong.key.clone()));
        assert!(is_admitted(right).await);
        assert!(!is_admitted(wrong).await);
        assert!(!is_admitted(borrowed_name).await);
    }
}
