//! Certificates and keys in PEM files, however the files were saved.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{Error, text};

/// At least one.
pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        Error::in_file(path, "holds no whole certificate; give a PEM file with a BEGIN CERTIFICATE block")
    })
}

pub(crate) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    PrivateKeyDer::from_pem_slice(text::read(path)?.as_bytes()).map_err(|_| {
        Error::in_file(path, "holds no private key; give a PEM file with a key that has no passphrase")
    })
}
