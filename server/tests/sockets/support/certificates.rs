//! A certificate authority that lasts for one test.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use super::{Server, free_port, pinion};

/// Holds `ca.crt`, and `server` and `client` with the endings `.crt` and `.key`.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn issue() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let write = |name: &str, pem| fs::write(directory.path().join(name), pem).unwrap();
        let named = |name: &str| {
            let mut params = CertificateParams::new(["localhost".to_owned()]).unwrap();
            params.distinguished_name.push(DnType::CommonName, name);
            (params, KeyPair::generate().unwrap())
        };
        let (mut params, authority_key) = named("authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = params.self_signed(&authority_key).unwrap();
        write("ca.crt", authority.pem());
        for name in ["server", "client"] {
            let (params, key) = named(name);
            let certificate = params.signed_by(&key, &authority, &authority_key).unwrap();
            write(&format!("{name}.crt"), certificate.pem());
            write(&format!("{name}.key"), key.serialize_pem());
        }
        Self(directory)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn flags(&self) -> String {
        let [chain, key, ca] = ["server.crt", "server.key", "ca.crt"].map(|name| self.path(name));
        format!("--tls-cert-file {chain} --tls-key-file {key} --tls-ca-cert-file {ca}")
    }

    /// A server that uses these, and its TLS port.
    pub fn serve(&self, shards: usize, flags: &str) -> (Server, u16) {
        let port = std::cell::Cell::new(0);
        let server = Server::start_with(shards, || {
            port.set(free_port());
            pinion(&format!("--tls-port {} {} {flags}", port.get(), self.flags()))
        });
        (server, port.get())
    }
}
