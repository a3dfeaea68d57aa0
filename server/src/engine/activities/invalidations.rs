//! Writing invalidations to this shard's clients.
//!
//! An invalidation is in the shard's inbox before its write is acknowledged, and the inbox is read
//! before each round is decoded. So it comes before the reply to any command sent after that
//! acknowledgement. It must not come before the reply that it makes stale, which may still be with
//! another shard. So it is held while its client has a reply on the way, and is then put among those
//! replies by its place in the order.

use std::collections::BTreeMap;
use std::sync::Arc;

use pinion_protocol::{Framing, Protocol, Reply};
use pinion_store::tracking::{Recipient, Subject, Tracker};

use crate::base::lock;
use crate::client::{Channel, ChannelId, Phase};
use crate::engine::Engine;
use crate::partition::Courier;
use crate::round::{Answer, OpRef, Round};
use crate::shared::tracking::{Moment, Notice};

pub(in crate::engine) struct Invalidations {
    pub(in crate::engine) courier: Courier,
    /// By the ID of the tracking client.
    held: BTreeMap<u64, Held>,
}

#[derive(Default)]
struct Held {
    notices: Vec<Notice>,
    /// About how many bytes they take.
    size: usize,
}

impl Invalidations {
    pub(in crate::engine) fn new(shards: usize) -> Self {
        Self { courier: Courier::new(shards), held: BTreeMap::new() }
    }

    #[inline]
    pub(in crate::engine) fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    fn hold(&mut self, notice: Notice) {
        let held = self.held.entry(notice.invalidation.tracker.home.client).or_default();
        held.size += size_of::<Notice>()
            + match &notice.invalidation.subject {
                Subject::Key(key) | Subject::Prefixed(key, _) => key.len(),
                Subject::Everything => 0,
            };
        held.notices.push(notice);
    }
}

/// Writes one message. None stands for all keys.
fn write_message(keys: Option<&[&[u8]]>, out: &mut Vec<u8>, framing: Framing) {
    let reply = &mut Reply::new(out, framing);
    if framing.protocol() == Protocol::Resp2 {
        reply.array(3);
        reply.bulk(b"message");
        reply.bulk(b"__redis__:invalidate");
    } else {
        reply.push(2);
        reply.bulk(b"invalidate");
    }
    let Some(keys) = keys else { return reply.null() };
    reply.array(keys.len());
    keys.iter().for_each(|key| reply.bulk(key));
}

/// Writes a message for each key that was read, in order, and then one for each prefix.
fn write_messages(notices: &[Notice], out: &mut Vec<u8>, framing: Framing) {
    let mut prefixed = Vec::new();
    for notice in notices {
        match &notice.invalidation.subject {
            Subject::Key(key) => write_message(Some(&[key]), out, framing),
            Subject::Everything => write_message(None, out, framing),
            Subject::Prefixed(key, len) => prefixed.push((&key[..*len], &key[..])),
        }
    }
    prefixed.sort_unstable();
    prefixed.dedup();
    for group in prefixed.chunk_by(|one, other| one.0 == other.0) {
        write_message(Some(&Vec::from_iter(group.iter().map(|&(_, key)| key))), out, framing);
    }
}

/// Whether the client has given a `REDIRECT`, which may name the client itself.
fn is_redirecting(channel: &Channel) -> bool {
    channel.info.as_ref().is_some_and(|info| lock(&info.labels).shown_redirect() > 0)
}

/// The first op that an answer comes from.
fn first_op<'a>(round: &'a Round, answer: &'a Answer) -> Option<&'a OpRef> {
    match answer {
        Answer::Op(op) => Some(op),
        Answer::Text(_) => None,
        Answer::Merged { pieces, .. } => round.pieces_in(pieces).first(),
    }
}

/// Whether an answer is an element of a transaction's reply.
fn is_element(round: &Round, answer: &Answer) -> bool {
    match answer {
        Answer::Op(op) => round.op(op).in_transaction,
        Answer::Text(_) => false,
        Answer::Merged { framing, .. } => *framing == framing.element(),
    }
}

