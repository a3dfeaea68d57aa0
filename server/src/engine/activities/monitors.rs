//! Counting calls, and showing them to the clients in `MONITOR`.
//!
//! A command's own shard writes its line, and once a turn sends its lines to the shards that have
//! monitors.

use std::fmt::Write;
use std::sync::Arc;

use pinion_protocol::{Arg, Reply};
use pinion_store::spec::Flags;

use crate::base::host::{MICROSECOND, SECOND};
use crate::base::text::escape_controls;
use crate::base::{ShardSet, lock};
use crate::client::{Address, ChannelId};
use crate::commands::table::Registered;
use crate::engine::clients::Clients;
use crate::engine::{Engine, Message};
use crate::round::Op;
use crate::shared::shown_arguments;

/// Once a turn has written this many bytes of lines, it leaves out those of scripts' commands.
const MAX_LINES: usize = 64 << 20;

#[derive(Default)]
pub(in crate::engine) struct Monitors {
    /// The shards that have a client in `MONITOR`.
    pub(in crate::engine) shards: ShardSet,
    /// The lines of this turn's commands, each ending in a line feed.
    lines: String,
    /// This shard's monitors, each with the frames that wait until its own command is answered.
    own: Vec<(ChannelId, Vec<u8>)>,
}

impl Monitors {
    /// Frames the lines for each of this shard's monitors.
    pub(in crate::engine) fn take_lines(&mut self, lines: &str, clients: &Clients) {
        for (id, frames) in &mut self.own {
            let framing = clients.channels[*id].framing;
            lines.lines().for_each(|line| Reply::new(frames, framing).status(line));
        }
    }

    /// Whether any monitor has frames that can be sent now.
    pub(in crate::engine) fn has_lines(&self, clients: &Clients) -> bool {
        self.own
            .iter()
            .any(|(id, frames)| !frames.is_empty() && clients.channels[*id].open_runs == 0)
    }

    pub(in crate::engine) fn has_own(&self) -> bool {
        !self.own.is_empty()
    }
}

impl Engine {
    /// Call once for each command that runs, on its client's shard.
    #[inline]
    pub(in crate::engine) fn note_call(&mut self, op: &Op, args: &[Arg]) {
        self.stats().by_command.of(op.command).calls.add(1);
        if !self.monitors.shards.is_empty() && !op.command.spec.flags.has(Flags::ADMIN) {
            self.write_monitor_line(op, args);
        }
    }

    /// The same for a command that a script calls, on the shard that runs it.
    #[inline]
    pub(in crate::engine) fn note_script_call(
        &mut self,
        command: &Registered,
        database: u16,
        args: &[Arg],
    ) {
        self.stats().by_command.of(command).calls.add(1);
        self.stats().commands.add(1);
        if !self.monitors.shards.is_empty() && self.monitors.lines.len() < MAX_LINES {
            self.write_line(database, "lua", args);
        }
    }

    #[cold]
    fn write_monitor_line(&mut self, op: &Op, args: &[Arg]) {
        let connection =
            &self.clients.connections[self.clients.channels[op.channel as usize].connection];
        if connection.is_replay() {
            return;
        }
        let peer = match &connection.endpoints.peer {
            Address::Tcp(address) => address.to_string(),
            path => format!("unix:{}", escape_controls(&path.name())),
        };
        // `SELECT` is shown in the database that it has chosen.
        self.write_line(self.clients.channels[op.channel as usize].database, &peer, args);
    }

    #[cold]
    fn write_line(&mut self, database: u16, peer: &str, args: &[Arg]) {
        let time = self.host.now().saturating_add_signed(self.host.wall_offset());
        let (seconds, micros) = (time / SECOND, time % SECOND / MICROSECOND);
        let line = &mut self.monitors.lines;
        // Writing to a string cannot fail.
        let _ = write!(line, "{seconds}.{micros:06} [{database} {peer}]");
        shown_arguments(args).for_each(|arg| push_quoted(line, &arg.to_text()));
        line.push('\n');
    }

    pub(in crate::engine) fn start_monitoring(&mut self, id: ChannelId) {
        if self.monitors.own.iter().all(|&(monitor, _)| monitor != id) {
            self.monitors.own.push((id, Vec::new()));
            self.announce_monitor(id, true);
        }
    }

    pub(in crate::engine) fn stop_monitoring(&mut self, id: ChannelId) {
        if self.monitors.own.extract_if(.., |(monitor, _)| *monitor == id).count() > 0 {
            self.announce_monitor(id, false);
        }
    }

    fn announce_monitor(&mut self, id: ChannelId, started: bool) {
        let channel = &self.clients.channels[id];
        // Like a subscriber, a monitor is never idle and has the pubsub output limits.
        let subscriptions = &mut self.clients.connections[channel.connection].subscriptions;
        *subscriptions = if started { *subscriptions + 1 } else { *subscriptions - 1 };
        if let Some(info) = &channel.info {
            lock(&info.labels).flags.set(b'O', started);
        }
        let (shard, has_any) = (self.shard, self.monitors.has_own());
        self.shared.change_controls(|controls| match has_any {
            true => controls.monitoring.insert(shard),
            false => controls.monitoring.remove(shard),
        });
        self.follow_config();
    }

    /// Ends a turn.
    #[inline]
    pub(in crate::engine) fn feed_monitors(&mut self) {
        if !self.monitors.lines.is_empty() {
            let lines = Arc::new(std::mem::take(&mut self.monitors.lines));
            for shard in self.monitors.shards.iter() {
                self.post(shard, Message::Monitored(lines.clone()));
            }
            self.outbound.wake_sleepers();
        }
        if self.monitors.has_own() {
            self.write_to_monitors();
        }
    }

    #[cold]
    fn write_to_monitors(&mut self) {
        let mut overfull = Vec::new();
        for index in 0..self.monitors.own.len() {
            let (id, frames) = &mut self.monitors.own[index];
            let (id, channel) = (*id, &self.clients.channels[*id]);
            let connection = channel.connection;
            let unsent = self.clients.connections[connection].unsent() + frames.len();
            if (1..=unsent).contains(&self.settings.config.client_output_buffer_limit.pubsub.hard) {
                overfull.push(connection);
            } else if !frames.is_empty() && channel.open_runs == 0 {
                let frames = std::mem::take(frames);
                self.clients.write_to(id, |out| out.extend(frames));
                self.clients.flag(connection);
            }
        }
        overfull.into_iter().for_each(|connection| self.drop_for_output(connection));
    }
}

fn push_quoted(line: &mut String, bytes: &[u8]) {
    line.push_str(" \"");
    for &byte in bytes {
        match byte {
            0x07 => line.push_str("\\a"),
            0x08 => line.push_str("\\b"),
            b'\'' => line.push('\''),
            _ => line.extend(byte.escape_ascii().map(char::from)),
        }
    }
    line.push('"');
}
