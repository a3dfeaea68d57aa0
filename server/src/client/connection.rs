//! One socket's bytes in and out, without the socket.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::channel::OUTBOX_PAUSE;
use super::{ChannelId, Endpoints, Input};
use crate::base::Splices;
use crate::base::buffers::Buffers;
use crate::base::host::Nanos;

pub(crate) type ConnectionId = usize;

/// With this much unsent, a connection's further commands wait. Its input is still read, because
/// the client may not start reading until it has written everything.
const OUTPUT_PAUSE: usize = 16 << 20;
/// The same for what all its channels have queued. Each of them pauses much sooner.
const QUEUED_OUTPUT_PAUSE: usize = 256 << 20;
/// With this much undecoded, reading pauses if decoding alone will bring it down.
const INPUT_PAUSE: usize = 1 << 20;
/// The output pause acts only between rounds, so a connection earns its share of a round.
const FIRST_BUDGET: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Open,
    /// The client has stopped writing. What it wrote is still answered.
    HalfClosed,
    /// Further input is ignored. The connection closes when its replies are out.
    Closing,
    /// The socket is to be closed at once, and replies are dropped.
    Dead,
    /// The socket is gone. The slot lasts until no round refers to it.
    Forgotten,
}

/// Who is at the other end of a connection, which decides what limits apply to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    /// None of its channels has ever been logged in.
    Stranger,
    Trusted,
    /// The data files, at start-up. It has no socket, and no limit or rule for clients applies.
    Replay,
}

/// The times up to which the log must have come for some output: for its replies to writes, and for
/// the writes that its other replies may show. 0 asks for nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct LogWait {
    pub(crate) written: Nanos,
    pub(crate) read: Nanos,
    /// The scripts that may loop and were begun by this time must have run.
    pub(crate) loops: Nanos,
}

/// Later output does not add to its wait, so a steady stream of messages cannot keep it back for ever.
pub(crate) struct Parked {
    pub(crate) wait: LogWait,
    pub(crate) output: Vec<u8>,
    pub(crate) splices: Splices,
}

pub(crate) struct Connection {
    pub(crate) endpoints: Arc<Endpoints>,
    pub(crate) phase: Phase,
    pub(crate) standing: Standing,
    /// The client has gone, so its replies are dropped. What it has sent still runs.
    pub(crate) is_deaf: bool,
    pub(crate) input: Input,
    /// The bytes in its channels' backlogs.
    pub(crate) backlog_bytes: usize,
    output: Vec<u8>,
    pub(crate) splices: Splices,
    /// How many frames it may put in a round. Using them all doubles it; huge replies cut it.
    pub(crate) budget: usize,
    /// The length of the buffer that the socket is sending.
    pub(crate) sending: usize,
    /// A round's sequence number, and the bytes of replies written while it was being decoded.
    early_replies: (u64, usize),
    /// The channels with frames in their outboxes, next to be sent first, and the bytes of those.
    pub(crate) queued_channels: VecDeque<ChannelId>,
    pub(crate) queued_output: usize,
    /// A busy channel whose backlog is full. No frame is decoded until that has gone down.
    pub(crate) overfull: Option<ChannelId>,
    /// What the log must hold before the output so far may be sent.
    pub(crate) log_wait: Option<LogWait>,
    /// Output that waits for the log in place of being sent. It counts as `sending`.
    pub(crate) parked: Option<Parked>,
    /// The last thing to send, after all replies.
    pub(crate) farewell: Vec<u8>,
    /// By mux ID.
    pub(crate) channels: HashMap<u16, ChannelId, rapidhash::fast::RandomState>,
    /// The channel of the latest frame; for RESP, the only one.
    pub(crate) current: Option<(u16, ChannelId)>,
    pub(crate) open_channels: usize,
    pub(crate) open_runs: usize,
    pub(crate) blocked_channels: usize,
    pub(crate) subscriptions: usize,
    pub(crate) last_active: Nanos,
    pub(crate) over_soft_limit_since: Option<Nanos>,
    /// Whether it is in the shard's list of sources with something to decode.
    pub(crate) listed: bool,
    /// Whether it is in the list that the socket layer has to look at.
    pub(crate) flagged: bool,
}

