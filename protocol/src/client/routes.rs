//! Which channel each mux ID leads to, and when an ID may be used again.
//!
//! The control channel closes the others. The server confirms a close after the last frame of its
//! target, so the ID is free from then on.

use std::collections::{HashMap, VecDeque};
use std::sync::mpsc::{Receiver, Sender, channel};

use super::{Error, Result};
use crate::{Protocol, Value};

/// Also the ID of every RESP frame.
const CONTROL: u16 = 0;
const OPEN: u16 = 0xFF00;
const CLOSE: u16 = 0xFF01;

#[derive(Default)]
pub(super) struct Routes {
    open: HashMap<u16, Sender<Value>>,
    free: Vec<u16>,
    highest: u16,
    /// For each reply owed to the control channel, the ID closed.
    closing: VecDeque<u16>,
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
        } else if mux == CONTROL
            && let (Some(closed), Value::Status(_)) = (self.closing.pop_front(), value)
        {
            self.free.push(closed);
        }
    }

    /// Returns the frame that closes a RESPB channel.
    pub(super) fn close(&mut self, mux: u16) -> Vec<u8> {
        self.open.remove(&mux);
        self.closing.push_back(mux);
        words(&[CLOSE, CONTROL, mux])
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
    fn an_id_is_free_once_its_close_is_confirmed() {
        let mut routes = Routes::default();
        let mux = add(&mut routes);
        routes.close(mux);
        routes.deliver(mux, ok());
        assert_ne!(add(&mut routes), mux);
        routes.deliver(CONTROL, ok());
        assert_eq!(add(&mut routes), mux);
    }
}
