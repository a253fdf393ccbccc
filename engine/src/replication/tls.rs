//! Mutual TLS 1.3.

use std::sync::Arc;
use std::{fmt, io};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
};

use crate::error::{Error, Result};

/// One side's certificate, and the authority that it trusts to vouch for the other.
///
/// A leader serves every follower whose certificate the authority has signed. A follower also
/// checks that the leader's names the host that it was told to connect to.
///
/// ```no_run
/// use std::fs::read;
///
/// use pinslot::replication::{Options, Tls};
///
/// let tls = Tls::from_pem(&read("ca.pem")?, &read("node.pem")?, &read("node.key")?)?;
/// let options = Options::default().tls(tls);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Tls {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Tls {
    /// Takes the trusted authorities, this side's certificate chain, and its private key.
    pub fn from_pem(authority: &[u8], certificate: &[u8], key: &[u8]) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        for root in certificates("authority", authority)? {
            roots.add(root).map_err(bad("authority"))?;
        }
        let chain = certificates("certificate", certificate)?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(bad("key"))?;
        // ring has no post-quantum key exchange, but builds in a fraction of the time of aws-lc.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let roots = Arc::new(roots);

        let followers =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(bad("version"))?
            .with_client_cert_verifier(followers.build().map_err(bad("authority"))?)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(bad("certificate or key"))?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(bad("version"))?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)
            .map_err(bad("certificate or key"))?;
        // So that certificates are checked on every connection.
        client.resumption = rustls::client::Resumption::disabled();
        Ok(Self { server: Arc::new(server), client: Arc::new(client) })
    }

    pub(super) fn accept(&self) -> io::Result<Connection> {
        ServerConnection::new(Arc::clone(&self.server)).map(Into::into).map_err(io::Error::other)
    }

    /// `address` is a host and a port.
    pub(super) fn connect(&self, address: &str) -> io::Result<Connection> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
        let connection =
            ClientConnection::new(self.client.clone(), name.map_err(io::Error::other)?);
        connection.map(Into::into).map_err(io::Error::other)
    }
}

fn certificates(what: &'static str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    Some(found.map_err(bad(what))?)
        .filter(|found| !found.is_empty())
        .ok_or_else(|| bad(what)("it holds no certificate in PEM"))
}

fn bad<E: fmt::Display>(what: &'static str) -> impl Fn(E) -> Error {
    move |cause| Error::Invalid(format!("bad TLS {what}: {cause}"))
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}
