//! One client's state, which lives on the shard that has its connection.

use std::sync::Arc;

use pinion_protocol::{Framing, Protocol};

use super::{
    Activity, Blocked, ClientInfo, ConnectionId, Input, Outbox, Stage, Tracking, Transaction,
};
use crate::acl::User;
use crate::base::host::Nanos;

pub(crate) type ChannelId = usize;

/// With this much waiting for its turn to be sent, a channel's further commands wait.
pub(super) const OUTBOX_PAUSE: usize = 4 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ReplyMode {
    #[default]
    On,
    Off,
    SkipNext,
    /// While the command whose reply is skipped is routed.
    Skipping,
}

/// A command that reads its client's state as it runs, such as `EXEC`, pins that state from when it
/// joins a round until it has run. So a client that goes away meanwhile changes nothing about it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pin {
    Free,
    Pinned,
    /// The channel closes once the command has run.
    Closing,
}

pub(crate) struct Channel {
    pub(crate) connection: ConnectionId,
    /// None while the channel is closed. Its slot lasts until its replies are out.
    pub(crate) info: Option<Arc<ClientInfo>>,
    pub(crate) user: Arc<User>,
    pub(crate) logged_in: bool,
    /// Whether its commands need checking against its user's rules.
    pub(crate) restricted: bool,
    pub(crate) framing: Framing,
    pub(crate) database: u16,
    pub(crate) reply_mode: ReplyMode,
    /// An index into the command table, plus one.
    pub(crate) last_command: u16,
    /// The sequence number of the last round with commands of this channel.
    pub(crate) round: u64,
    /// Its runs in that round that are not yet answered, plus one while it waits for something else.
    /// A channel is in one round at a time, which is what keeps its commands in order.
    pub(crate) open_runs: u32,
    /// Those of them that are runs.
    pub(crate) unanswered_runs: u32,
    /// Its last command may change how later ones are read, so they wait for its answer.
    pub(crate) held: bool,
    /// Not 0 while it has ops in the lane: one more than the data commands that may still follow them.
    pub(crate) lane_credit: u8,
    /// Whether `CLIENT PAUSE` holds its next command.
    pub(crate) paused: bool,
    /// Whether it is in `WAIT` or `WAITAOF`.
    pub(crate) awaits_copies: bool,
    pub(crate) pin: Pin,
    /// Set while a late round is being answered, once one of its runs has proved incomplete.
    pub(crate) passed_over: bool,
    /// Whether it is in the shard's list of sources with something to decode.
    pub(crate) listed: bool,
    pub(crate) activity: Option<Box<Activity>>,
    /// Closed by the server, and not yet by the client.
    pub(crate) ended: bool,
    pub(crate) outbox: Option<Box<Outbox>>,
    /// RESPB frames that came while the channel was busy.
    pub(crate) backlog: Option<Box<Input>>,
}

impl Channel {
    pub(crate) fn closed(connection: ConnectionId, framing: Framing, user: Arc<User>) -> Self {
        Self {
            connection,
            info: None,
            user,
            logged_in: false,
            restricted: true,
            framing,
            database: 0,
            reply_mode: ReplyMode::On,
            last_command: 0,
            round: 0,
            open_runs: 0,
            unanswered_runs: 0,
            held: false,
            lane_credit: 0,
            paused: false,
            awaits_copies: false,
            pin: Pin::Free,
            passed_over: false,
            listed: false,
            activity: None,
            ended: false,
            outbox: None,
            backlog: None,
        }
    }

    /// Whether the round with this sequence number may take the channel's next command.
    #[inline]
    pub(crate) fn can_join(&self, round: u64) -> bool {
        (self.open_runs == 0 || self.round == round && !self.held) && !self.is_congested()
    }

    #[inline]
    pub(crate) fn is_congested(&self) -> bool {
        self.outbox.as_ref().is_some_and(|outbox| outbox.len() >= OUTBOX_PAUSE)
    }

