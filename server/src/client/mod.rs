//! Connections, and the channels on them. A channel is what Redis calls a client; RESP has one.

mod activity;
mod channel;
mod connection;
mod info;
mod input;
mod outbox;
mod tracking;
mod wait;

pub(crate) use activity::{Activity, Blocked, Stage, Transaction, Watching};
pub(crate) use channel::{Channel, ChannelId, Pin, ReplyMode};
pub(crate) use connection::{Connection, ConnectionId, LogWait, Parked, Phase, Standing};
pub(crate) use info::{Address, ClientInfo, Endpoints, Labels, Letters};
pub(crate) use input::Input;
pub(crate) use outbox::Outbox;
pub(crate) use tracking::{Caching, Mode, Tracking};
pub(crate) use wait::{Goal, LOG_IS_OFF, StoreJob, Wait};
