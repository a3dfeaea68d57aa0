//! One shard's share of a round. It travels to that shard's partition, and back with the replies.

use std::sync::Arc;

use pinion_protocol::{Arg, Framing};
use pinion_store::spec::{Args, Patience};
use pinion_store::{KeyHash, SharedString, Waiter, Watch};

use super::{Arguments, Backlog, Stamp, trim};
use crate::base::ShardSet;
use crate::base::host::{Nanos, unix_millis};
use crate::client::{ChannelId, StoreJob, Transaction, Watching};
use crate::commands::table::{Implementation, Registered};
use crate::scripts::ScriptCall;
use crate::shared::disk::{Cut, Place};

pub(crate) struct Part {
    pub(crate) origin: usize,
    /// Its index in its round: its shard, or one past the last for the lane.
    pub(crate) index: usize,
    /// The shard whose thread has run it last.
    pub(crate) ran_on: usize,
    /// The round's slot at its origin.
    pub(crate) round: usize,
    pub(crate) sequence: u64,
    pub(crate) stamp: Arc<Stamp>,
    /// The stamp's value, once the part is due.
    pub(crate) time: Nanos,
    /// In the lane: the place of its latest op, which the barrier that ran it has given.
    pub(crate) lane_place: Option<Place>,
    #[cfg(test)]
    pub(crate) lane_places: Vec<Place>,
    pub(crate) wall_offset: i64,
    /// Whether anybody listens to its keyspace events.
    pub(crate) notifies: bool,
    /// Whether its round has no last op that publishes them, and whether it has left any behind.
    pub(crate) defers_events: bool,
    pub(crate) has_left_events: bool,
    /// Whether the data files were being loaded when its round was built.
    pub(crate) is_loading: bool,
    /// It was decoded during a pause, and so has no writes.
    pub(crate) is_paused: bool,
    /// Whether its ops were answered with `BUSY`, without running.
    pub(crate) is_refused: bool,
    pub(crate) ops: Vec<Op>,
    /// The arguments of all its round's ops, from when it leaves the round.
    pub(super) args: Option<Arc<Arguments>>,
    pub(crate) loans: Vec<Loan>,
    pub(crate) results: Results,
}

/// What the ops of a part have answered so far.
#[derive(Default)]
pub(crate) struct Results {
    /// One for each op that has run.
    pub(crate) outcomes: Vec<Outcome>,
    pub(crate) replies: Vec<u8>,
    /// Long strings that belong in the replies, and were not copied there.
    pub(crate) values: Vec<SharedString>,
}

impl Results {
    /// Ends the next op, whose reply has been appended to `replies`.
    #[inline(always)]
    pub(crate) fn push(&mut self, verdict: Verdict) {
        self.outcomes.push(Outcome { end: self.replies.len(), verdict });
    }