    /// Whether a blocking command has found nothing and waits.
    pub(crate) fn is_waiting(&self) -> bool {
        let blocked = self.activity.as_ref().and_then(|activity| activity.blocked.as_ref());
        self.awaits_copies || blocked.is_some_and(|it| matches!(it.stage, Stage::Waiting(_)))
    }

    pub(crate) fn set_user(&mut self, user: Arc<User>, logged_in: bool) {
        if let Some(info) = &self.info {
            crate::base::lock(&info.labels).user = Some(user.clone());
        }
        (self.restricted, self.logged_in) = (!(logged_in && user.is_unrestricted()), logged_in);
        self.user = user;
    }

    /// Whether its commands need no check of their own: it may do anything, and is in the middle of nothing.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        !self.restricted & self.activity.is_none() & (self.lane_credit == 0)
    }

    /// Whether the reply to the command that has just run is to be dropped.
    pub(crate) fn is_muted(&self) -> bool {
        match &self.activity {
            // The command was decoded earlier, and the mode may have moved on since.
            Some(activity) if activity.later_pushes.is_some() => activity.muted_at_mark,
            _ => self.reply_mode != ReplyMode::On,
        }
    }

    pub(crate) fn is_subscribed(&self) -> bool {
        self.activity.as_ref().is_some_and(|activity| activity.is_subscribed())
    }

    /// The commands that it has queued since `MULTI`.
    pub(crate) fn transaction(&self) -> Option<&Transaction> {
        self.activity.as_ref()?.transaction.as_ref()
    }

    #[inline]
    pub(crate) fn tracking(&self) -> Option<&Tracking> {
        self.activity.as_ref()?.tracking.as_ref()
    }

    #[inline]
    pub(crate) fn tracking_mut(&mut self) -> Option<&mut Tracking> {
        self.activity.as_mut()?.tracking.as_mut()
    }

    /// Whether a command of its own may have run, and its reply is not in the output yet.
    pub(crate) fn has_reply_on_way(&self) -> bool {
        let blocked = self.activity.as_ref().and_then(|activity| activity.blocked.as_ref());
        self.unanswered_runs > 0 || blocked.is_some_and(|blocked| !blocked.waiter.is_waiting())
    }

    pub(crate) fn activity(&mut self) -> &mut Activity {
        self.activity.get_or_insert_default()
    }

    pub(crate) fn blocked(&mut self) -> Option<&mut Blocked> {
        self.activity.as_mut()?.blocked.as_mut()
    }

    /// Shows other shards what the client is in the middle of, and forgets an activity that is over.
    pub(crate) fn publish_activity(&mut self) {
        if let (Some(info), Some(activity)) = (&self.info, &self.activity) {
            let mut labels = crate::base::lock(&info.labels);
            labels.subscriptions = activity.subscriptions.each_ref().map(|names| names.len());
            labels.watched = activity.watching.as_ref().map_or(0, |watching| watching.keys.len());
            labels.queued =
                activity.transaction.as_ref().map(|t| (t.commands.len(), t.args.memory()));
        }
        self.activity.take_if(|activity| activity.is_idle());
    }

    /// Moves the reply mode on to `to`, if it is `from`. Returns whether it was.
    pub(crate) fn shift_reply_mode(&mut self, from: ReplyMode, to: ReplyMode) -> bool {
        let shifts = self.reply_mode == from;
        if shifts {
            self.reply_mode = to;
        }
        shifts
    }

    /// Brings what other shards see of the client up to date.
    #[inline]
    pub(crate) fn publish(&self, now: Nanos, new_commands: usize) {
        let Some(info) = &self.info else { return };
        info.last_active.set(now);
        info.last_command.set(self.last_command.into());
        info.commands.add(new_commands);
        info.database.set(self.database.into());
        info.protocol.set(match self.framing.protocol() {
            Protocol::Resp2 => 2,
            Protocol::Resp3 => 3,
            Protocol::Respb => ClientInfo::RESPB + u64::from(self.framing.mux()),
        });
    }
}
