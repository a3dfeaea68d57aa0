//! One socket, with a thread that reads it and a thread that writes it.
//!
//! Callers touch only queues. So replies drain while a pipeline is still being written, a timeout
//! never cuts a frame short, and whatever is queued during one write goes out in the next.

use std::mem;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::routes::Routes;
use super::socket::{Deadline, FrameReader, Socket};
use super::{Direction, Error, Options, Result};
use crate::{Protocol, ReplyDecoder, Value};

/// Senders wait while this many bytes are queued.
const OUTBOX_LIMIT: usize = 1024 * 1024;
/// How long a dropped link waits for a server that has stopped reading.
const LINGER: Duration = Duration::from_secs(5);

/// Dropping it closes the socket, once what is queued has been written.
pub(super) struct Link(Arc<Shared>);

struct Shared {
    socket: Arc<Socket>,
    protocol: Protocol,
    options: Options,
    state: Mutex<State>,
    has_work: Condvar,
    has_room: Condvar,
}

#[derive(Default)]
struct State {
    outbox: Vec<u8>,
    routes: Routes,
    dropped: bool,
    failure: Option<Error>,
}

impl State {
    fn check(&self) -> Result<()> {
        self.failure.as_ref().map_or(Ok(()), |failure| Err(failure.duplicate()))
    }
}

impl Link {
    pub(super) fn start(
        mut reader: FrameReader,
        protocol: Protocol,
        options: Options,
    ) -> Result<Self> {
        reader.decoder = ReplyDecoder::new(protocol);
        let socket = reader.socket.clone();
        socket.set_read_deadline(Deadline::NEVER)?;
        socket.set_write_timeout(LINGER)?;
        let (state, has_work, has_room) = Default::default();
        let link = Self(Arc::new(Shared { socket, protocol, options, state, has_work, has_room }));
        link.spawn("pinion-writer", Shared::write_requests)?;
        link.spawn("pinion-reader", move |shared| {
            loop {
                let frame = reader.read(Deadline::NEVER)?;
                lock(&shared.state).routes.deliver(frame.mux, frame.value);
            }
        })?;
        Ok(link)
    }

    /// The link ends when `work` does, even by a panic in the tap.
    fn spawn(
        &self,
        name: &str,
        work: impl FnOnce(&Shared) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let shared = self.0.clone();
        let run = move || {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&shared)));
            shared.end(outcome.ok().and_then(Result::err).unwrap_or(Error::Closed));
        };
        thread::Builder::new().name(name.into()).spawn(run).map(drop).map_err(Error::Io)
    }

    pub(super) fn protocol(&self) -> Protocol {
        self.0.protocol
    }

    pub(super) fn add_channel(&self) -> Result<(u16, Receiver<Value>)> {
        let mut state = lock(&self.0.state);
        state.check()?;
        state.routes.add(self.0.protocol)
    }

    /// The tap runs under the lock here, since closes must go out in the order that `Routes` notes.
    pub(super) fn close_channel(&self, mux: u16) {
        let mut state = lock(&self.0.state);
        if self.0.protocol == Protocol::Respb && state.failure.is_none() {
            let frame = state.routes.close(mux);
            (self.0.options.tap)(Direction::Sent, &frame);
            state.outbox.extend(frame);
            self.0.has_work.notify_one();
        }
    }

    /// Queues all of the frames that end at `ends` in `bytes`, or none.
    pub(super) fn send(&self, bytes: &[u8], ends: &[usize], deadline: Deadline) -> Result<()> {
        let shared = &self.0;
        let full = |state: &mut State| state.outbox.len() >= OUTBOX_LIMIT;
        let waited = shared.has_room.wait_timeout_while(lock(&shared.state), deadline.left(), full);
        let (state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        state.check()?;
        if wait.timed_out() {
            return Err(Error::Timeout);
        }
        drop(state);
        let mut start = 0;
        for &end in ends {
            (shared.options.tap)(Direction::Sent, &bytes[mem::replace(&mut start, end)..end]);
        }
        let mut state = lock(&shared.state);
        state.check()?;
        state.outbox.extend_from_slice(bytes);
        drop(state);
        shared.has_work.notify_one();
        Ok(())
    }

    /// Why the link has ended.
    pub(super) fn failure(&self) -> Error {
        lock(&self.0.state).check().err().unwrap_or(Error::Closed)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        lock(&self.0.state).dropped = true;
        self.0.has_work.notify_one();
    }
}

impl Shared {
    fn write_requests(&self) -> Result<()> {
        let mut batch = Vec::new();
        loop {
            let mut state = lock(&self.state);
            state.check()?;
            if !state.outbox.is_empty() {
                mem::swap(&mut state.outbox, &mut batch);
                drop(state);
                self.has_room.notify_all();
                match self.socket.write(&batch, || !lock(&self.state).dropped) {
                    // The reader ends the link, after the replies that came before the close.
                    Ok(()) | Err(Error::Closed) => batch.clear(),
                    Err(error) => return Err(error),
                }
                batch.shrink_to(OUTBOX_LIMIT);
            } else if state.dropped {
                return Ok(());
            } else {
                drop(self.has_work.wait(state));
            }
        }
    }

    /// Dropping the routes wakes every channel.
    fn end(&self, failure: Error) {
        let mut state = lock(&self.state);
        *state = State { failure: state.failure.take().or(Some(failure)), ..State::default() };
        self.socket.shut_down();
        self.has_work.notify_one();
        self.has_room.notify_all();
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
