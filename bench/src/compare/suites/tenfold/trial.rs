//! One run of a case on one server.

use std::thread;
use std::time::{Duration, Instant};

use pinion_protocol::client::Channel;
use pinion_protocol::{Value, split_line};

use super::cases::Step;
use crate::compare::contender::REPLY_TIMEOUT;
use crate::compare::server::Server;
use crate::{Result, interrupt};

const DEPTH: usize = 100;
const POLL: Duration = Duration::from_millis(20);

pub struct Trial<'a> {
    server: &'a Server,
    count: usize,
    control: Channel,
    /// The other clients, with their IDs. They connect when a step first needs them.
    crowd: Vec<(Channel, i64)>,
    crowd_is_blocked: bool,
}

impl<'a> Trial<'a> {
    pub fn new(server: &'a Server, count: usize) -> Result<Self> {
        let control = server.channel(REPLY_TIMEOUT)?;
        Ok(Self { server, count, control, crowd: Vec::new(), crowd_is_blocked: false })
    }

    /// Returns the server's CPU time for each of the step's n calls, in microseconds.
    pub fn measure(&mut self, step: Step) -> Result<f64> {
        if matches!(step, Step::Each(_) | Step::Block(_)) {
            self.connect_crowd()?;
        }
        let before = self.server.cpu_time()?;
        self.take(step).map_err(|problem| format!("{}: {problem}", super::title(step)))?;
        Ok((self.server.cpu_time()? - before).as_secs_f64() * 1e6 / self.count as f64)
    }

    fn connect_crowd(&mut self) -> Result<()> {
        while self.crowd.len() < self.count {
            interrupt::check()?;
            let mut client = self.server.channel(REPLY_TIMEOUT)?;
            let Value::Integer(id) = accepted(client.call(&["CLIENT", "ID"]))? else {
                return Err("CLIENT ID gave no number".to_owned());
            };
            self.crowd.push((client, id));
        }
        Ok(())
    }

    fn take(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Once(command) => accepted(self.control.call(&fill_in(command, 1, 0))).map(drop),
            Step::Repeat(command) => {
                self.repeat(command)?;
                if std::mem::take(&mut self.crowd_is_blocked) { self.hear_crowd() } else { Ok(()) }
            }
            Step::Each(command) => {
                self.send_from_crowd(command)?;
                self.hear_crowd()
            }
            Step::Block(command) => {
                self.send_from_crowd(command)?;
                self.crowd_is_blocked = true;
                self.await_info(&format!("blocked_clients:{}", self.count))
            }
            Step::HangUp => {
                self.crowd.clear();
                self.await_info("connected_clients:1")
            }
        }
    }

    fn repeat(&mut self, command: &str) -> Result<()> {
        let mut ids = self.crowd.iter().rev().map(|&(_, id)| id);
        for numbers in Vec::from_iter(1..=self.count).chunks(DEPTH) {
            interrupt::check()?;
            let calls = numbers.iter().map(|&it| fill_in(command, it, ids.next().unwrap_or(0)));
            let replies = self.control.pipeline(calls).map_err(|error| error.to_string())?;
            replies.into_iter().try_for_each(|reply| accepted(Ok(reply)).map(drop))?;
        }
        Ok(())
    }

    fn send_from_crowd(&mut self, command: &str) -> Result<()> {
        self.crowd.iter_mut().zip(1..).try_for_each(|((client, id), number)| {
            client.send(&fill_in(command, number, *id)).map_err(|error| error.to_string())
        })
    }

    fn hear_crowd(&mut self) -> Result<()> {
        self.crowd.iter_mut().try_for_each(|(client, _)| accepted(client.receive()).map(drop))
    }

    fn await_info(&mut self, wanted: &str) -> Result<()> {
        let deadline = Instant::now() + REPLY_TIMEOUT;
        while Instant::now() < deadline {
            interrupt::check()?;
            thread::sleep(POLL);
            if let Value::Bulk(info) = accepted(self.control.call(&["INFO", "clients"]))?
                && String::from_utf8_lossy(&info).lines().any(|line| line == wanted)
            {
                return Ok(());
            }
        }
        Err(format!("INFO did not show {wanted} within {REPLY_TIMEOUT:?}"))
    }
}

fn fill_in(command: &str, number: usize, id: i64) -> Vec<Vec<u8>> {
    let line = command.replace('#', &number.to_string()).replace("@ID", &id.to_string());
    split_line(line.as_bytes()).expect("the cases' quotes are balanced")
}

fn accepted(reply: pinion_protocol::client::Result<Value>) -> Result<Value> {
    match reply.map_err(|error| error.to_string())? {
        Value::Error(message) => Err(String::from_utf8_lossy(&message).into_owned()),
        value => Ok(value),
    }
}