impl Connection {
    pub(crate) fn new(endpoints: Arc<Endpoints>, now: Nanos) -> Self {
        Self {
            endpoints,
            phase: Phase::Open,
            standing: Standing::Stranger,
            is_deaf: false,
            input: Input::default(),
            backlog_bytes: 0,
            output: Vec::new(),
            splices: Splices::default(),
            budget: FIRST_BUDGET,
            sending: 0,
            early_replies: (0, 0),
            queued_channels: VecDeque::new(),
            queued_output: 0,
            overfull: None,
            log_wait: None,
            parked: None,
            farewell: Vec::new(),
            channels: HashMap::default(),
            current: None,
            open_channels: 0,
            open_runs: 0,
            blocked_channels: 0,
            subscriptions: 0,
            last_active: now,
            over_soft_limit_since: None,
            listed: false,
            flagged: false,
        }
    }

    /// A channel has logged in, or need not.
    pub(crate) fn trust(&mut self) {
        self.standing = self.standing.max(Standing::Trusted);
    }

    #[inline]
    pub(crate) fn is_replay(&self) -> bool {
        self.standing == Standing::Replay
    }

    /// The buffer that replies are appended to.
    #[inline]
    pub(crate) fn output(&mut self, buffers: &mut Buffers) -> &mut Vec<u8> {
        if self.output.capacity() == 0 {
            self.output = buffers.output();
        }
        &mut self.output
    }

    #[inline]
    pub(crate) fn output_and_splices(
        &mut self,
        buffers: &mut Buffers,
    ) -> (&mut Vec<u8>, &mut Splices) {
        self.output(buffers);
        (&mut self.output, &mut self.splices)
    }

    /// The bytes of its replies that wait in the round that is being decoded.
    pub(crate) fn early_replies(&mut self, round: u64) -> &mut usize {
        if self.early_replies.0 != round {
            self.early_replies = (round, 0);
        }
        &mut self.early_replies.1
    }

    /// The output from `start` on answers `commands` commands.
    #[inline]
    pub(crate) fn fit_budget(&mut self, commands: usize, start: usize) {
        let bytes = self.output.len().saturating_sub(start) + self.splices.len();
        if bytes > OUTPUT_PAUSE {
            self.budget = (commands * OUTPUT_PAUSE / bytes).clamp(1, self.budget);
        }
    }

    pub(crate) fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    #[inline]
    pub(crate) fn unsent(&self) -> usize {
        self.output.len() + self.splices.len() + self.sending + self.queued_output
    }

    pub(crate) fn undecoded(&self) -> usize {
        self.input.len() + self.backlog_bytes
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.output.len() + self.splices.len() + self.sending >= OUTPUT_PAUSE
            || self.queued_output >= QUEUED_OUTPUT_PAUSE
    }

    /// The input that only the client can bring down, by finishing a frame or reading its replies.
    /// The rest is bounded by pausing, and is no fault of the client's.
    #[inline]
    pub(crate) fn stuck_input(&self) -> usize {
        match self.phase {
            Phase::Dead | Phase::Forgotten => 0,
            _ if self.is_stuck() => self.undecoded(),
            _ => {
                let backlog = if self.blocked_channels > 0 { self.backlog_bytes } else { 0 };
                backlog + if self.input.is_starved() { self.input.len() } else { 0 }
            }
        }
    }

    pub(crate) fn wants_input(&self) -> bool {
        self.input.len() < INPUT_PAUSE || self.input.is_starved() || self.is_stuck()
    }

    /// Whether decoding may be waiting for a client: for this one to read, or another to push.
    fn is_stuck(&self) -> bool {
        self.is_congested() && self.parked.is_none()
            || self.queued_output >= OUTBOX_PAUSE
            || self.blocked_channels > 0 && self.channels.is_empty()
    }

    /// Whether every command that will ever be read from it has been answered.
    pub(crate) fn is_served(&self) -> bool {
        let read_all = self.phase >= Phase::Closing
            || self.phase == Phase::HalfClosed && self.input.is_starved();
        read_all && self.open_runs == 0 && self.backlog_bytes + self.queued_output == 0
    }
}
