//! A round: what one shard decoded in one go, cut into a part for each shard that has work in it.
//!
//! Its commands take effect at one point of the global order, in the order decoded. That alone makes
//! a command atomic when it is split into pieces for several shards. Only its part for the lane has
//! places of its own.

mod arguments;
mod lane;
mod part;
mod stamp;
mod tracked;

use std::ops::Range;
use std::sync::Arc;

pub(crate) use arguments::Arguments;
pub(crate) use lane::{Backlog, Lane};
pub(crate) use part::{Attachment, Loan, Op, Part, Results, Task, Verdict};
use pinion_protocol::{Framing, Reply};
use pinion_store::SharedString;
use pinion_store::memory::{flush_from_caches, prefetch_end};
use pinion_store::spec::Merge;
pub(crate) use stamp::Stamp;
use tracked::TrackedOps;

use crate::base::ShardSet;
use crate::base::buffers::Buffers;
use crate::base::host::Nanos;
use crate::client::{ChannelId, ConnectionId};

/// A part with fewer ops is not worth the wait for flushing it from the caches.
const FEW_OPS: usize = 4;

pub(crate) struct Round {
    pub(crate) sequence: u64,
    pub(crate) began: Nanos,
    pub(crate) stamp: Arc<Stamp>,
    /// By shard, and last the one for the lane. None while a part is away, and until it is first needed.
    pub(crate) parts: Box<[Option<Box<Part>>]>,
    /// The shards with ops in it, and those of them whose parts have not come back.
    pub(crate) involved: ShardSet,
    pub(crate) away: ShardSet,
    /// Whether it has a part for the lane, which is outside the round's stamp.
    pub(crate) uses_lane: bool,
    /// Parts that a full queue has kept back. The round stays open until there are none.
    pub(crate) unqueued: usize,
    /// Whether it has ops other than whole commands on one shard, such as pieces and loans.
    pub(crate) is_complex: bool,
    pub(crate) has_script: bool,
    /// Whether it has a script that may run for long, while other shards acknowledge logged writes.
    pub(crate) may_stall_log: bool,
    /// Whether anybody listens to its keyspace events, and after how many ops they were last published.
    pub(crate) notifies: bool,
    pub(crate) notified_up_to: u32,
    /// A round that has run and left events behind. It is answered once this one has published them.
    pub(crate) publishes_for: Option<Box<Round>>,
    pub(crate) op_count: u32,
    /// Whether parts have come back since its runs were last looked at.
    pub(crate) has_news: bool,
    /// The arguments of its ops while it is being built, followed by those of the current frame.
    pub(crate) args: Arguments,
    /// Where `args` are moved when the first part leaves, for all parts to share.
    sent_args: Arc<Arguments>,
    is_sent: bool,
    pub(crate) runs: Vec<Run>,
    pub(crate) answers: Vec<Answer>,
    pub(crate) pieces: Vec<OpRef>,
    /// Replies that were known as soon as the command was read.
    pub(crate) text: Vec<u8>,
    /// By shard: if its last op so far lends its store, the index of that loan in the borrower's part.
    last_loans: Box<[u32]>,
}

/// Consecutive commands of one channel.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) channel: ChannelId,
    pub(crate) connection: ConnectionId,
    /// Its answers last until the next run's first.
    pub(crate) first_answer: usize,
    /// The client has asked for no replies.
    pub(crate) muted: bool,
    pub(crate) answered: bool,
    /// Whether the channel's pushes after it are being held back.
    pub(crate) marked: bool,
    /// How many of its answers are not whole replies, such as the elements of a transaction's.
    pub(crate) inner_answers: usize,
}

