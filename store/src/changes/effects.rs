//! What writes have done, as RESPB frames that do the same when they are replayed with expiry off.
//!
//! Most commands are their own effect. Those that depend on the time, on chance or on a table's order
//! are logged as what they left behind. A key that expires or is evicted is logged as a `DEL`, and
//! a field that expires as an `HDEL`.

use std::borrow::Cow;
use std::ops::Range;

use pinion_protocol::{Arg, encode_respb};

use crate::base::hash::Key;
use crate::keyspace::{Keyspace, Store};
use crate::rdb::{self, encode_set};
use crate::spec::{Action, Args, DataCommand, Flags};
use crate::types::value::Text;

/// One `HDEL` names at most this many expired fields.
const FIELDS_PER_REMOVAL: usize = 1024;

/// What has expired or been evicted.
pub(crate) struct Removal {
    pub(crate) database: usize,
    pub(crate) key: Box<[u8]>,
    /// None if the whole key has gone.
    pub(crate) fields: Option<Vec<Box<[u8]>>>,
}

#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) recording: bool,
    /// Whether a key has changed since the last command was logged.
    pub(crate) changed: bool,
    pub(crate) removed: Vec<Removal>,
    /// What the running `SPOP` has taken.
    pub(crate) popped: Vec<Vec<u8>>,
    frames: Vec<u8>,
    /// The database that `frames` have selected.
    selected: Option<usize>,
}

impl Effects {
    fn write(&mut self, database: usize, words: &[impl AsRef<[u8]>]) {
        encode_respb(words, 0, self.frames_in(database));
    }

    #[inline]
    fn frames_in(&mut self, database: usize) -> &mut Vec<u8> {
        if self.selected.replace(database) != Some(database) {
            encode_respb(&["SELECT", itoa::Buffer::new().format(database)], 0, &mut self.frames);
        }
        &mut self.frames
    }

    fn write_removals(&mut self, removed: Vec<Removal>) {
        for Removal { database, key, fields } in removed {
            let Some(fields) = fields else {
                self.write(database, &[b"DEL", &key[..]]);
                continue;
            };
            for names in fields.chunks(FIELDS_PER_REMOVAL) {
                let words = [b"HDEL", &key[..]].into_iter().chain(names.iter().map(|it| &it[..]));
                self.write(database, &Vec::from_iter(words));
            }
        }
    }
}

impl Store {
    pub fn record_effects(&mut self, recording: bool) {
        let effects = &mut self.journal.effects;
        (effects.recording, effects.changed, effects.removed) = (recording, false, Vec::new());
    }

    #[inline(always)]
    pub fn is_recording_effects(&self) -> bool {
        self.journal.effects.recording
    }

    #[inline(always)]
    pub fn has_effects(&self) -> bool {
        !self.journal.effects.frames.is_empty() || !self.journal.effects.removed.is_empty()
    }

    /// Moves the frames so far to `out`. They start by selecting their database.
    pub fn take_effects(&mut self, out: &mut Vec<u8>) {
        let effects = &mut self.journal.effects;
        let removed = std::mem::take(&mut effects.removed);
        effects.write_removals(removed);
        out.append(&mut effects.frames);
        effects.frames.shrink_to(1 << 20);
        effects.selected = None;
    }

    /// Moves expiry to the real time after files have been loaded, which happens at time 1.
    pub fn finish_loading(&mut self, now: i64) {
        self.databases.iter_mut().for_each(|database| database.restart_deadlines(now));
    }
}

