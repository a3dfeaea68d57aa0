//! What one consumer does to its group in one command, and how that is logged.
//!
//! The log has only commands that Redis takes too. A replay has no clock, so every visit is logged
//! as `XCLAIM`s, whose first `TIME` then stands for the present; the last is the time of delivery.

use crate::base::hash::Key;
use crate::changes::event::Event;
use crate::keyspace::Keyspace;
use crate::spec::Result;
use crate::types::stream::{Entries, Group, Id, Name};
use crate::types::value::Text;

pub(super) const CONSUMER_CREATED: Event = Event::stream("xgroup-createconsumer");
/// Keeps a logged command far below any limit on its arguments.
const IDS_IN_A_COMMAND: usize = 1000;

/// Who visits, and when.
#[derive(Clone, Copy)]
pub(super) struct Visitor<'a> {
    pub(super) key: Key<'a>,
    pub(super) group: &'a [u8],
    pub(super) consumer: &'a [u8],
    pub(super) now: i64,
}

pub(super) struct Visit<'a> {
    pub(super) group: &'a mut Group,
    pub(super) entries: Entries<'a>,
    pub(super) consumer: Name,
    /// The time that deliveries get.
    pub(super) delivery_time: i64,
    /// Whether a delivery makes the consumer active.
    pub(super) activates: bool,
    changes: &'a mut Changes,
}

#[derive(Default)]
struct Changes {
    is_logging: bool,
    has_enrolled: bool,
    has_delivered: bool,
    has_dropped: bool,
    /// Each with its new count, if logging.
    delivered: Vec<(Id, u64)>,
    dropped: Vec<Id>,
    delivery_time: i64,
    is_rereading: bool,
    /// The group's last ID and its count of entries read, if they have changed.
    position: Option<(Id, Option<i64>)>,
}

impl Visit<'_> {
    /// Makes an entry the consumer's, delivered for the `count`th time.
    #[inline]
    pub(super) fn deliver(&mut self, id: Id, count: u64) {
        self.group.deliver(id, &self.consumer, self.delivery_time, count);
        self.changes.has_delivered = true;
        if self.changes.is_logging {
            self.changes.delivered.push((id, count));
        }
    }

    /// Delivers one of the consumer's pending entries again, which does not make it active.
    pub(super) fn redeliver(&mut self, id: Id) {
        (self.activates, self.changes.is_rereading) = (false, true);
        let count = self.group.pending().get(&id).map_or(0, |delivery| delivery.count);
        self.deliver(id, count.wrapping_add(1));
    }

    /// Forgets any delivery of an entry that has left the stream.
    pub(super) fn drop_pending(&mut self, id: Id) {
        if self.group.acknowledge(id) {
            self.changes.has_dropped = true;
            self.changes.dropped.extend(self.changes.is_logging.then_some(id));
        }
    }
}

impl Visitor<'_> {
    /// Runs `work` with the consumer enrolled and seen. None if the key or the group is missing.
    pub(super) fn visit<T>(
        self,
        keys: &mut Keyspace,
        work: impl FnOnce(&mut Visit) -> T,
    ) -> Result<Option<T>> {
        let mut changes = Changes { is_logging: keys.is_logging(), ..Changes::default() };
        let (now, is_replay) = (self.now, keys.is_replay());
        let mut slot = keys.slot(self.key).counted();
        let result = super::edit(&mut slot, |stream| {
            let Some((group, entries)) = stream.group_mut(self.group) else { return Ok(None) };
            let before = (group.last_id, group.entries_read);
            let (consumer, is_new) = group.enrol(self.consumer, now);
            let changes = &mut changes;
            let mut visit =
                Visit { group, entries, consumer, delivery_time: now, activates: true, changes };
            let result = work(&mut visit);
            let Visit { group, delivery_time, activates, changes, .. } = visit;
            if let Some(consumer) = group.consumer_mut(self.consumer) {
                // Redis's own log has only the times of delivery, which may be long past.
                consumer.seen = if is_replay { consumer.seen.max(now) } else { now };
                if changes.has_delivered && activates {
                    consumer.active = Some(consumer.seen);
                }
            }
            (changes.has_enrolled, changes.delivery_time) = (is_new, delivery_time);
            changes.position = Some((group.last_id, group.entries_read)).filter(|&at| at != before);
            Ok(Some(result))
        })?;
        let Changes { has_enrolled, has_delivered, has_dropped, position, .. } = changes;
        if has_enrolled || has_delivered || has_dropped || position.is_some() {
            slot.announce_unwatched(has_enrolled.then_some(CONSUMER_CREATED));
            if changes.is_logging {
                self.log(keys, &changes);
            }
        }
        Ok(result.flatten())
    }

    fn log(self, keys: &mut Keyspace, changes: &Changes) {
        let time = Text::digits(changes.delivery_time);
        let alike = changes.delivered.chunk_by(|(_, one), (_, other)| one == other);
        for run in alike.flat_map(|run| run.chunks(IDS_IN_A_COMMAND)) {
            let count = Text::digits(run[0].1.min(i64::MAX as u64) as i64);
            let options: [&[u8]; _] = [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"];
            // Without `JUSTID`, a replayed claim does not make the consumer active.
            let options = &options[..options.len() - usize::from(changes.is_rereading)];
            self.log_claim(keys, run.iter().map(|&(id, _)| id), options);
        }
        if !changes.has_delivered {
            self.log_presence(keys);
        }
        for ids in changes.dropped.chunks(IDS_IN_A_COMMAND) {
            log_with_ids(keys, &[b"XACK", self.key.bytes, self.group], ids.iter().copied(), &[]);
        }
        if let Some((id, read)) = changes.position {
            let (key, id, read) =
                (self.key.bytes, id.text(), Text::digits(read.unwrap_or(-1).max(-1)));
            keys.log_effect(&[
                b"XGROUP",
                &b"SETID"[..],
                key,
                self.group,
                &id,
                b"ENTRIESREAD",
                &read,
            ]);
        }
    }

    /// Logs that the consumer exists and has been seen, as a claim of an ID that no entry has.
    pub(super) fn log_presence(self, keys: &mut Keyspace) {
        self.log_claim(keys, [Id::ZERO].into_iter(), &[]);
    }

    fn log_claim(self, keys: &mut Keyspace, ids: impl Iterator<Item = Id>, options: &[&[u8]]) {
        let now = Text::digits(self.now);
        let start = [b"XCLAIM", self.key.bytes, self.group, self.consumer, b"0"];
        log_with_ids(keys, &start, ids, &[&[b"TIME", &*now], options].concat());
    }
}

fn log_with_ids(
    keys: &mut Keyspace,
    start: &[&[u8]],
    ids: impl Iterator<Item = Id>,
    end: &[&[u8]],
) {
    let ids = Vec::from_iter(ids.map(Id::text));
    let words = start.iter().copied().chain(ids.iter().map(|id| &**id)).chain(end.iter().copied());
    keys.log_effect(&Vec::from_iter(words));
}
