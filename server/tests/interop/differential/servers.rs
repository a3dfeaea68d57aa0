//! The servers under comparison, driven in step.

use super::calls::Call;
use super::wire::Wire;
use crate::support::*;

const MARKER: &str = "all heard";

#[derive(Clone)]
pub struct Reply {
    pub value: Value,
    /// They tell apart what the value does not: RESP2's two nulls, and spellings of a double.
    pub bytes: Vec<u8>,
}

/// One server, reached in one way.
pub struct Party {
    pub name: String,
    pub wire: Wire,
    client: Client,
    /// A second connection, which subscribes.
    listener: Client,
}

impl Party {
    pub fn new(name: &str, wire: Wire, connect: impl Fn(Protocol) -> Client) -> Self {
        let [mut client, mut listener] = [wire.protocol(); 2].map(connect);
        client.on(wire.mux());
        listener.on(wire.mux());
        Self { name: name.into(), wire, client, listener }
    }

    pub fn ask(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        self.client.write(&self.wire.encode(args));
        self.client.read()
    }

    /// Sends `call` from the listener, and returns all that has reached it since the last time.
    pub fn listen(&mut self, call: Option<&Call>) -> Vec<Value> {
        let request = call.map(|call| self.wire.encode(&call.args)).unwrap_or_default();
        self.listener.write(&[request, self.wire.encode(&["PING", MARKER])].concat());
        let frames = std::iter::repeat_with(|| self.listener.read());
        frames.take_while(|frame| !show(frame).contains(MARKER)).collect()
    }

    /// Makes both connections as new.
    pub fn reset(&mut self) {
        for client in [&mut self.client, &mut self.listener] {
            client.write(&self.wire.encode(&["RESET"]));
            while show(&client.read()) != "RESET" {}
            if self.wire.protocol() == Resp3 {
                assert!(matches!(client.call("HELLO 3"), Value::Map(_)));
            }
        }
    }
}

/// The reference comes first, here and in every list of replies.
pub struct Servers(pub Vec<Party>);

impl Servers {
    pub fn new(reference: Party, subjects: impl Iterator<Item = Party>) -> Self {
        Self([reference].into_iter().chain(subjects).collect())
    }

    pub fn reference(&mut self) -> &mut Party {
        &mut self.0[0]
    }

    pub fn each<T>(&mut self, act: impl FnMut(&mut Party) -> T) -> Vec<T> {
        self.0.iter_mut().map(act).collect()
    }

    /// Sends the calls as one pipeline, and returns the servers' replies to each.
    pub fn send(&mut self, calls: &[Call]) -> Vec<Vec<Reply>> {
        for Party { client, wire, .. } in &mut self.0 {
            let frames = calls.iter().map(|call| wire.encode(&call.args));
            client.write(&Vec::from_iter(frames).concat());
        }
        let read = |party: &mut Party| {
            let value = party.client.read();
            Reply { value, bytes: party.client.last_reply().to_vec() }
        };
        calls.iter().map(|_| self.each(read)).collect()
    }
}
