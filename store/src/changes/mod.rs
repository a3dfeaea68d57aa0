//! Who hears of a change to a key.
//!
//! Every change is reported to the shard's [`journal`] with an [`event`] that names it. The journal
//! passes it on to watches and blocked commands ([`observers`]), to subscribers of keyspace
//! notifications ([`pubsub`]), to clients that cache the key ([`tracking`]) and to the append-only
//! log ([`effects`]).

pub(crate) mod effects;
pub(crate) mod event;
pub(crate) mod journal;
pub(crate) mod observers;
pub mod pubsub;
pub mod tracking;
