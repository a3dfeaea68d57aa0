//! One client's requests, replies and pushes.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use super::link::Link;
use super::pairing::{Answer, Pairing, Ticket};
use super::routes::open_frame;
use super::socket::Deadline;
use super::{Error, Options, Result};
use crate::resp::BULK_OVERHEAD;
use crate::{Protocol, Value, encode_resp, encode_respb};

/// A client with its own database, transaction, subscriptions and blocking state.
///
/// Dropping it closes it on the server, even if it is blocked. Commands whose replies have not
/// arrived by then may or may not run.
pub struct Channel {
    link: Arc<Link>,
    mux: u16,
    inbox: Receiver<Value>,
    pairing: Pairing,
    timeout: Option<Duration>,
    has_quit: bool,
}

impl Channel {
    pub(super) fn open(link: Arc<Link>, options: &Options) -> Result<Self> {
        let (mux, inbox) = link.add_channel()?;
        let (pairing, timeout) = (Pairing::default(), options.timeout);
        let mut channel = Self { link, mux, inbox, pairing, timeout, has_quit: false };
        let deadline = Deadline::after(options.connect_timeout);
        if channel.link.protocol() == Protocol::Respb {
            let frame = open_frame(mux);
            channel.link.send(&frame, &[frame.len()], deadline)?;
            channel.pairing.expect(Answer::Reply);
        }
        let database = options.database.to_string();
        let select = (options.database != 0).then(|| vec![b"SELECT", database.as_bytes()]);
        let tickets = channel.submit(options.auth_command().into_iter().chain(select), deadline)?;
        for reply in channel.collect(0..tickets.end, deadline)? {
            if let Value::Error(text) = reply {
                return Err(Error::refused(&text));
            }
        }
        Ok(channel)
    }

    /// Sends a command, its name first, and waits for its reply.
    ///
    /// The reply to `SUBSCRIBE` and its kin is the first confirmation, a [`Value::Push`]. Those for
    /// further names come from [`next_push`](Self::next_push).
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Value> {
        let deadline = Deadline::after(self.timeout);
        let tickets = self.submit([args], deadline)?;
        self.reply(tickets.start, deadline)
    }

    /// Sends the commands together, and returns one reply for each.
    pub fn pipeline<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[A]>>,
    ) -> Result<Vec<Value>> {
        let deadline = Deadline::after(self.timeout);
        let tickets = self.submit(commands, deadline)?;
        self.collect(tickets, deadline)
    }

    /// Sends a command. Its reply is kept for [`receive`](Self::receive), whatever is called first.
    pub fn send(&mut self, args: &[impl AsRef<[u8]>]) -> Result<()> {
        self.submit([args], Deadline::after(self.timeout)).map(drop)
    }

    /// Waits for the reply to the oldest [`send`](Self::send). A timeout gives that reply up.
    pub fn receive(&mut self) -> Result<Value> {
        let ticket = self.pairing.oldest_wanted().ok_or(Error::Usage("no reply is owed"))?;
        self.reply(ticket, Deadline::after(self.timeout))
    }

    /// Waits for a frame that answers no request, and returns `None` if `timeout` passes first.
    ///
    /// Published messages are [`Value::Push`] in every protocol. They queue until they are taken.
    ///
    /// ```
    /// # use pinion_protocol::{Value, client::Options};
    /// # mod doc { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs")); }
    /// # let (_server, path) = doc::start_server();
    /// # let connection = Options::new().connect_unix(path)?;
    /// let mut listener = connection.channel()?;
    /// listener.call(&["SUBSCRIBE", "news"])?;
    /// connection.channel()?.call(&["PUBLISH", "news", "hello"])?;
    ///
    /// let message = ["message", "news", "hello"].map(|text| Value::Bulk(text.into()));
    /// assert_eq!(listener.next_push(None)?, Some(Value::Push(message.into())));
    /// # Ok::<(), pinion_protocol::client::Error>(())
    /// ```
    pub fn next_push(&mut self, timeout: Option<Duration>) -> Result<Option<Value>> {
        match self.read_until(Deadline::after(timeout), |pairing| !pairing.pushes.is_empty()) {
            Ok(()) | Err(Error::Timeout) => Ok(self.pairing.pushes.pop_front()),
            Err(error) => Err(error),
        }
    }

    /// Replaces [`Options::timeout`] for this channel.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.timeout = timeout;
    }

    /// Queues all of the commands, or none.
    fn submit<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[A]>>,
        deadline: Deadline,
    ) -> Result<Range<Ticket>> {
        let (mut bytes, mut ends, mut answers) = (Vec::new(), Vec::new(), Vec::new());
        let mut has_quit = self.has_quit;
        for command in commands {
            // In RESPB, a frame after QUIT would start a new client on database 0.
            if has_quit {
                return Err(Error::Closed);
            }
            let answer = Answer::to(command.as_ref())?;
            has_quit = answer == Answer::Quit;
            self.encode(command.as_ref(), &mut bytes)?;
            ends.push(bytes.len());
            answers.push(answer);
        }
        self.link.send(&bytes, &ends, deadline)?;
        self.has_quit = has_quit;
        let first = self.pairing.next_ticket();
        answers.into_iter().for_each(|answer| self.pairing.expect(answer));
        Ok(first..self.pairing.next_ticket())
    }

    fn encode(&self, args: &[impl AsRef<[u8]>], out: &mut Vec<u8>) -> Result<()> {
        let size: u64 = args.iter().map(|arg| (arg.as_ref().len() + BULK_OVERHEAD) as u64).sum();
        match self.link.protocol() {
            Protocol::Respb if size > u32::MAX.into() => {
                return Err(Error::Usage("a RESPB command must be under 4 GB"));
            }
            Protocol::Respb => encode_respb(args, self.mux, out),
            _ => encode_resp(args, out),
        }
        Ok(())
    }

    fn reply(&mut self, ticket: Ticket, deadline: Deadline) -> Result<Value> {
        let waited = self.read_until(deadline, |pairing| pairing.has_answered(ticket));
        self.pairing.take(ticket).ok_or_else(|| waited.err().unwrap_or(Error::Closed))
    }

    fn collect(&mut self, tickets: Range<Ticket>, deadline: Deadline) -> Result<Vec<Value>> {
        let waited = self.read_until(deadline, |pairing| {
            tickets.clone().next_back().is_none_or(|last| pairing.has_answered(last))
        });
        let replies = tickets.filter_map(|ticket| self.pairing.take(ticket)).collect();
        waited.map(|()| replies)
    }

    fn read_until(&mut self, deadline: Deadline, done: impl Fn(&Pairing) -> bool) -> Result<()> {
        while !done(&self.pairing) {
            if self.has_quit && !self.pairing.owes_replies() {
                return Err(Error::Closed);
            }
            match self.inbox.recv_timeout(deadline.left()) {
                Ok(value) => self.pairing.accept(value),
                Err(RecvTimeoutError::Timeout) => return Err(Error::Timeout),
                Err(RecvTimeoutError::Disconnected) => return Err(self.link.failure()),
            }
        }
        Ok(())
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.link.close_channel(self.mux);
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("mux", &self.mux).finish_non_exhaustive()
    }
}
