//! The values of the `tls-*` settings.

use rustls::{CipherSuite, ProtocolVersion};

use super::kind::{Invalid, Keyword, Kind};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    #[default]
    Required,
    Optional,
    Ignored,
}

pub(super) const CLIENT_CERTIFICATES: Keyword<ClientCertificates> = Keyword(&[
    ("no", ClientCertificates::Ignored),
    ("yes", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
]);

pub(super) const PROTOCOLS: Several<ProtocolVersion> = Several {
    of: Keyword(&[("TLSv1.2", ProtocolVersion::TLSv1_2), ("TLSv1.3", ProtocolVersion::TLSv1_3)]),
    separator: " ",
};

pub(super) const CIPHER_SUITES: Several<CipherSuite> = Several {
    of: Keyword(&[
        ("TLS_AES_256_GCM_SHA384", CipherSuite::TLS13_AES_256_GCM_SHA384),
        ("TLS_AES_128_GCM_SHA256", CipherSuite::TLS13_AES_128_GCM_SHA256),
        ("TLS_CHACHA20_POLY1305_SHA256", CipherSuite::TLS13_CHACHA20_POLY1305_SHA256),
    ]),
    separator: ":",
};

/// Any number of keywords, in order.
pub(super) struct Several<T: 'static> {
    of: Keyword<T>,
    separator: &'static str,
}

impl<T: Copy + PartialEq> Kind<Vec<T>> for Several<T> {
    const SEVERAL_WORDS: bool = true;

    fn describe(&self) -> String {
        format!("any of {}, joined by {:?}", self.of.describe(), self.separator)
    }

    fn set(&self, value: &mut Vec<T>, text: &str) -> Result<(), Invalid> {
        let mut chosen = Vec::new();
        for word in text.split(self.separator).filter(|word| !word.is_empty()) {
            let mut item = self.of.0[0].1;
            self.of.set(&mut item, word)?;
            if !chosen.contains(&item) {
                chosen.push(item);
            }
        }
        *value = chosen;
        Ok(())
    }

    fn get(&self, value: &Vec<T>) -> String {
        Vec::from_iter(value.iter().map(|item| self.of.get(item))).join(self.separator)
    }
}
