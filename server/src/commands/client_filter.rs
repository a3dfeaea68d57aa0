//! The filters with which `CLIENT LIST` and `CLIENT KILL` choose clients.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::sync::Arc;

use pinion_protocol::Arg;
use pinion_store::spec::{Error, Result};

use super::Session;
use super::client::switch;
use crate::base::host::{Nanos, SECOND};
use crate::base::lock;
use crate::base::text::escape_controls;
use crate::client::{Address, ClientInfo, Labels, Letters};
use crate::config::Config;

/// Valkey's flags. A filter may name one that no client here ever has.
const FLAGS: &str = "bcdeirtuxABEIMNOPRSTU";
const CAPABILITIES: &str = "r";
const LONGEST_KEYWORD: usize = "not-lib-name".len();

enum Condition<'a> {
    Id(BTreeSet<u64>),
    /// Whether the type is `normal`, which every client has.
    Type(Arg<'a>),
    User(&'a [u8]),
    Peer(&'a [u8]),
    Local(&'a [u8]),
    Ip(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Database(u64),
    Flags(Letters),
    Capabilities(Letters),
    LeastAge(u64),
    LeastIdle(u64),
}

pub(super) struct Filter<'a> {
    /// Each with whether it is to hold or to fail. There is at most one of a kind for either.
    conditions: Vec<(Condition<'a>, bool)>,
    skips_caller: bool,
}

impl<'a> Filter<'a> {
    pub(super) fn address(peer: &'a [u8]) -> Self {
        Self { conditions: vec![(Condition::Peer(peer), true)], skips_caller: false }
    }

    /// `skips_caller` applies unless `SKIPME` says otherwise.
    pub(super) fn parse(mut args: &[Arg<'a>], config: &Config, skips_caller: bool) -> Result<Self> {
        let mut filter = Self { conditions: Vec::new(), skips_caller };
        while !args.is_empty() {
            let [keyword, value, ..] = *args else { return Err(Error::SYNTAX) };
            let keyword = str::from_utf8(keyword.bytes()).ok();
            let keyword = keyword.filter(|word| word.len() <= LONGEST_KEYWORD);
            let keyword = keyword.ok_or(Error::SYNTAX)?.to_ascii_uppercase();
            let mut values = 1;
            match keyword.as_str() {
                "SKIPME" => filter.skips_caller = switch(value, "yes", "no")?,
                "MAXAGE" => filter.add(Condition::LeastAge(seconds(value, "maxage")?), true),
                "IDLE" => filter.add(Condition::LeastIdle(seconds(value, "idle")?), true),
                "ID" | "NOT-ID" => {
                    let ids = || args[1..].iter().map_while(|id| id.to_i64());
                    values = ids().count();
                    let ids = ids().map(|id| positive(id, "client-id")).collect::<Result<_>>()?;
                    filter.add(Condition::Id(ids), keyword == "ID");
                }
                _ => {
                    let condition = Condition::parse(&keyword, value, config)?;
                    filter.add(condition, !keyword.starts_with("NOT-"));
                }
            }
            args = &args[1 + values..];
        }
        Ok(filter)
    }

    /// IDs add up. Any other condition replaces an earlier one of its kind.
    fn add(&mut self, condition: Condition<'a>, wanted: bool) {
        let kind = (discriminant(&condition), wanted);
        let earlier = self.conditions.iter_mut().find(|old| (discriminant(&old.0), old.1) == kind);
        match (earlier, condition) {
            (Some((Condition::Id(ids), _)), Condition::Id(more)) => ids.extend(more),
            (Some((earlier, _)), condition) => *earlier = condition,
            (None, condition) => self.conditions.push((condition, wanted)),
        }
    }

    /// The clients that pass, oldest first.
    pub(super) fn select(&self, session: &Session) -> Vec<Arc<ClientInfo>> {
        let (mut clients, now) = (self.candidates(session), session.host.now());
        clients.retain(|info| {
            !(self.skips_caller && info.id == session.info.id)
                && self.conditions.iter().all(|(test, wanted)| test.holds(info, now) == *wanted)
        });
        clients
    }

    /// Those named by ID, or else all. Oldest first.
    fn candidates(&self, session: &Session) -> Vec<Arc<ClientInfo>> {
        let named = self.conditions.iter().find_map(|condition| match condition {
            (Condition::Id(ids), true) => Some(ids),
            _ => None,
        });
        match named {
            Some(ids) => ids.iter().filter_map(|&id| session.shared.client(id)).collect(),
            None => session.shared.clients(),
        }
    }
}

impl<'a> Condition<'a> {
    /// One that has a single value and can be inverted.
    fn parse(keyword: &str, value: Arg<'a>, config: &Config) -> Result<Self> {
        let (text, inverted) = (value.bytes(), keyword.strip_prefix("NOT-"));
        let is_any = |words: &[&str]| words.iter().any(|word| value.is(word));
        let letters = |known: &str, what: &str| {
            if text.iter().all(|letter| known.as_bytes().contains(letter)) {
                return Ok(Letters::of(text.iter().copied()));
            }
            let filter = if inverted.is_some() { keyword } else { "provided" };
            let before = format!("ERR Unknown {what} found in the {filter} filter: ");
            Err(Error::quoting(&before, text, ""))
        };
        Ok(match inverted.unwrap_or(keyword) {
            "TYPE" if is_any(&["normal", "master", "primary", "slave", "replica", "pubsub"]) => {
                Self::Type(value)
            }
            "TYPE" => return Err(Error::quoting("ERR Unknown client type '", text, "'")),
            "USER" if config.users.get(text).is_some() => Self::User(text),
            "USER" => return Err(Error::quoting("ERR No such user '", text, "'")),
            "ADDR" => Self::Peer(text),
            "LADDR" => Self::Local(text),
            "IP" => Self::Ip(text),
            "NAME" => Self::Name(text),
            "LIB-NAME" => Self::LibraryName(text),
            "LIB-VER" => Self::LibraryVersion(text),
            "FLAGS" => Self::Flags(letters(FLAGS, "flags")?),
            "CAPA" => Self::Capabilities(letters(CAPABILITIES, "capa")?),
            "DB" => match integer::<i32>(value, keyword)?.try_into() {
                Ok(index) if index < config.databases as u64 => Self::Database(index),
                _ => {
                    let last = config.databases - 1;
                    Err(format!("ERR {keyword} number should be between 0 and {last}"))?
                }
            },
            _ => return Err(Error::SYNTAX),
        })
    }

    fn holds(&self, info: &ClientInfo, now: Nanos) -> bool {
        let (socket, labels) = (&info.endpoints, lock(&info.labels));
        let is_label = |label: &str, text: &[u8]| !label.is_empty() && label.as_bytes() == text;
        match *self {
            Self::Id(ref ids) => ids.contains(&info.id),
            Self::Type(name) => {
                name.is(if labels.subscriptions == [0; 3] { "normal" } else { "pubsub" })
            }
            Self::User(name) => labels.user_name().as_bytes() == name,
            Self::Peer(text) => show_address(&socket.peer).as_bytes() == text,
            Self::Local(text) => show_address(&socket.local).as_bytes() == text,
            Self::Ip(text) => {
                matches!(socket.peer, Address::Tcp(peer) if peer.ip().to_string().as_bytes() == text)
            }
            Self::Name(text) => is_label(&labels.name, text),
            Self::LibraryName(text) => is_label(&labels.library_name, text),
            Self::LibraryVersion(text) => is_label(&labels.library_version, text),
            Self::Database(index) => info.database.get() == index,
            Self::Flags(letters) => flags_of(info, &labels).includes(letters),
            Self::Capabilities(letters) => labels.capabilities.includes(letters),
            Self::LeastAge(seconds) => seconds_between(info.created, now) >= seconds,
            Self::LeastIdle(seconds) => seconds_between(info.last_active.get(), now) >= seconds,
        }
    }
}

fn integer<T: TryFrom<i64>>(value: Arg, what: &str) -> Result<T> {
    let number = value.to_i64().and_then(|number| number.try_into().ok());
    number.ok_or_else(|| format!("ERR {what} is not an integer or out of range").into())
}

fn positive(number: i64, what: &str) -> Result<u64> {
    let number = u64::try_from(number).ok().filter(|&number| number > 0);
    number.ok_or_else(|| format!("ERR {what} should be greater than 0").into())
}

fn seconds(value: Arg, what: &str) -> Result<u64> {
    positive(integer(value, what)?, what)
}

pub(super) fn seconds_between(then: Nanos, now: Nanos) -> u64 {
    now.saturating_sub(then) / SECOND
}

/// With those that follow from its state, and `N` if there is no other.
pub(super) fn flags_of(info: &ClientInfo, labels: &Labels) -> Letters {
    let mut flags = labels.flags;
    flags.set(b'P', labels.subscriptions != [0; 3]);
    flags.set(b'x', labels.queued.is_some());
    flags.set(b'b', labels.is_blocked());
    flags.set(b'U', matches!(info.endpoints.peer, Address::Unix(_)));
    flags.set(b'N', flags == Letters::default());
    flags
}

/// As one word, whatever a socket's path holds.
pub(super) fn show_address(address: &Address) -> String {
    escape_controls(&address.to_string()).replace(' ', "\\x20")
}
