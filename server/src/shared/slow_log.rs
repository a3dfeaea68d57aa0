//! The latest slow commands of all shards. Only a slow command takes its lock.

use std::collections::VecDeque;
use std::sync::Mutex;

use pinion_protocol::{Arg, Reply};

use crate::base::host::{MICROSECOND, Nanos};
use crate::base::lock;
use crate::client::ClientInfo;

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_LEN: usize = 128;
/// How far back the entry for another share of a split command is looked for.
const MERGE_WINDOW: usize = 1024;

/// What the shares of one split command have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SplitId {
    pub(crate) origin: usize,
    pub(crate) round: u64,
    pub(crate) first: u32,
    /// Whether each share has arguments of its own.
    pub(crate) per_key: bool,
}

#[derive(Default)]
pub(crate) struct Entry {
    id: i64,
    unix_seconds: i64,
    nanos: Nanos,
    /// The first of `argument_count`.
    arguments: Vec<Vec<u8>>,
    argument_count: usize,
    peer: String,
    client_name: Box<str>,
    split: Option<SplitId>,
}

impl Entry {
    pub(crate) fn new(
        time: i64,
        nanos: Nanos,
        client: Option<&ClientInfo>,
        split: Option<SplitId>,
    ) -> Self {
        let describe =
            |info: &ClientInfo| (info.endpoints.peer.to_string(), lock(&info.labels).name.clone());
        let (peer, client_name) = client.map(describe).unwrap_or_default();
        Self { unix_seconds: time, nanos, peer, client_name, split, ..Self::default() }
    }

    pub(crate) fn add_arguments<'a>(&mut self, args: impl ExactSizeIterator<Item = Arg<'a>>) {
        self.argument_count = args.len();
        self.arguments.extend(args.take(MAX_ARGUMENTS).map(|arg| {
            let text = arg.to_text();
            match text.split_at_checked(MAX_ARGUMENT_LEN) {
                Some((kept, rest @ [_, ..])) => {
                    [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
                }
                _ => text.into_owned(),
            }
        }));
    }

    /// Shares run side by side, so the command took as long as the slowest.
    fn merge(&mut self, share: Self) {
        self.nanos = self.nanos.max(share.nanos);
        if share.split.is_some_and(|split| split.per_key) {
            self.argument_count += share.argument_count - 1;
            self.arguments.extend(share.arguments.into_iter().skip(1));
            self.arguments.truncate(MAX_ARGUMENTS);
        }
    }

    fn write(&self, reply: &mut Reply) {
        reply.array(6);
        reply.integer(self.id);
        reply.integer(self.unix_seconds);
        reply.integer((self.nanos / MICROSECOND) as i64);
        reply.array(self.arguments.len());
        let is_cut = self.argument_count > MAX_ARGUMENTS;
        let shown = self.arguments.len() - usize::from(is_cut);
        self.arguments[..shown].iter().for_each(|argument| reply.bulk(argument));
        if is_cut {
            reply.bulk(format!("... ({} more arguments)", self.argument_count - shown).as_bytes());
        }
        reply.bulk(self.peer.as_bytes());
        reply.bulk(self.client_name.as_bytes());
    }
}

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Entry>,
    next_id: i64,
}

#[derive(Default)]
pub(crate) struct SlowLog(Mutex<Entries>);

impl SlowLog {
    pub(crate) fn add(&self, entry: Entry, max_len: usize) {
        let Entries { newest_first, next_id } = &mut *lock(&self.0);
        let mut recent = newest_first.iter_mut().take(MERGE_WINDOW);
        if entry.split.is_some()
            && let Some(earlier) = recent.find(|earlier| earlier.split == entry.split)
        {
            return earlier.merge(entry);
        }
        newest_first.push_front(Entry { id: *next_id, ..entry });
        newest_first.truncate(max_len);
        *next_id += 1;
    }

    pub(crate) fn len(&self) -> usize {
        lock(&self.0).newest_first.len()
    }

    pub(crate) fn truncate(&self, len: usize) {
        lock(&self.0).newest_first.truncate(len);
    }

    pub(crate) fn write_newest(&self, count: usize, reply: &mut Reply) {
        let entries = &lock(&self.0).newest_first;
        reply.array(count.min(entries.len()));
        entries.iter().take(count).for_each(|entry| entry.write(reply));
    }
}
