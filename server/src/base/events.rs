//! What a shard's thread tells its host that it does, so that a model can put a price on it.

/// One end of the queues between shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mailbox {
    Front(usize),
    Partition(usize),
}

/// Work is reported when it is done, and an access to what threads share just before it is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// So many commands have been decoded into a round.
    Decoded { commands: usize },
    /// The thread puts a message in its queue to this mailbox.
    Send(Mailbox),
    /// The thread asks which queues to this mailbox hold messages.
    Poll(Mailbox),
    /// The thread has taken a message from the queue of shard `from`.
    Received { from: usize, at: Mailbox },
    /// The thread takes this partition, parks it, or finds that another has it: one atomic write.
    Swap(usize),
    /// The thread has taken this partition, and is about to use its state.
    Entered(usize),
    /// So many ops of a round from shard `origin` have run on this shard's store.
    Ran { shard: usize, origin: usize, ops: usize },
    /// The thread has put this shard's store at hand for an op that needs several.
    Borrowed(usize),
    /// A script has run, with all its commands.
    Script,
    /// The thread writes one word of the lane, which all threads share.
    Lane,
}