    /// The verdict and reply of an op that has run.
    #[inline]
    pub(crate) fn get(&self, op: u32) -> (Verdict, &[u8]) {
        let Outcome { end, verdict } = self.outcomes[op as usize];
        let start = op.checked_sub(1).map_or(0, |previous| self.outcomes[previous as usize].end);
        (verdict, &self.replies[start..end])
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Op {
    pub(crate) command: &'static Registered,
    pub(crate) hash: KeyHash,
    pub(crate) first_arg: u32,
    pub(crate) arg_count: u32,
    /// The channel's slot at the origin.
    pub(crate) channel: u32,
    /// Its number among the ops of its round, from 1.
    pub(crate) order: u32,
    pub(crate) framing: Framing,
    pub(crate) task: Task,
    pub(crate) database: u16,
    /// The argument whose hash is `hash`, or [`Op::UNHASHED`].
    pub(crate) hashed: u8,
    /// Waiters are not served after it, but by a later [`Task::ServeWaiters`].
    pub(crate) in_transaction: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Task {
    /// Run the whole command on this shard's data.
    Whole,
    /// Run one piece of a split command, whose first piece has this place in the round.
    Piece(u32),
    ServeWaiters,
    /// Do what this entry in [`Part::loans`] says, once the stores that it names have arrived.
    Borrow(u32),
    /// Send the store to that shard, and run nothing more until it is back.
    Lend(u32),
}

/// What a borrowing op does, if not simply its command.
#[derive(Default)]
pub(crate) enum Attachment {
    #[default]
    None,
    /// Queue this waiter if the command finds nothing.
    Waiter(Arc<Waiter>),
    /// Watch the key.
    Watch(Arc<Watch>),
    /// Hold the channel's later pushes back until its reply is complete.
    Mark,
    /// Publish the keyspace events so far.
    Notify,
    /// Begin a snapshot, or end the loading.
    Cut(Cut),
    Job(StoreJob),
    Script(ScriptCall),
    /// Check the watch, and run a transaction that needs nothing more of its client.
    Exec(Box<(Transaction, Option<Watching>)>),
    /// Run what waits in the lane.
    Barrier(Box<Backlog>),
}

impl Attachment {
    /// Whether its op reads or changes a client, which only the op's origin can.
    pub(crate) fn needs_client(&self, op: &Op) -> bool {
        match self {
            Self::None => matches!(op.command.implementation, Implementation::Session(_)),
            Self::Mark => true,
            _ => false,
        }
    }
}

pub(crate) struct Loan {
    pub(crate) attachment: Attachment,
    pub(crate) lenders: ShardSet,
    /// The lenders whose next op would be to lend to this shard again, so that their stores stay.
    pub(crate) renewed: ShardSet,
}

#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    /// Where the op's reply ends in [`Results::replies`].
    pub(crate) end: usize,
    pub(crate) verdict: Verdict,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It has succeeded. A piece of a split command gives its count for the merged reply.
    Done(i64),
    /// The reply is a string whose bytes are this entry of [`Results::values`].
    Spliced(usize),
    /// The command waits, and has no reply yet.
    Blocked(Patience),
    /// The reply is an error.
    Failed,
    /// The reply would pass the client's output limit, and has been dropped.
    TooLarge,
}

impl Op {
    pub(crate) const UNHASHED: u8 = u8::MAX;

    /// An op for the whole command. [`super::Round::push`] fills in its arguments.
    #[inline(always)]
    pub(crate) fn whole(
        command: &'static Registered,
        channel: ChannelId,
        framing: Framing,
        database: u16,
    ) -> Self {
        Self {
            command,
            hash: KeyHash::default(),
            first_arg: 0,
            arg_count: 0,
            channel: channel as u32,
            framing,
            task: Task::Whole,
            database,
            hashed: Self::UNHASHED,
            in_transaction: false,
            order: 0,
        }
    }

    /// Whether it can take memory, and is a whole atomic step.
    #[inline(always)]
    pub(crate) fn grows_alone(&self) -> bool {
        self.command.grows
            && !self.in_transaction
            && matches!(self.task, Task::Whole | Task::Borrow(_))
    }

    #[inline(always)]
    pub(crate) fn args<'a>(&self, of_round: &'a [Arg<'a>]) -> Args<'a> {
        self.args_from(&of_round[self.first_arg as usize..][..self.arg_count as usize])
    }

    #[inline(always)]
    pub(crate) fn args_from<'a>(&self, all: &'a [Arg<'a>]) -> Args<'a> {
        let hashed = if self.hashed == Self::UNHASHED { usize::MAX } else { self.hashed.into() };
        Args::hashed(all, hashed, self.hash)
    }
}

impl Part {
    pub(super) fn new(stamp: Arc<Stamp>) -> Self {
        Self {
            origin: 0,
            index: 0,
            ran_on: 0,
            round: 0,
            sequence: 0,
            stamp,
            time: 0,
            lane_place: None,
            #[cfg(test)]
            lane_places: Vec::new(),
            wall_offset: 0,
            notifies: false,
            defers_events: false,
            has_left_events: false,
            is_loading: false,
            is_paused: false,
            is_refused: false,
            ops: Vec::new(),
            args: None,
            loans: Vec::new(),
            results: Results::default(),
        }
    }

    #[inline]
    pub(crate) fn args(&self) -> &Arguments {
        self.args.as_deref().expect("the part has left its round")
    }

    /// An op's arguments, and the buffer for its reply.
    pub(crate) fn args_and_replies(&mut self, op: &Op) -> (Args<'_>, &mut Vec<u8>) {
        let all = self.args.as_deref().expect("the part has left its round").all();
        (op.args(all), &mut self.results.replies)
    }

    /// The time by which its ops judge expiry. Loading runs at time 1, so that nothing expires.
    #[inline]
    pub(crate) fn unix_millis(&self) -> i64 {
        if self.is_loading { 1 } else { unix_millis(self.time, self.wall_offset) }
    }

    /// Where the op's effects go in the log.
    pub(crate) fn place_of(&self, op: &Op) -> Place {
        self.lane_place.unwrap_or((self.time, self.origin, self.sequence, op.order))
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.results.outcomes.len() == self.ops.len()
    }

    pub(super) fn clear(&mut self) {
        (self.is_refused, self.args, self.lane_place) = (false, None, None);
        (self.defers_events, self.has_left_events) = (false, false);
        #[cfg(test)]
        self.lane_places.clear();
        trim(&mut self.ops);
        trim(&mut self.loans);
        trim(&mut self.results.outcomes);
        trim(&mut self.results.replies);
        trim(&mut self.results.values);
    }
}
