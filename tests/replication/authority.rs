//! A certificate authority that lasts for one test.

use pinslot::replication::{Options, Tls};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// The authority's certificate, and a certificate and key for `host`.
    pub fn issue(&self, host: &str) -> [String; 3] {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([host.into()]).unwrap().signed_by(&key, &self.0);
        [self.0.pem(), certificate.unwrap().pem(), key.serialize_pem()]
    }

    pub fn options(&self, host: &str, trusted: &Self) -> Options {
        let [_, certificate, key] = self.issue(host);
        let tls = Tls::from_pem(trusted.0.pem().as_bytes(), certificate.as_bytes(), key.as_bytes());
        Options::default().tls(tls.unwrap())
    }
}