impl Keyspace<'_> {
    /// Records a write's effect for the log. Call after each command, or each piece of one, with
    /// the arguments that it ran with.
    #[inline(always)]
    pub fn log(&mut self, command: &DataCommand, args: Args, is_piece: bool, succeeded: bool) {
        if self.own_store().is_recording_effects() && command.spec.flags.has(Flags::WRITE) {
            self.log_write(command, args, is_piece, succeeded);
        }
    }

    #[inline(never)]
    fn log_write(&mut self, command: &DataCommand, args: Args, is_piece: bool, succeeded: bool) {
        let name = command.spec.name;
        // Flushes and swaps name no key, and a `BITFIELD` that fails to count still pads its string.
        let mut changed = succeeded && (command.spec.keys().is_empty() || name == "bitfield");
        let only_key = match (command.action, command.spec.keys()) {
            _ if is_piece => Some(0),
            (Action::Whole(_), [keys]) => keys.only_index(),
            _ => None,
        };
        let shards = self.shard_count();
        let owner = only_key.map(|at| args.key(at).hash.shard(shards));
        changed |= self.log_removals(owner.map_or(0..shards, |owner| owner..owner + 1));
        let (key, args) = (|index: usize| args.key(index), args.rest(0));
        match name {
            _ if !changed || command.spec.flags.has(Flags::LOGS_ITSELF) => {}
            _ if is_piece => self.log_words(Some(name), args),
            _ if !succeeded => {
                command.spec.key_positions(args).for_each(|at| self.log_state(key(at)))
            }
            "set" if let [_, key, Arg::Bytes(text)] = args => {
                let database = self.database;
                encode_set(
                    key.bytes(),
                    text,
                    None,
                    self.own_store().journal.effects.frames_in(database),
                );
            }
            "set" | "setex" | "psetex" | "incrbyfloat" | "restore" | "restore-asking" => {
                self.log_state(key(1))
            }
            "sort" => {
                let destination =
                    command.spec.keys().last().into_iter().flat_map(|keys| keys.positions(args));
                destination.for_each(|at| self.log_state(key(at)));
            }
            "expire" | "pexpire" | "expireat" | "pexpireat" | "getex" => self.log_deadline(key(1)),
            "spop" => self.log_pop(key(1)),
            _ => self.log_words(None, args),
        }
    }

    /// Whether [`Keyspace::log_effect`] does anything.
    #[inline]
    pub(crate) fn is_logging(&mut self) -> bool {
        self.own_store().is_recording_effects()
    }

    /// Logs a command that, replayed, does what the running one has done.
    pub fn log_effect(&mut self, words: &[impl AsRef<[u8]>]) {
        if self.is_logging() {
            self.log_removals(0..self.shard_count());
            self.write_effect(words);
        }
    }

    /// Logs the key's new state in place of the running command.
    pub(crate) fn log_outcome(&mut self, key: Key) {
        if self.is_logging() {
            self.log_removals(0..self.shard_count());
            self.log_state(key);
        }
    }

    /// Logs the removal of what has expired or been evicted on these shards. Returns whether
    /// the running command has itself changed a key there.
    fn log_removals(&mut self, shards: Range<usize>) -> bool {
        let mut changed = false;
        for shard in shards {
            let Some(store) = self.store(shard) else { continue };
            changed |= std::mem::take(&mut store.journal.effects.changed);
            if !store.journal.effects.removed.is_empty() {
                let removed = std::mem::take(&mut store.journal.effects.removed);
                self.own_store().journal.effects.write_removals(removed);
            }
        }
        changed
    }

    fn write_effect(&mut self, words: &[impl AsRef<[u8]>]) {
        let database = self.database;
        self.own_store().journal.effects.write(database, words);
    }

    fn log_words(&mut self, name: Option<&str>, args: &[Arg]) {
        let name = name.map(|name| Cow::Borrowed(name.as_bytes()));
        let mut words = name.into_iter().chain(args.iter().map(|arg| arg.to_text()));
        let mut few: [Cow<[u8]>; 8] = Default::default();
        if args.len() >= few.len() {
            return self.write_effect(&Vec::from_iter(words));
        }
        let count = few.iter_mut().zip(&mut words).map(|(place, word)| *place = word).count();
        self.write_effect(&few[..count]);
    }

    fn log_state(&mut self, key: Key) {
        let number = self.database;
        // The log's buffer is taken out, since the value may be in the same store.
        let mut effects = std::mem::take(&mut self.own_store().journal.effects);
        let database = &self.store_of(key).databases[number];
        match database.table.find(key).map(|place| database.table.entry(place)) {
            None => effects.write(number, &[b"DEL", key.bytes]),
            Some(entry) => match (entry.value.text(), database.deadline(entry)) {
                (Ok(text), at) => encode_set(key.bytes, &text, at, effects.frames_in(number)),
                (Err(_), at) => {
                    let (payload, at) = (rdb::dump(&entry.value), &*Text::digits(at.unwrap_or(0)));
                    effects.write(
                        number,
                        &[b"RESTORE", key.bytes, at, &payload, b"REPLACE", b"ABSTTL"],
                    );
                }
            },
        }
        self.own_store().journal.effects = effects;
    }

    fn log_deadline(&mut self, key: Key) {
        let number = self.database;
        let database = &self.store_of(key).databases[number];
        match database.table.find(key).map(|place| database.deadline(database.table.entry(place))) {
            None => self.write_effect(&[b"DEL", key.bytes]),
            Some(None) => self.write_effect(&[b"PERSIST", key.bytes]),
            Some(Some(at)) => self.write_effect(&[b"PEXPIREAT", key.bytes, &Text::digits(at)]),
        }
    }

    fn log_pop(&mut self, key: Key) {
        let members = std::mem::take(&mut self.store_of(key).journal.effects.popped);
        if members.is_empty() {
            // `SPOP` took the whole set at once.
            return self.log_state(key);
        }
        let words = [&b"SREM"[..], key.bytes].into_iter().chain(members.iter().map(Vec::as_slice));
        self.write_effect(&Vec::from_iter(words));
    }
}
