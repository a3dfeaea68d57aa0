//! Which channel each mux ID leads to, and when an ID may be used again.
//!
//! The control channel closes the others. For an idle channel, the `OK` to that is the last word.
//! A busy one may still get replies after it, and a close that arrives just before a command blocks
//! waits behind that command. So a busy channel's close is followed by a fence on its own ID: an
//! `ECHO` of a token, then a second close. Both are repeated until the latest token comes back.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use super::{Error, Options, Result};
use crate::{Protocol, Value, encode_respb};

/// Also the ID of every RESP frame.
const CONTROL: u16 = 0;
const OPEN: u16 = 0xFF00;
const CLOSE: u16 = 0xFF01;
const CLOSE_SELF: u16 = 0xFFFE;
/// It doubles each time, so that a slow server's echo arrives before its token is replaced.
const FIRST_RETRY: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Routes {
    open: HashMap<u16, Sender<Value>>,
    free: Vec<u16>,
    highest: u16,
    /// For each reply owed to the control channel, the ID closed and whether that frees it.
    closing: VecDeque<(u16, bool)>,
    fences: HashMap<u16, Fence>,
}

struct Fence {
    token: String,
    echoed: bool,
    patience: Duration,
    due: Instant,
}

impl Routes {
    pub(super) fn add(&mut self, protocol: Protocol) -> Result<(u16, Receiver<Value>)> {
        let mux = if protocol != Protocol::Respb {
            CONTROL
        } else if let Some(mux) = self.free.pop() {
            mux
        } else {
            let exhausted = Error::Usage("every channel of this connection is in use");
            self.highest = self.highest.checked_add(1).ok_or(exhausted)?;
            self.highest
        };
        let (sender, receiver) = channel();
        self.open.insert(mux, sender);
        Ok((mux, receiver))
    }

    pub(super) fn deliver(&mut self, mux: u16, value: Value) {
        if let Some(sender) = self.open.get(&mux) {
            // The channel may be in the middle of being dropped.
            let _ = sender.send(value);
        } else if mux == CONTROL {
            if let (Some((closed, true)), Value::Status(_)) = (self.closing.pop_front(), value) {
                self.free.push(closed);
            }
        } else if let Some(fence) = self.fences.get_mut(&mux) {
            if fence.echoed {
                self.fences.remove(&mux);
                // The fence may have overtaken a close on the control channel.
                match self.closing.iter_mut().rfind(|(closed, _)| *closed == mux) {
                    Some((_, frees)) => *frees = true,
                    None => self.free.push(mux),
                }
            } else {
                fence.echoed = matches!(value, Value::Bulk(text) if text == fence.token.as_bytes());
            }
        }
    }

    /// Returns the frames that close a RESPB channel.
    pub(super) fn close(&mut self, mux: u16, idle: bool, options: &Options) -> Vec<Vec<u8>> {
        self.open.remove(&mux);
        if !idle {
            return self.fence(mux, FIRST_RETRY, options);
        }
        self.closing.push_back((mux, true));
        vec![words(&[CLOSE, CONTROL, mux])]
    }

    /// How long until a close must be repeated.
    pub(super) fn next_retry(&self) -> Duration {
        let due = self.unanswered().map(|(_, fence)| fence.due).min();
        due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()))
    }

    /// Returns the frames of the closes that are due again.
    pub(super) fn retry(&mut self, options: &Options) -> Vec<Vec<u8>> {
        let due = self.unanswered().filter(|(_, fence)| fence.due <= Instant::now());
        let due = Vec::from_iter(due.map(|(&mux, fence)| (mux, fence.patience * 2)));
        due.into_iter().flat_map(|(mux, patience)| self.fence(mux, patience, options)).collect()
    }

    fn unanswered(&self) -> impl Iterator<Item = (&u16, &Fence)> {
        self.fences.iter().filter(|(_, fence)| !fence.echoed)
    }

    fn fence(&mut self, mux: u16, patience: Duration, options: &Options) -> Vec<Vec<u8>> {
        let due = Instant::now() + patience;
        // A fresh hasher has random keys, so no stored value equals the token.
        let token = format!("{:x}", RandomState::new().hash_one(due));
        let mut frames = vec![words(&[CLOSE, CONTROL, mux])];
        for command in options.auth_command().into_iter().chain([vec![b"ECHO", token.as_bytes()]]) {
            let mut frame = Vec::new();
            encode_respb(&command, mux, &mut frame);
            frames.push(frame);
        }
        frames.push(words(&[CLOSE_SELF, mux]));
        self.closing.push_back((mux, false));
        self.fences.insert(mux, Fence { token, echoed: false, patience, due });
        frames
    }
}

pub(super) fn open_frame(mux: u16) -> Vec<u8> {
    words(&[OPEN, mux, mux])
}

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(routes: &mut Routes) -> u16 {
        routes.add(Protocol::Respb).unwrap().0
    }

    fn ok() -> Value {
        Value::Status(b"OK".into())
    }

    #[test]
    fn an_idle_id_is_free_once_its_close_is_confirmed() {
        let mut routes = Routes::default();
        let mux = add(&mut routes);
        routes.close(mux, true, &Options::new());
        assert_ne!(add(&mut routes), mux);
        routes.deliver(CONTROL, ok());
        assert_eq!(add(&mut routes), mux);
    }

    #[test]
    fn a_busy_id_needs_both_the_confirmation_and_the_fence() {
        for confirmed_at in 0..=3 {
            let mut routes = Routes::default();
            let mux = add(&mut routes);
            routes.close(mux, false, &Options::new());
            let echo = Value::Bulk(routes.fences[&mux].token.clone().into());
            let mut frames = vec![(mux, ok()), (mux, echo), (mux, ok())];
            frames.insert(confirmed_at, (CONTROL, ok()));
            for (to, value) in frames {
                assert_ne!(add(&mut routes), mux);
                routes.deliver(to, value);
            }
            assert_eq!(add(&mut routes), mux);
        }
    }
}
