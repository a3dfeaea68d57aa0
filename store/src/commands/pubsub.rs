//! Publishing, and asking about subscriptions. Subscribing changes the client, and is the server's.

use std::collections::BTreeSet;

use pinion_protocol::{Arg, Reply};

use crate::base::glob;
use crate::changes::pubsub::Feed;
use crate::keyspace::Keyspace;
use crate::spec::Action::{Broadcast, Reaching};
use crate::spec::{
    Access, Action, Args, Command, DataCommand, Error, Flags, Group, Handler, Reach, Result,
};

const FLAGS: Flags = Flags::PUBSUB.and(Flags::LOADING).and(Flags::STALE);

pub(super) const COMMANDS: &[DataCommand] = &[
    sending("publish", Broadcast(publish::<false>))
        .doc("channel message", "Sends a message to a channel's subscribers."),
    sending("spublish", Broadcast(publish::<true>))
        .key(1, Access::NOT_KEY)
        .doc("channel message", "Sends a message to a shard channel's subscribers."),
    asking("pubsub|channels", -2, channels::<false>)
        .doc("[pattern]", "Lists the channels that have subscribers."),
    asking("pubsub|shardchannels", -2, channels::<true>)
        .doc("[pattern]", "Lists the shard channels that have subscribers."),
    asking("pubsub|numsub", -2, numsub::<false>)
        .doc("[channel [channel ...]]", "Counts the subscribers of channels."),
    asking("pubsub|shardnumsub", -2, numsub::<true>)
        .doc("[channel [channel ...]]", "Counts the subscribers of shard channels."),
    asking("pubsub|numpat", 2, numpat).doc("", "Counts the patterns that have subscribers."),
];

const fn sending(name: &'static str, action: Action) -> DataCommand {
    Command::new(Group::PubSub, name, 3, FLAGS.and(Flags::FAST).and(Flags::MAY_REPLICATE), action)
}

const fn asking(name: &'static str, arity: i32, handler: Handler) -> DataCommand {
    const fn everywhere(_: &[Arg], _: usize) -> Reach {
        Reach::AllShards
    }
    Command::new(Group::PubSub, name, arity, FLAGS, Reaching(handler, everywhere))
}

const fn feed(sharded: bool) -> Feed {
    if sharded { Feed::ShardChannel } else { Feed::Channel }
}

fn publish<const SHARDED: bool>(keys: &mut Keyspace, args: Args, _: &mut Reply) -> Result<i64> {
    Ok(keys.own_store().pubsub.publish(feed(SHARDED), args.key(1), args.bytes(2)) as i64)
}

impl Keyspace<'_> {
    /// The names with subscribers on any shard, all of which must be at hand.
    pub fn subscribed_names(&mut self, feed: Feed) -> BTreeSet<&[u8]> {
        self.stores().flat_map(|store| store.pubsub.names(feed)).collect()
    }
}

fn channels<const SHARDED: bool>(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        let before = "ERR unknown subcommand or wrong number of arguments for '";
        return Err(Error::quoting(before, args.bytes(1), "'. Try PUBSUB HELP."));
    }
    let mut names = keys.subscribed_names(feed(SHARDED));
    names.retain(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern.bytes(), name)));
    reply.array(names.len());
    names.iter().for_each(|name| reply.bulk(name));
    Ok(())
}

fn numsub<const SHARDED: bool>(keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
    reply.array(2 * (args.len() - 2));
    for name in (2..args.len()).map(|index| args.key(index)) {
        let counts = keys.stores().map(|store| store.pubsub.subscriber_count(feed(SHARDED), name));
        reply.bulk(name.bytes);
        reply.integer(counts.sum::<usize>() as i64);
    }
    Ok(())
}

fn numpat(keys: &mut Keyspace, _: Args, reply: &mut Reply) -> Result {
    reply.integer(keys.subscribed_names(Feed::Pattern).len() as i64);
    Ok(())
}
