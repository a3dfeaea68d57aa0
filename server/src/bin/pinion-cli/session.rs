//! Runs commands on the server and prints their replies.

use std::env;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use pinion_protocol::Value;
use pinion_protocol::client::{self, Channel};

use crate::options::Options;
use crate::{Outcome, format, frames, is_any};

const SUBSCRIBES: &[&str] = &["subscribe", "psubscribe", "ssubscribe"];
const UNSUBSCRIBES: &[&str] = &["unsubscribe", "punsubscribe", "sunsubscribe"];

/// Their replies are whole lines for people, which RESP2 has no way to mark.
const REPORTS: &[&str] = &["info", "lolwut", "client list", "client info", "memory doctor"];

const CHANNEL_ENDED: &[u8] = b"ERR channel was closed by the server";

pub struct Session {
    options: Options,
    raw: bool,
    /// `None` after a failure. The next command connects again.
    channel: Option<Channel>,
    database: u32,
    in_transaction: bool,
}

impl Session {
    pub fn open(options: Options) -> Outcome<Self> {
        let raw = options.raw || !options.no_raw && !io::stdout().is_terminal();
        let database = options.database;
        let mut session = Self { options, raw, channel: None, database, in_transaction: false };
        session.channel = Some(session.connect()?);
        Ok(session)
    }

    fn connect(&self) -> Outcome<Channel> {
        let Options { host, port, socket, user, password, .. } = &self.options;
        let wanted = self.options.protocol();
        let mut settings = client::Options::new().protocol(wanted).database(self.database);
        let password = password.clone().map(Vec::from);
        match password.or_else(|| Some(env::var_os("REDISCLI_AUTH")?.into_vec())) {
            Some(password) => settings = settings.login(user.as_deref(), password),
            None if user.is_some() => return Err("--user needs -a or REDISCLI_AUTH".into()),
            None => {}
        }
        if self.options.frames {
            settings = settings.tap(frames::show);
        }
        let address = self.options.address();
        let explain = |error| format!("cannot connect to {address}: {error}");
        let connection = match socket {
            Some(path) => settings.connect_unix(path),
            None => settings.connect_tcp((host.as_str(), *port)),
        };
        let connection = connection.map_err(explain)?;
        if connection.protocol() != wanted {
            let [wanted, used] = [wanted, connection.protocol()]
                .map(|protocol| format!("{protocol:?}").to_uppercase());
            eprintln!("{address} does not speak {wanted}: using {used}");
        }
        Ok(connection.channel().map_err(explain)?)
    }

    /// Returns whether the reply was a success. A subscription or `MONITOR` returns only when it fails.
    pub fn run(&mut self, command: &[Vec<u8>]) -> Outcome<bool> {
        let mut channel = self.channel.take().map_or_else(|| self.connect(), Ok)?;
        let reply = match channel.call(command) {
            Err(client::Error::Closed) if is_any(command, &["shutdown"]) => return Ok(true),
            reply => reply.inspect_err(|_| self.in_transaction = false)?,
        };
        match &reply {
            Value::Bulk(text) | Value::Verbatim { text, .. } if is_any(command, REPORTS) => {
                io::stdout().write_all(text)?;
            }
            _ => print(&reply, self.raw)?,
        }
        if matches!(reply, Value::Push(_)) {
            self.print_later_pushes(&mut channel, command)?;
        }
        if is_any(command, &["monitor"]) && matches!(&reply, Value::Status(text) if text == b"OK") {
            while let Some(line) = channel.next_push(None)? {
                print(&line, self.raw)?;
            }
        }
        while let Ok(Some(push)) = channel.next_push(Some(Duration::ZERO)) {
            print(&push, self.raw)?;
        }
        if matches!(&reply, Value::Error(text) if text == CHANNEL_ENDED) {
            self.in_transaction = false;
        } else {
            self.follow_state(command, &reply);
            self.channel = Some(channel);
        }
        Ok(!matches!(reply, Value::Error(_)))
    }

    fn print_later_pushes(&self, channel: &mut Channel, command: &[Vec<u8>]) -> Outcome {
        let mut print_next =
            || channel.next_push(None)?.map_or(Ok(()), |push| print(&push, self.raw));
        if is_any(command, UNSUBSCRIBES) {
            command.iter().skip(2).try_for_each(|_| print_next())?;
        } else if is_any(command, SUBSCRIBES) {
            if !self.raw {
                eprintln!("Reading messages... (press Ctrl-C to quit)");
            }
            loop {
                print_next()?;
            }
        }
        Ok(())
    }

    /// Keeps what the prompt shows, and the database that a new connection selects.
    fn follow_state(&mut self, command: &[Vec<u8>], reply: &Value) {
        let is = |name| is_any(command, &[name]);
        let took_effect = matches!(reply, Value::Status(text) if text != b"QUEUED");
        if is("exec") || is("discard") {
            self.in_transaction = false;
        } else if took_effect && is("multi") {
            self.in_transaction = true;
        } else if took_effect && is("reset") {
            (self.database, self.in_transaction) = (0, false);
        } else if let [_, index] = command
            && took_effect
            && is("select")
            && let Ok(database) = String::from_utf8_lossy(index).parse()
        {
            self.database = database;
        }
    }

    pub fn prompt(&self) -> String {
        if self.channel.is_none() {
            return "not connected> ".into();
        }
        let database = if self.database == 0 { "" } else { &format!("[{}]", self.database) };
        let transaction = if self.in_transaction { "(TX)" } else { "" };
        format!("{}{database}{transaction}> ", self.options.address())
    }

    /// The server's commands and subcommands, sorted; none if it will not say.
    pub fn command_names(&mut self) -> Vec<String> {
        let reply = self.channel.as_mut().map(|channel| channel.call(&["COMMAND", "LIST"]));
        let Some(Ok(Value::Array(names))) = reply else { return Vec::new() };
        let spell = |name| String::from_utf8_lossy(&format::raw(name)).replace('|', " ");
        let mut names = Vec::from_iter(names.iter().map(|name| spell(name).to_lowercase()));
        names.sort();
        names
    }
}

fn print(value: &Value, raw: bool) -> Outcome {
    let mut text = if raw { format::raw(value) } else { format::annotated(value, 0) };
    text.push(b'\n');
    Ok(io::stdout().write_all(&text)?)
}