impl Engine {
    /// Sends on what the thread has collected, and writes what this shard's clients can take.
    #[inline]
    pub(in crate::engine) fn deliver_invalidations(&mut self) {
        if self.shared.trackers.have_existed() {
            self.exchange_invalidations();
        }
    }

    #[inline(never)]
    fn exchange_invalidations(&mut self) {
        self.invalidations.courier.send(&self.shared, &mut self.outbound.work);
        self.read_inbox();
        for (client, held) in std::mem::take(&mut self.invalidations.held) {
            if let Some(held) = self.release_invalidations(held) {
                self.invalidations.held.insert(client, held);
            }
        }
        self.invalidations.courier.send(&self.shared, &mut self.outbound.work);
        self.outbound.work.wake_sleepers();
    }

    fn read_inbox(&mut self) {
        // What comes meanwhile is left, so that busy writers cannot keep the shard here.
        for _ in 0..self.shared.trackers.inboxes[self.shard].len() {
            for notice in self.shared.trackers.inboxes[self.shard].pop().unwrap_or_default() {
                let tracker = &notice.invalidation.tracker;
                match notice.missed {
                    Some(missed) if tracker.recipient() == Some(missed) => {
                        self.report_broken_redirect(tracker, missed)
                    }
                    _ => self.invalidations.hold(Notice { missed: None, ..notice }),
                }
            }
        }
    }

    /// The tracking client's channel, if it is on this shard and still there.
    fn home_of(&self, tracker: &Tracker) -> Option<&Channel> {
        let channel = self.clients.channels.get(tracker.channel)?;
        channel.info.as_ref().filter(|info| info.id == tracker.home.client).and(Some(channel))
    }

    fn report_broken_redirect(&mut self, tracker: &Tracker, missed: Recipient) {
        let Some(home) = self.home_of(tracker) else { return };
        home.info.iter().for_each(|info| lock(&info.labels).flags.set(b'R', true));
        if home.framing.protocol() != Protocol::Resp2 {
            self.push_to(tracker.channel, |out, framing| {
                let reply = &mut Reply::new(out, framing);
                reply.push(2);
                reply.bulk(b"tracking-redir-broken");
                reply.integer(missed.client as i64);
            });
        }
    }

    /// Delivers or passes on one client's invalidations, or gives them back if they have to wait.
    fn release_invalidations(&mut self, mut held: Held) -> Option<Held> {
        held.notices.retain(|notice| notice.invalidation.tracker.recipient().is_some());
        let tracker = held.notices.first()?.invalidation.tracker.clone();
        let recipient = tracker.recipient()?;
        let is_closing = |id: ChannelId| {
            self.clients.connections[self.clients.channels[id].connection].phase >= Phase::Closing
        };
        let target = match recipient {
            // The client has changed its redirection.
            _ if recipient.shard != self.shard => {
                return self.pass_invalidations_on(held, recipient.shard, None);
            }
            _ if recipient == tracker.home => self.home_of(&tracker).and(Some(tracker.channel))?,
            _ => match self.shared.client_on(self.shard, recipient.client) {
                Some(info) if self.clients.has_client(&info) && !is_closing(info.channel) => {
                    info.channel
                }
                _ => return self.pass_invalidations_on(held, tracker.home.shard, Some(recipient)),
            },
        };
        let channel = &self.clients.channels[target];
        let connection = channel.connection;
        // Between two connections there is no order to keep. Two channels of one have queues of their own.
        let would_overtake = self.home_of(&tracker).is_some_and(|home| {
            home.connection == connection
                && (home.has_reply_on_way() || tracker.channel != target && home.outbox.is_some())
        });
        if would_overtake {
            if held.size <= self.settings.config.output_allowance() {
                return Some(held);
            }
            self.drop_for_output(connection);
        } else if channel.framing.protocol() != Protocol::Resp2
            || channel.is_subscribed() && (recipient != tracker.home || is_redirecting(channel))
        {
            self.sort_and_screen(&tracker, &mut held.notices);
            self.push_to(target, |out, framing| write_messages(&held.notices, out, framing));
        }
        None
    }

    fn pass_invalidations_on(
        &mut self,
        held: Held,
        shard: usize,
        missed: Option<Recipient>,
    ) -> Option<Held> {
        for notice in held.notices {
            self.invalidations.courier.add(shard, Notice { missed, ..notice });
        }
        None
    }

