//! One user, and the rules that describe it.

use std::fmt;

use pinion_protocol::Arg;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::permissions::{Denial, Permissions, SYNTAX};
use crate::commands::table::Registered;

type Hash = [u8; 32];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct User {
    pub(crate) name: String,
    pub(crate) enabled: bool,
    pub(crate) any_password: bool,
    passwords: Vec<Hash>,
    pub(crate) root: Permissions,
    /// A command is allowed if the root permissions or any one of these allow all of it.
    pub(crate) selectors: Vec<Permissions>,
}

fn hash(password: &[u8]) -> Hash {
    Sha256::digest(password).into()
}

fn parse_hash(hex: &[u8]) -> Result<Hash, &'static str> {
    const WRONG: &str = "The password hash must be exactly 64 characters and contain only \
                         lowercase hexadecimal characters";
    let digit = |byte: u8| b"0123456789abcdef".iter().position(|&known| known == byte);
    let byte = |pair: &[u8]| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8);
    let bytes: Option<Vec<u8>> = hex.chunks(2).take(33).map(byte).collect();
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or(WRONG)
}

impl User {
    /// Switched off, and allowed nothing but perhaps the channels.
    pub(crate) fn new(name: &str, all_channels: bool) -> Self {
        let (name, root) = (name.to_owned(), Permissions::none(all_channels));
        let (passwords, selectors) = (Vec::new(), Vec::new());
        Self { name, enabled: false, any_password: false, passwords, root, selectors }
    }

    pub(super) fn unrestricted(name: &str) -> Self {
        Self {
            enabled: true,
            any_password: true,
            root: Permissions::all(),
            ..Self::new(name, true)
        }
    }

    /// From a name followed by rules.
    pub(super) fn parse(line: &str, all_channels: bool) -> Result<Self, String> {
        let mut words = line.split_ascii_whitespace();
        let mut user = Self::new(words.next().unwrap_or_default(), all_channels);
        user.apply(words.map(str::as_bytes), all_channels)?;
        Ok(user)
    }

    /// Applies rules in order. The error has Valkey's words, and never shows a password.
    pub(crate) fn apply<'a>(
        &mut self,
        rules: impl IntoIterator<Item = &'a [u8]>,
        all_channels: bool,
    ) -> Result<(), String> {
        let mut rules = rules.into_iter();
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unmatched = || {
                    format!("Unmatched parenthesis in acl selector starting at '{}'.", shown(first))
                };
                rule.extend([b" ", rules.next().ok_or_else(unmatched)?].concat());
            }
            self.apply_one(&rule, all_channels).map_err(|why| {
                format!("Error in ACL SETUSER modifier '{}': {why}", shown(&rule))
            })?;
        }
        Ok(())
    }

    fn apply_one(&mut self, rule: &[u8], all_channels: bool) -> Result<(), &'static str> {
        match (rule, &rule.to_ascii_lowercase()[..]) {
            // Payloads are always checked in full.
            (_, b"" | b"sanitize-payload" | b"skip-sanitize-payload") => {}
            (_, word @ (b"on" | b"off")) => self.enabled = word == b"on",
            (_, word @ (b"nopass" | b"resetpass")) => {
                (self.any_password, self.passwords) = (word == b"nopass", Vec::new());
            }
            (_, b"reset") => *self = Self::new(&self.name, all_channels),
            (_, b"clearselectors") => self.selectors.clear(),
            ([b'>', password @ ..], _) => self.add_password(hash(password)),
            ([b'#', hex @ ..], _) => self.add_password(parse_hash(hex)?),
            ([b'<', password @ ..], _) => self.remove_password(hash(password))?,
            ([b'!', hex @ ..], _) => self.remove_password(parse_hash(hex)?)?,
            ([b'(', rules @ .., b')'], _) => {
                let mut selector = Permissions::none(all_channels);
                let mut rules = str::from_utf8(rules).map_err(|_| SYNTAX)?.split_ascii_whitespace();
                rules.try_for_each(|rule| selector.apply(rule))?;
                self.selectors.push(selector);
            }
            _ => self.root.apply(str::from_utf8(rule).map_err(|_| SYNTAX)?)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        self.any_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), &'static str> {
        let missing = "The password you are trying to remove from the user does not exist";
        self.passwords.remove(self.passwords.iter().position(|own| *own == hash).ok_or(missing)?);
        Ok(())
    }

    pub(super) fn set_only_password(&mut self, password: &str) {
        (self.any_password, self.passwords) = (true, Vec::new());
        if !password.is_empty() {
            self.add_password(hash(password.as_bytes()));
        }
    }

    /// Whether `user` exists and may log in so. The time taken tells nothing about its passwords.
    pub(crate) fn accepts(user: Option<&Self>, password: &[u8]) -> bool {
        let given = hash(password);
        let known = user.iter().flat_map(|user| &user.passwords);
        let matches = known.fold(Choice::from(0), |any, own| any | own.ct_eq(&given));
        user.is_some_and(|user| user.enabled && (user.any_password || bool::from(matches)))
    }

    pub(crate) fn password_hashes(&self) -> impl ExactSizeIterator<Item = String> {
        self.passwords.iter().map(|hash| hash.iter().map(|byte| format!("{byte:02x}")).collect())
    }

    fn permissions(&self) -> impl Iterator<Item = &Permissions> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.root.allows_everything()
    }

    /// On a refusal, gives the reason of the permissions that came closest.
    pub(crate) fn check<'a>(
        &self,
        command: &Registered,
        args: &[Arg<'a>],
    ) -> Result<(), Denial<'a>> {
        let mut closest = Denial::Command;
        for permissions in self.permissions() {
            match permissions.check(command, args) {
                Ok(()) => return Ok(()),
                Err(Denial::Command) => {}
                Err(denial) => closest = denial,
            }
        }
        Err(closest)
    }

    pub(crate) fn may_read(&self, key: &[u8]) -> bool {
        self.permissions().any(|permissions| permissions.allows_reading(key))
    }

    pub(crate) fn may_hear(&self, name: &[u8], is_pattern: bool) -> bool {
        self.permissions().any(|permissions| permissions.allows_channel(name, is_pattern))
    }
}

/// A rule as an error may quote it.
fn shown(rule: &[u8]) -> String {
    let end = rule.iter().position(|byte| b"<>".contains(byte)).map_or(rule.len(), |at| at + 1);
    let cut = if end < rule.len() || end > 128 { "..." } else { "" };
    format!("{}{cut}", String::from_utf8_lossy(&rule[..end.min(128)]))
}

/// The name, then rules that recreate the user.
impl fmt::Display for User {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {}", self.name, if self.enabled { "on" } else { "off" })?;
        if self.any_password {
            write!(out, " nopass")?;
        }
        self.password_hashes().try_for_each(|hash| write!(out, " #{hash}"))?;
        write!(out, " {}", self.root)?;
        self.selectors.iter().try_for_each(|selector| write!(out, " ({selector})"))
    }
}
