//! Connections, and the channels on them. A channel is what Redis calls a client; RESP has one.

mod activity;
mod card;
mod channel;
mod connection;
mod input;
mod outbox;
mod splices;

pub(crate) use activity::{Activity, Blocked, Stage, Transaction, Watching};
pub(crate) use card::{Address, Card, Endpoints, Labels, Letters};
pub(crate) use channel::{Channel, ChannelId, Pin, ReplyMode};
pub(crate) use connection::{Connection, ConnectionId, LogWait, Parked, Phase};
pub(crate) use input::Input;
pub(crate) use outbox::Outbox;
pub(crate) use splices::Splices;
