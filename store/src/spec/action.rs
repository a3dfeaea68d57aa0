//! How a command on data runs: as one handler, or as pieces that different shards can run.

use pinion_protocol::{Arg, Reply};

use super::{Args, Command, Error, Result};
use crate::base::hash::KeyHash;
use crate::keyspace::Keyspace;
use crate::keyspace::lookahead::{Trail, look_ahead};
use crate::types::value::Kind;

/// A command on data: its declaration, and how it runs.
pub type DataCommand = Command<Action>;

/// Runs a whole command. On an error, whatever the handler has written is dropped.
pub type Handler = fn(&mut Keyspace, Args, &mut Reply) -> Result;

/// Runs a command for one key or one shard. It writes its share of the reply's elements, and
/// returns a number, its *tally*, for the [`Merge`].
pub type Piece = fn(&mut Keyspace, Args, &mut Reply) -> Result<i64>;

/// Tries a blocking command. If it cannot be served, it writes the reply that it gives where
/// blocking is not allowed, takes nothing, and returns how long it would wait.
pub type Attempt = fn(&mut Keyspace, Args, &mut Reply) -> Result<Option<Patience>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    Forever,
    Millis(u64),
}

#[derive(Clone, Copy)]
pub enum Action {
    /// Runs on one shard, which borrows the other shards that own a declared key.
    Whole(Handler),
    /// Like [`Action::Whole`], for a command whose arguments decide which shards it needs beyond
    /// those of its declared keys.
    Reaching(Handler, fn(args: &[Arg], shards: usize) -> Reach),
    /// Like [`Action::Whole`]. While it waits, it is tried again whenever a key of its first key
    /// spec changes and holds a value of this kind. A stream's consumer is tried after any change.
    Blocking(Attempt, Kind),
    /// The arguments are groups of `width`, each starting with a key. A piece gets one group alone.
    PerKey { width: usize, piece: Piece, merge: Merge },
    /// A piece for each shard with subscribers to the channel in argument 1, merged as a sum.
    Broadcast(Piece),
    /// Each shard's piece gets all the arguments. If one piece fails, all do.
    PerShard { piece: Piece, merge: Merge },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    DeclaredKeys,
    Shard(usize),
    AllShards,
}

/// How pieces become one reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    Ok,
    /// The sum of the tallies.
    Sum,
    /// An array of all the elements. A tally counts its piece's elements.
    Array,
    /// The element of one piece, drawn with the tallies as weights, or null if all are 0.
    Pick,
}

impl Merge {
    /// Replies from the tallies and encoded elements of pieces that have run.
    pub fn reply<'a>(
        self,
        pieces: impl Iterator<Item = (i64, &'a [u8])> + Clone,
        reply: &mut Reply,
    ) {
        let total: i64 = pieces.clone().map(|(tally, _)| tally).sum();
        match self {
            Self::Ok => reply.ok(),
            Self::Sum => reply.integer(total),
            Self::Array => {
                reply.array(total as usize);
                pieces.for_each(|(_, elements)| reply.raw(elements));
            }
            Self::Pick if total == 0 => reply.null(),
            Self::Pick => {
                let mut ticket = fastrand::i64(0..total);
                let mut winner = pieces.skip_while(|(tally, _)| {
                    ticket -= tally;
                    ticket >= 0
                });
                reply.raw(winner.next().map_or(&[], |(_, element)| element));
            }
        }
    }

    /// Whether pieces write elements of an aggregate, and not the reply itself.
    pub fn nests(self) -> bool {
        self == Self::Array
    }

    /// Runs `count` pieces one after the other.
    #[inline]
    fn run(
        self,
        count: usize,
        reply: &mut Reply,
        mut piece: impl FnMut(usize, &mut Reply) -> Result<i64>,
    ) -> Result {
        let mut total = 0;
        let array = self.nests().then(|| reply.defer());
        let mut picked = Vec::new();
        for index in 0..count {
            if self == Self::Pick {
                let mut element = Vec::new();
                let tally = piece(index, &mut Reply::new(&mut element, reply.framing()))?;
                picked.push((tally, element));
            } else {
                total += piece(index, reply)?;
            }
        }
        match array {
            Some(array) => reply.finish_array(array, total as usize),
            None if self == Self::Pick => {
                self.reply(picked.iter().map(|(tally, element)| (*tally, &element[..])), reply);
            }
            None => self.reply([(total, &[][..])].into_iter(), reply),
        }
        Ok(())
    }
}

impl Command<Action> {
    /// Runs the whole command, whose shards must all be at hand, without blocking.
    #[inline(always)]
    pub fn run(&self, keys: &mut Keyspace, args: Args, reply: &mut Reply) -> Result {
        match self.action {
            Action::Whole(handler) | Action::Reaching(handler, _) => handler(keys, args, reply),
            Action::Blocking(attempt, _) => attempt(keys, args, reply).map(drop),
            Action::PerKey { width, piece, merge } => {
                if !(args.len() - 1).is_multiple_of(width) {
                    return Err(Error::wrong_arity(self.spec.name));
                }
                run_per_key(width, piece, merge, keys, args, reply)
            }
            Action::PerShard { piece, merge } => run_per_shard(piece, merge, keys, args, reply),
            Action::Broadcast(piece) => {
                keys.publish_notifications();
                run_per_shard(piece, Merge::Sum, keys, args, reply)
            }
        }
    }
}

#[inline(never)]
fn run_per_key(
    width: usize,
    piece: Piece,
    merge: Merge,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    const BATCH: usize = 16;
    let (count, database) = ((args.len() - 1) / width, keys.database);
    let mut hashes = [KeyHash::default(); BATCH];
    merge.run(count, reply, |index, reply| {
        if index % BATCH == 0 {
            let batch = &mut hashes[..BATCH.min(count - index)];
            for (ahead, hash) in batch.iter_mut().enumerate() {
                *hash = args.key(1 + (index + ahead) * width).hash;
            }
            let lookups = batch.iter().map(|&hash| (keys.owner(hash), database, hash));
            look_ahead(lookups, &mut [Trail::default(); BATCH]);
        }
        let group = &args.rest(1 + index * width)[..width];
        piece(keys, Args::hashed(group, 0, hashes[index % BATCH]), reply)
    })
}

#[inline(never)]
fn run_per_shard(
    piece: Piece,
    merge: Merge,
    keys: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let home = keys.shard;
    let result = merge.run(keys.shard_count(), reply, |shard, reply| {
        keys.shard = shard;
        // Only a broadcast leaves shards out.
        if keys.store(shard).is_some() { piece(keys, args, reply) } else { Ok(0) }
    });
    keys.shard = home;
    result
}
