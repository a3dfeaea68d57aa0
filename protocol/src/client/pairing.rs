//! Tells one channel's replies from its pushes, and pairs each reply with its request.

use std::collections::{BTreeMap, VecDeque};

use super::{Error, Result};
use crate::Value;

/// A request's place among those of its channel.
pub(super) type Ticket = u64;

/// Two for each of channels, patterns and shard channels.
const VERBS: [&str; 6] =
    ["subscribe", "unsubscribe", "psubscribe", "punsubscribe", "ssubscribe", "sunsubscribe"];
const MESSAGES: [&[u8]; 3] = [b"message", b"pmessage", b"smessage"];

/// How a request is answered.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Answer {
    Reply,
    Reset,
    Quit,
    /// A push for each name, or for each subscription if there is no name. `verb` indexes `VERBS`.
    Confirmations {
        verb: usize,
        names: usize,
    },
}

impl Answer {
    pub(super) fn to(args: &[impl AsRef<[u8]>]) -> Result<Self> {
        let is = |index: usize, word: &str| {
            args.get(index).is_some_and(|arg| arg.as_ref().eq_ignore_ascii_case(word.as_bytes()))
        };
        if args.is_empty() {
            Err(Error::Usage("a command needs a name"))
        } else if is(0, "client") && is(1, "reply") && (is(2, "off") || is(2, "skip")) {
            Err(Error::Usage("CLIENT REPLY OFF and SKIP are not supported"))
        } else if let Some(verb) = VERBS.iter().position(|verb| is(0, verb)) {
            Ok(Self::Confirmations { verb, names: args.len() - 1 })
        } else if is(0, "reset") && args.len() == 1 {
            Ok(Self::Reset)
        } else if is(0, "quit") {
            Ok(Self::Quit)
        } else {
            Ok(Self::Reply)
        }
    }
}

#[derive(Default)]
pub(super) struct Pairing {
    pub(super) pushes: VecDeque<Value>,
    /// The wanted replies, `None` until they arrive.
    wanted: BTreeMap<Ticket, Option<Value>>,
    owed: VecDeque<Answer>,
    /// The ticket of the first in `owed`.
    answered: Ticket,
    /// How many more confirmations the last request to be answered gets.
    confirmations_left: usize,
    /// How many channels, patterns and shard channels are subscribed to.
    subscriptions: [usize; 3],
    /// The last confirmation came as an array, as RESP2's messages do.
    pushes_are_arrays: bool,
}

impl Pairing {
    pub(super) fn next_ticket(&self) -> Ticket {
        self.answered + self.owed.len() as Ticket
    }

    pub(super) fn expect(&mut self, answer: Answer) {
        self.wanted.insert(self.next_ticket(), None);
        self.owed.push_back(answer);
    }

    pub(super) fn oldest_wanted(&self) -> Option<Ticket> {
        self.wanted.keys().next().copied()
    }

    pub(super) fn has_answered(&self, ticket: Ticket) -> bool {
        ticket < self.answered
    }

    /// Returns the reply if it has arrived. If not, it is discarded when it does.
    pub(super) fn take(&mut self, ticket: Ticket) -> Option<Value> {
        self.wanted.remove(&ticket).flatten()
    }

    pub(super) fn owes_replies(&self) -> bool {
        !self.owed.is_empty()
    }

    pub(super) fn accept(&mut self, value: Value) {
        match value {
            Value::Push(items) => self.accept_push(items, false),
            Value::Array(items) if self.is_resp2_push(&items) => self.accept_push(items, true),
            // As from MONITOR.
            value if self.owed.is_empty() => self.pushes.push_back(value),
            value => self.answer(value),
        }
    }

    /// A subscribed RESP2 client can run no command whose reply looks like a push.
    fn is_resp2_push(&self, items: &[Value]) -> bool {
        let subscribed = self.pushes_are_arrays && self.subscriptions != [0; 3];
        match (confirmation(items), items.first()) {
            (Some((verb, _)), _) => {
                subscribed || self.confirmations_left > 0 || self.awaited_names(verb).is_some()
            }
            (None, Some(Value::Bulk(kind))) => subscribed && MESSAGES.contains(&&kind[..]),
            _ => false,
        }
    }

    fn awaited_names(&self, confirmed: usize) -> Option<usize> {
        match self.owed.front() {
            Some(&Answer::Confirmations { verb, names }) if verb == confirmed => Some(names),
            _ => None,
        }
    }

    fn accept_push(&mut self, items: Vec<Value>, as_array: bool) {
        if let Some((verb, count)) = confirmation(&items) {
            let feed = verb / 2;
            let before = self.subscriptions[feed];
            // Channels and patterns are counted together.
            let others = if feed < 2 { self.subscriptions[1 - feed] } else { 0 };
            self.subscriptions[feed] = count.saturating_sub(others);
            self.pushes_are_arrays = as_array;
            if self.confirmations_left > 0 {
                self.confirmations_left -= 1;
            } else if let Some(names) = self.awaited_names(verb) {
                self.confirmations_left = if names > 0 { names } else { before }.saturating_sub(1);
                return self.answer(Value::Push(items));
            }
        }
        self.pushes.push_back(Value::Push(items));
    }

    fn answer(&mut self, value: Value) {
        if self.owed.pop_front() == Some(Answer::Reset) && matches!(value, Value::Status(_)) {
            self.subscriptions = [0; 3];
        }
        if let Some(reply) = self.wanted.get_mut(&self.answered) {
            *reply = Some(value);
        }
        self.answered += 1;
    }
}

/// The verb, and how many subscriptions it leaves.
fn confirmation(items: &[Value]) -> Option<(usize, usize)> {
    let [Value::Bulk(kind), _, Value::Integer(count)] = items else { return None };
    Some((VERBS.iter().position(|verb| verb.as_bytes() == kind)?, usize::try_from(*count).ok()?))
}