impl Run {
    #[inline]
    pub(crate) fn new(
        channel: ChannelId,
        connection: ConnectionId,
        first_answer: usize,
        muted: bool,
    ) -> Self {
        Self {
            channel,
            connection,
            first_answer,
            muted,
            answered: false,
            marked: false,
            inner_answers: 0,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct OpRef {
    pub(crate) shard: u32,
    pub(crate) index: u32,
}

/// Where a reply will come from.
#[derive(Clone)]
pub(crate) enum Answer {
    Op(OpRef),
    Text(Range<usize>),
    Merged { pieces: Range<u32>, merge: Merge, framing: Framing },
}

/// Empties a recycled vector, and lets its memory go if one huge round has blown it up.
#[inline]
fn trim<T>(items: &mut Vec<T>) {
    items.clear();
    if items.capacity() * size_of::<T>() > 4 << 20 {
        *items = Vec::new();
    }
}

impl Round {
    pub(crate) fn new(shards: usize) -> Self {
        Self {
            sequence: 0,
            began: 0,
            stamp: Arc::default(),
            parts: (0..=shards).map(|_| None).collect(),
            involved: ShardSet::default(),
            away: ShardSet::default(),
            uses_lane: false,
            unqueued: 0,
            is_complex: false,
            has_script: false,
            may_stall_log: false,
            notifies: false,
            notified_up_to: 0,
            publishes_for: None,
            op_count: 0,
            has_news: false,
            args: Arguments::default(),
            is_sent: false,
            sent_args: Arc::default(),
            runs: Vec::new(),
            answers: Vec::new(),
            pieces: Vec::new(),
            text: Vec::new(),
            last_loans: vec![0; shards].into(),
        }
    }

    #[inline(always)]
    pub(crate) fn part(&mut self, shard: usize) -> &mut Part {
        self.parts[shard].get_or_insert_with(|| Box::new(Part::new(self.stamp.clone())))
    }

    /// Adds an op whose arguments are `args` of [`Round::args`]. The caller leaves them there.
    #[inline(always)]
    pub(crate) fn push(&mut self, shard: usize, op: Op, args: Range<usize>) -> OpRef {
        self.involved.insert(shard);
        self.push_to_part(shard, op, args)
    }

    #[inline(always)]
    fn push_to_part(&mut self, shard: usize, mut op: Op, args: Range<usize>) -> OpRef {
        let part = self.parts[shard].get_or_insert_with(|| Box::new(Part::new(self.stamp.clone())));
        self.op_count += 1;
        op.order = self.op_count;
        (op.first_arg, op.arg_count) = (args.start as u32, args.len() as u32);
        // After a flush from the caches, these lines come from memory.
        prefetch_end(&part.ops);
        self.args.prefetch_end();
        part.ops.push(op);
        OpRef { shard: shard as u32, index: part.ops.len() as u32 - 1 }
    }

    /// Adds an op for `runner` that needs the stores of the shards in `needed`.
    pub(crate) fn push_borrowing(
        &mut self,
        runner: usize,
        needed: ShardSet,
        op: Op,
        args: Range<usize>,
        attachment: Attachment,
    ) -> OpRef {
        let lenders = needed.without(runner);
        let loan = self.part(runner).loans.len() as u32;
        let lend = Op { task: Task::Lend(runner as u32), hashed: Op::UNHASHED, ..op };
        for lender in lenders.iter() {
            if self.part(lender).ops.last().is_some_and(|last| last.task == lend.task) {
                let previous = self.last_loans[lender] as usize;
                self.part(runner).loans[previous].renewed.insert(lender);
            } else {
                self.push(lender, lend, 0..0);
            }
            self.last_loans[lender] = loan;
        }
        self.part(runner).loans.push(Loan { attachment, lenders, renewed: ShardSet::default() });
        self.is_complex = true;
        self.push(runner, Op { task: Task::Borrow(loan), ..op }, args)
    }

    /// The shards' parts that are not away.
    pub(crate) fn parts_here(&self) -> impl Iterator<Item = &Part> {
        self.involved.iter().flat_map(|shard| self.parts[shard].as_deref())
    }

    /// The index of the lane's part.
    #[inline]
    pub(crate) fn lane(&self) -> usize {
        self.parts.len() - 1
    }

    /// Adds an op that will run with every store at hand. Its channel has no other ops in the round.
    pub(crate) fn push_to_lane(&mut self, op: Op, args: Range<usize>, attachment: Attachment) {
        let (lane, none) = (self.lane(), ShardSet::default());
        let loans = &mut self.part(lane).loans;
        let task = Task::Borrow(loans.len() as u32);
        loans.push(Loan { attachment, lenders: none, renewed: none });
        let op = self.push_to_part(lane, Op { task, ..op }, args);
        self.answers.push(Answer::Op(op));
        (self.uses_lane, self.is_complex) = (true, true);
    }

    #[inline]
    pub(crate) fn is_in_lane(&self) -> bool {
        self.uses_lane && self.parts[self.lane()].is_none()
    }

    /// Takes a part out, with what its ops point to. No op may be added after this.
    pub(crate) fn take_part(&mut self, shard: usize) -> Box<Part> {
        if !self.is_sent {
            self.swap_args();
        }
        let mut part = self.parts[shard].take().expect("an involved shard has a part");
        (part.index, part.args) = (shard, Some(self.sent_args.clone()));
        part
    }

    fn swap_args(&mut self) {
        let sent = Arc::get_mut(&mut self.sent_args).expect("no part is out");
        std::mem::swap(sent, &mut self.args);
        self.is_sent = !self.is_sent;
    }

    /// Adds an answer that `write` gives at once.
    #[inline]
    pub(crate) fn answer_now(&mut self, framing: Framing, write: impl FnOnce(&mut Reply)) {
        let start = self.text.len();
        write(&mut Reply::new(&mut self.text, framing));
        self.answers.push(Answer::Text(start..self.text.len()));
    }

    #[inline]
    pub(crate) fn answers_of(&self, run: usize) -> &[Answer] {
        let end = self.runs.get(run + 1).map_or(self.answers.len(), |next| next.first_answer);
        &self.answers[self.runs[run].first_answer..end]
    }

    /// Makes the last run wait for an op that has no reply.
    pub(crate) fn wait_for(&mut self, op: OpRef) {
        self.answers.push(Answer::Op(op));
        self.count_inner_answers(1);
    }

    pub(crate) fn count_inner_answers(&mut self, count: usize) {
        self.current_run().inner_answers += count;
    }

    pub(crate) fn current_run(&mut self) -> &mut Run {
        self.runs.last_mut().expect("a command has joined a run")
    }

    /// The number of requests in a run.
    #[inline]
    pub(crate) fn commands_of(&self, run: usize) -> usize {
        self.answers_of(run).len() - self.runs[run].inner_answers
    }

    pub(crate) fn pieces_in(&self, range: &Range<u32>) -> &[OpRef] {
        &self.pieces[range.start as usize..range.end as usize]
    }

    /// The part of an op, which must be back.
    #[inline]
    pub(crate) fn part_of(&self, op: &OpRef) -> &Part {
        self.parts[op.shard as usize].as_ref().expect("the part is back")
    }

    /// An op whose part is back.
    pub(crate) fn op(&self, op: &OpRef) -> &Op {
        &self.part_of(op).ops[op.index as usize]
    }

    /// The ops that a run's replies come from.
    pub(crate) fn ops_of(&self, run: usize) -> impl Iterator<Item = &OpRef> {
        self.answers_of(run).iter().flat_map(|answer| match answer {
            Answer::Op(op) => std::slice::from_ref(op),
            Answer::Text(_) => &[],
            Answer::Merged { pieces, .. } => self.pieces_in(pieces),
        })
    }

    /// The value of an op whose part is back with [`Verdict::Spliced`].
    pub(crate) fn value(&self, op: &OpRef, index: usize) -> SharedString {
        self.part_of(op).results.values[index].clone()
    }

    /// The verdict and reply of an op whose part is back.
    #[inline]
    pub(crate) fn outcome(&self, op: &OpRef) -> (Verdict, &[u8]) {
        self.part_of(op).results.get(op.index)
    }

    /// Whether its ops can write straight to their connections, being in one part and in reply order.
    pub(crate) fn is_direct(&self, shard: usize) -> bool {
        !self.is_complex && self.involved.without(shard).is_empty()
    }

    /// Drops from all caches what `distant` shards have touched, since it is about to be overwritten.
    pub(crate) fn flush_what_travelled(&self, distant: ShardSet) {
        let mut any = false;
        for part in
            self.parts_here().filter(|it| it.ops.len() >= FEW_OPS && distant.contains(it.ran_on))
        {
            flush_from_caches(&part.ops);
            flush_from_caches(&part.results.outcomes);
            flush_from_caches(&part.results.replies);
            any = true;
        }
        if any {
            self.sent_args.flush_from_caches();
        }
    }

    /// Readies it for reuse.
    pub(crate) fn clear(&mut self, buffers: &mut Buffers) {
        assert!(self.away.is_empty() && !self.is_in_lane(), "a part of the round is still away");
        for shard in std::mem::take(&mut self.involved).iter() {
            self.part(shard).clear();
        }
        if std::mem::take(&mut self.uses_lane) {
            self.part(self.lane()).clear();
        }
        if self.is_sent {
            self.swap_args();
        }
        self.args.clear(buffers);
        trim(&mut self.runs);
        trim(&mut self.answers);
        trim(&mut self.pieces);
        trim(&mut self.text);
        (self.is_complex, self.has_news, self.has_script) = (false, false, false);
        (self.op_count, self.notified_up_to, self.may_stall_log) = (0, 0, false);
        self.stamp.reopen();
    }
}
