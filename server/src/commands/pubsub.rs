//! Subscribing, which the engine carries out. Publishing is in `pinion-store`.

use pinion_store::pubsub::Feed::{Channel, Pattern, ShardChannel};
use pinion_store::spec::{Access, Command, Flags, Group, KeySpec};

use super::Handler::{self, Local, Subscribe, Unsubscribe};
use super::docs::{HELP_SUMMARY, help};
use super::{ANY_TIME, NOT_IN_SCRIPTS, SessionCommand};

const SHARD_CHANNELS: KeySpec = KeySpec::range(1, -1, 1, Access::NOT_KEY);

pub(super) const COMMANDS: &[SessionCommand] = &[
    declare("subscribe", -2, Subscribe(Channel))
        .doc("channel [channel ...]", "Listens to channels."),
    declare("psubscribe", -2, Subscribe(Pattern))
        .doc("pattern [pattern ...]", "Listens to the channels that fit patterns."),
    declare("ssubscribe", -2, Subscribe(ShardChannel))
        .keys(SHARD_CHANNELS)
        .doc("channel [channel ...]", "Listens to shard channels."),
    declare("unsubscribe", -1, Unsubscribe(Channel))
        .doc("[channel [channel ...]]", "Stops listening to some channels, or to all."),
    declare("punsubscribe", -1, Unsubscribe(Pattern))
        .doc("[pattern [pattern ...]]", "Stops listening to some patterns, or to all."),
    declare("sunsubscribe", -1, Unsubscribe(ShardChannel))
        .keys(SHARD_CHANNELS)
        .doc("[channel [channel ...]]", "Stops listening to some shard channels, or to all."),
    Command::new(Group::PubSub, "pubsub", -2, Flags::NONE, Local(help))
        .doc("", "Inspects subscriptions."),
    Command::new(Group::PubSub, "pubsub|help", 2, ANY_TIME, Local(help)).doc("", HELP_SUMMARY),
];

const fn declare(name: &'static str, arity: i32, handler: Handler) -> SessionCommand {
    Command::new(
        Group::PubSub,
        name,
        arity,
        NOT_IN_SCRIPTS.and(Flags::PUBSUB).and(Flags::WHILE_SUBSCRIBED),
        handler,
    )
}
