//! The value of `bind`.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::kind::{Invalid, Kind};

/// An address to listen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindAddress {
    pub ip: IpAddr,
    /// Start-up goes on if the host does not have this address.
    pub optional: bool,
}

impl BindAddress {
    fn parse(word: &str) -> Result<Self, Invalid> {
        let address = word.strip_prefix('-').unwrap_or(word);
        let ip = match address.to_ascii_lowercase().as_str() {
            "*" => Ipv4Addr::UNSPECIFIED.into(),
            "::*" => Ipv6Addr::UNSPECIFIED.into(),
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            other => other.parse().map_err(|_| {
                Invalid::new(format!("{word:?} is not an IP address"))
                    .hint(format!("expected {}, separated by spaces", Addresses.describe()))
            })?,
        };
        Ok(Self { ip, optional: address.len() < word.len() })
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = if self.optional { "-" } else { "" };
        match self.ip {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => write!(f, "{mark}*"),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => write!(f, "{mark}::*"),
            ip => write!(f, "{mark}{ip}"),
        }
    }
}

pub(super) struct Addresses;

impl Kind<Vec<BindAddress>> for Addresses {
    const SEVERAL_WORDS: bool = true;

    fn describe(&self) -> String {
        "IP addresses, localhost, * (all IPv4) or ::* (all IPv6)".to_owned()
    }

    fn set(&self, value: &mut Vec<BindAddress>, text: &str) -> Result<(), Invalid> {
        value.clear();
        for word in text.split_whitespace() {
            let address = BindAddress::parse(word)?;
            // Listening twice on one address would fail as a taken port.
            match value.iter_mut().find(|earlier| earlier.ip == address.ip) {
                Some(earlier) => earlier.optional &= address.optional,
                None => value.push(address),
            }
        }
        if value.is_empty() {
            return Err(Invalid::new("no address is given").hint("'port 0' turns TCP off"));
        }
        Ok(())
    }

    fn get(&self, value: &Vec<BindAddress>) -> String {
        value.iter().map(BindAddress::to_string).collect::<Vec<_>>().join(" ")
    }
}
