//! Turns the `tls-*` settings and the files that they name into what a handshake needs.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::{ALL_VERSIONS, RootCertStore, ServerConfig};

use crate::base::text::escape_controls;
use crate::config::{ClientCertificates, Config};

const CACHED_SESSIONS: usize = 20 << 10;
const MAX_FILE: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot set up TLS: {}", escape_controls(.0))]
pub struct TlsError(String);

type Result<T> = std::result::Result<T, TlsError>;

/// Reads the certificates and the key, if there is a TLS port.
pub fn load_tls(config: &Config) -> Result<Option<Arc<ServerConfig>>> {
    if config.tls_port == 0 {
        return Ok(None);
    }
    let certificate_file = File::required("tls-cert-file", config.tls_cert_file.as_deref())?;
    let key_file = File::required("tls-key-file", config.tls_key_file.as_deref())?;
    let (chain, key) = (certificate_file.certificates()?, key_file.key()?);

    let provider = Arc::new(provider(config));
    let verifier = match config.tls_auth_clients {
        ClientCertificates::Ignored => WebPkiClientVerifier::no_client_auth(),
        wanted => {
            let roots = authorities(config)?.into();
            let mut verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
            if wanted == ClientCertificates::Optional {
                verifier = verifier.allow_unauthenticated();
            }
            verifier.build().map_err(|error| TlsError(error.to_string()))?
        }
    };
    let mut versions = ALL_VERSIONS.to_vec();
    let allowed = &config.tls_protocols;
    versions.retain(|known| allowed.is_empty() || allowed.contains(&known.version));
    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(|error| TlsError(error.to_string()))?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                key_file.fault("it is not the key of the first certificate in tls-cert-file")
            }
            rustls::Error::InvalidCertificate(_) => certificate_file.fault(error),
            _ => key_file.fault(error),
        })?;
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    if config.tls_session_caching {
        server.session_storage = ServerSessionMemoryCache::new(CACHED_SESSIONS);
    } else {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
    }
    Ok(Some(Arc::new(server)))
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but is simple to build")]
fn provider(config: &Config) -> CryptoProvider {
    let (mut provider, chosen) = (ring::default_provider(), &config.tls_ciphersuites);
    if !chosen.is_empty() {
        let rank = |suite| chosen.iter().position(|&other| other == suite);
        let suites = &mut provider.cipher_suites;
        suites.retain(|known| known.tls13().is_none() || rank(known.suite()).is_some());
        suites.sort_by_key(|known| rank(known.suite()).unwrap_or(usize::MAX));
    }
    provider
}

fn authorities(config: &Config) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &config.tls_ca_cert_file {
        let file = File { setting: "tls-ca-cert-file", path };
        for certificate in file.certificates()? {
            roots.add(certificate).map_err(|error| file.fault(error))?;
        }
    }
    if let Some(path) = &config.tls_ca_cert_dir {
        let directory = File { setting: "tls-ca-cert-dir", path };
        let entries = fs::read_dir(path).map_err(|error| directory.fault(error))?.flatten();
        // Such a directory often holds other files too.
        let found = entries.flat_map(|e| File { path: &e.path(), ..directory }.certificates());
        if roots.add_parsable_certificates(found.flatten()).0 == 0 {
            return Err(directory.fault("no file in it holds a PEM certificate"));
        }
    }
    if roots.is_empty() {
        let problem = "checking clients needs tls-ca-cert-file or tls-ca-cert-dir";
        return Err(TlsError(format!("{problem}; 'tls-auth-clients no' turns that off")));
    }
    Ok(roots)
}

struct File<'a> {
    setting: &'static str,
    path: &'a Path,
}

impl<'a> File<'a> {
    fn required(setting: &'static str, path: Option<&'a Path>) -> Result<Self> {
        let path = path.ok_or_else(|| TlsError(format!("tls-port needs {setting}")))?;
        Ok(Self { setting, path })
    }

    fn fault(&self, problem: impl Display) -> TlsError {
        TlsError(format!("{} '{}': {problem}", self.setting, self.path.display()))
    }

    fn read(&self) -> Result<Vec<u8>> {
        // A pipe or a device could hold up every shard during a reload.
        let metadata = fs::metadata(self.path).map_err(|error| self.fault(error))?;
        if !metadata.is_file() || metadata.len() > MAX_FILE {
            return Err(self.fault("it is not a regular file of at most 16 MB"));
        }
        fs::read(self.path).map_err(|error| self.fault(error))
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        match CertificateDer::pem_slice_iter(&self.read()?).collect() {
            Ok::<Vec<_>, _>(found) if !found.is_empty() => Ok(found),
            Ok(_) => Err(self.fault("it holds no PEM certificate")),
            Err(_) => Err(self.fault("its PEM text is damaged")),
        }
    }

    fn key(&self) -> Result<PrivateKeyDer<'static>> {
        // The parser's own error may quote the file.
        PrivateKeyDer::from_pem_slice(&self.read()?)
            .map_err(|_| self.fault("it holds no unencrypted PEM private key"))
    }
}