    /// Puts one client's notices in order, and drops those for keys that it may not read.
    fn sort_and_screen(&self, tracker: &Arc<Tracker>, notices: &mut Vec<Notice>) {
        notices.sort_by_key(|notice| notice.moment);
        let is_prefixed =
            |notice: &Notice| matches!(notice.invalidation.subject, Subject::Prefixed(..));
        if !notices.iter().any(is_prefixed) {
            return;
        }
        let user = match self.home_of(tracker) {
            Some(home) => Some(home.user.clone()),
            None => {
                let info = self.shared.client_on(tracker.home.shard, tracker.home.client);
                info.and_then(|info| lock(&info.labels).user.clone())
            }
        };
        if user.as_ref().is_none_or(|user| !user.is_unrestricted()) {
            notices.retain(|notice| match &notice.invalidation.subject {
                Subject::Prefixed(key, _) => user.as_ref().is_some_and(|user| user.may_read(key)),
                _ => true,
            });
        }
    }

    /// Takes the invalidations that a client gets itself, in order, if it has any.
    #[inline(never)]
    pub(in crate::engine) fn take_own_invalidations(
        &mut self,
        id: ChannelId,
    ) -> Option<Vec<Notice>> {
        let channel = &self.clients.channels[id];
        let tracker = &channel.tracking()?.tracker;
        // A RESP2 subscriber gets them as messages, after its replies.
        if channel.framing.protocol() == Protocol::Resp2 && channel.is_subscribed() {
            return None;
        }
        let is_new = !self.shared.trackers.inboxes[self.shard].is_empty();
        if !is_new && !self.invalidations.holds_any() || tracker.recipient() != Some(tracker.home) {
            return None;
        }
        let tracker = tracker.clone();
        self.read_inbox();
        let mut notices = self.invalidations.held.remove(&tracker.home.client)?.notices;
        notices.retain(|notice| Arc::ptr_eq(&notice.invalidation.tracker, &tracker));
        self.sort_and_screen(&tracker, &mut notices);
        Some(notices)
    }

    /// Writes a run's replies, and between them each of these invalidations that comes before all
    /// later ops of the client. The others are held again. Returns whether a reply was too large.
    #[cold]
    pub(in crate::engine) fn write_answers_among(
        &mut self,
        mut notices: Vec<Notice>,
        round: &Round,
        index: usize,
        limit: usize,
    ) -> bool {
        let (run, answers) = (&round.runs[index], round.answers_of(index));
        let is_last_run = self.clients.channels[run.channel].unanswered_runs == 1;
        // The ops in the lane have no place that is known here.
        let has_places = round.ops_of(index).all(|op| op.shard as usize != round.lane());
        let (mut written, mut too_large, mut previous_op) = (0, false, None);
        for (position, answer) in answers.iter().enumerate() {
            let op = first_op(round, answer);
            // Beside an op, the client's protocol is known.
            let beside = op.or(std::mem::replace(&mut previous_op, op));
            if let Some(beside) = beside.filter(|_| has_places && !is_element(round, answer)) {
                let next_op = answers[position..].iter().find_map(|it| first_op(round, it));
                let order = match next_op {
                    Some(op) => u64::from(round.op(op).order) << 32,
                    None if is_last_run => u64::MAX,
                    None => 0,
                };
                let part = round.part_of(beside);
                let until: Moment = (part.time, part.origin, part.sequence, order);
                let due = notices[written..].partition_point(|notice| notice.moment < until);
                let framing = round.op(beside).framing;
                if due > 0 && framing.protocol() != Protocol::Resp2 {
                    let connection = &mut self.clients.connections[run.connection];
                    let out = connection.output(&mut self.clients.buffers);
                    let framing = Framing::new(framing.protocol(), framing.mux());
                    write_messages(&notices[written..][..due], out, framing);
                    self.durability.log_waits.add_for_message(connection);
                }
                written += due;
            }
            too_large |= self.write_answers(round, run, std::slice::from_ref(answer), limit);
        }
        notices.drain(written..).for_each(|notice| self.invalidations.hold(notice));
        too_large
    }
}
