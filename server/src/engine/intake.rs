//! Decoding frames from connections into a round.

use pinion_protocol::{
    Decoded, Framing, Limits, Opcode, Protocol, ProtocolError, RESPB_HANDSHAKE, Reply, Request,
    RequestDecoder, encode_resp, split_line,
};
use pinion_store::memory::{prefetch_all, prefetch_near};

use super::route::Routed;
use super::{COMMANDS_PER_TURN, Engine, Source};
use crate::base::buffers::{CHUNK_SIZE, Chunk};
use crate::client::ReplyMode::{On, SkipNext, Skipping};
use crate::client::{ChannelId, ConnectionId, Input, Phase};
use crate::round::{Op, Round, Task};

/// Receive buffers have left the nearer caches by the time that they are decoded.
pub(super) const READ_AHEAD: usize = 512;

/// One source's decoding in one round.
pub(super) struct Intake {
    source: Source,
    connection: ConnectionId,
    pub(super) decoder: RequestDecoder,
    pub(super) limits: Limits,
    /// How many more frames it may decode before others have their turn.
    pub(super) budget: usize,
}

/// Why decoding left a chunk.
enum Stop {
    Exhausted,
    Incomplete(usize),
    /// The source is listed again when it can go on.
    Busy,
    Malformed(ProtocolError),
}

impl Engine {
    /// Decodes until the round has about `commands` commands, giving each source at most one go.
    pub(super) fn decode_round(&mut self, commands: usize) -> Option<Box<Round>> {
        let needs_round = !self.is_busy() && std::mem::take(&mut self.upkeep.needs_round);
        let cuts = self.is_cut_wanted();
        if self.sources.is_empty() && !needs_round && !cuts {
            return None;
        }
        self.gauge_memory();
        let new = || Box::new(Round::new(self.shard, self.stores.len()));
        let mut round = self.spare_rounds.pop().unwrap_or_else(new);
        self.last_sequence += 1;
        (round.sequence, round.began) = (self.last_sequence, self.now);
        round.notifies = self.has_listeners() && !self.is_busy();
        if cuts {
            self.push_cut(self.own_op(), &mut round);
        }
        if needs_round {
            round.push(self.shard, Op { task: Task::ServeWaiters, ..self.own_op() }, 0..0);
            round.is_complex = true;
        }
        for _ in 0..self.sources.len() {
            // Alone, a shard loses little by keeping other clients out from behind a script.
            if round.answers.len() < commands
                && !(round.has_script && self.shard_count() == 1)
                && let Some(source) = self.sources.pop_front()
            {
                self.decode_source(source, &mut round);
            }
        }
        if round.notifies {
            self.push_notify(self.own_op(), &mut round);
        }
        Some(round)
    }

    pub(super) fn has_listeners(&self) -> bool {
        !self.routes.listeners.is_empty() && self.config.notify_keyspace_events.is_on()
    }

    /// The blank for an op that no client has asked for. Its command is never run.
    fn own_op(&self) -> Op {
        Op::whole(&self.table.all[0], 0, Framing::new(Protocol::Resp2, 0), 0)
    }

    fn decode_source(&mut self, source: Source, round: &mut Round) {
        let connection = match source {
            Source::Connection(id) => id,
            Source::Backlog(channel) => self.channels[channel].connection,
        };
        self.connections[connection].last_active = self.now;
        let decoder = std::mem::take(&mut self.input(source).0.decoder);
        let budget = if self.is_stalled() { 1 } else { self.connections[connection].budget };
        let mut intake =
            Intake { source, connection, decoder, limits: self.limits_of(connection), budget };
        let mut stop = Stop::Exhausted;
        while intake.budget > 0 && self.may_decode(&intake, round) {
            let (input, buffers) = self.input(source);
            let Some((chunk, start, one_frame)) = input.front(buffers) else { break };
            let (chunk, used) = (chunk.clone(), &mut 0);
            // Only gathering a frame makes a chunk this long.
            if chunk.len() - start > self.config.client_query_buffer_limit
                && !self.is_replay(connection)
            {
                self.drop_for_input(connection);
                break;
            }
            stop = round.with_lease(&chunk, |round, bytes| {
                let stop = self.decode_frames(&mut intake, &bytes[start..], one_frame, used, round);
                (*used > 0, stop)
            });
            drop(chunk);
            let (input, buffers) = self.input(source);
            input.consume(*used, if let Stop::Incomplete(need) = stop { need } else { 0 }, buffers);
            if let Source::Backlog(_) = source {
                self.connections[connection].backlog_bytes -= *used;
            }
            if matches!(stop, Stop::Busy | Stop::Malformed(_)) {
                break;
            }
        }
        self.input(source).0.decoder = intake.decoder;
        if let Stop::Malformed(error) = stop {
            self.refuse_connection(connection, error);
        }
        if intake.budget == 0 {
            let earned = &mut self.connections[connection].budget;
            *earned = (2 * budget).clamp(*earned, COMMANDS_PER_TURN);
        }
        self.finish_decoding(source, connection, intake.budget == 0);
    }

    fn input(&mut self, source: Source) -> (&mut Input, &mut crate::base::buffers::Buffers) {
        let input = match source {
            Source::Connection(id) => &mut self.connections[id].input,
            Source::Backlog(id) => {
                self.channels[id].backlog.get_or_insert_with(|| Box::new(Input::respb()))
            }
        };
        (input, &mut self.buffers)
    }

    /// A RESPB connection goes on whatever its channels are waiting for.
    #[inline(always)]
    fn may_decode(&self, intake: &Intake, round: &Round) -> bool {
        let connection = &self.connections[intake.connection];
        let sole_channel = match intake.source {
            Source::Connection(_)
                if connection.phase >= Phase::Closing || connection.overfull.is_some() =>
            {
                return false;
            }
            Source::Connection(_) if intake.decoder.is_respb() => None,
            Source::Connection(_) => connection.current.map(|(_, channel)| channel),
            Source::Backlog(channel) => Some(channel),
        };
        connection.phase < Phase::Dead
            && !connection.is_congested()
            && sole_channel.is_none_or(|channel| self.channels[channel].can_join(round.sequence))
    }

    #[inline(always)]
    fn decode_frames(
        &mut self,
        intake: &mut Intake,
        bytes: &'static [u8],
        one_frame: bool,
        used: &mut usize,
        round: &mut Round,
    ) -> Stop {
        // The channel whose run is open and can take a plain command, with its mux ID.
        let mut joined: Option<(u16, ChannelId)> = None;
        let mut last_call = None;
        if !one_frame {
            prefetch_all(&bytes[..bytes.len().min(CHUNK_SIZE)]);
        }
        loop {
            let (rest, base) = (&bytes[*used..], round.args.len());
            prefetch_near(rest.as_ptr().wrapping_add(READ_AHEAD));
            let (len, mux, request) =
                match intake.decoder.decode(rest, &intake.limits, &mut round.args) {
                    Ok(Decoded::Frame { len, mux, request }) => (len, mux, request),
                    Ok(Decoded::Incomplete { need }) => return Stop::Incomplete(need),
                    Err(error) => return Stop::Malformed(error),
                };
            *used += len;
            intake.budget -= 1;
            let (channel, routed) = match (joined, request) {
                (Some((open, channel)), Request::Command(opcode)) if open == mux => {
                    (channel, self.route(channel, opcode, base, round))
                }
                _ => self
                    .take_frame(intake, &rest[..len], mux, request, base, round)
                    .unwrap_or((0, Routed::Changed)),
            };
            joined = (routed == Routed::Plain).then_some((mux, channel));
            if routed == Routed::Deferred {
                round.args.truncate(base);
                match intake.source {
                    Source::Connection(_) if intake.decoder.is_respb() => {
                        self.set_aside(channel, &rest[..len])
                    }
                    _ => *used -= len,
                }
            }
            if routed != Routed::Plain {
                self.carry_out_requests(intake.connection, Some(&mut intake.decoder));
                intake.limits = self.limits_of(intake.connection);
                if !self.may_decode(intake, round) {
                    return Stop::Busy;
                }
            } else if let call = (channel, self.channels[channel].last_command)
                && last_call.replace(call) == Some(call)
                && !one_frame
            {
                *used += self.decode_repeats(intake, channel, &bytes[*used..], round);
            }
            if *used == bytes.len() || intake.budget == 0 || one_frame {
                return Stop::Exhausted;
            }
        }
    }

    /// Handles any frame. For a command, returns its channel and how it went.
    fn take_frame(
        &mut self,
        intake: &Intake,
        frame: &[u8],
        mux: u16,
        request: Request,
        base: usize,
        round: &mut Round,
    ) -> Option<(ChannelId, Routed)> {
        let channel = match (request, intake.source) {
            (Request::Empty, _) => return None,
            (Request::Handshake, _) => {
                let output = self.connections[intake.connection].output(&mut self.buffers);
                output.extend_from_slice(&RESPB_HANDSHAKE);
                self.switch_to_respb(intake.connection);
                return None;
            }
            (_, Source::Backlog(channel)) => channel,
            (_, Source::Connection(id)) => {
                let channel = self.channel_of(id, mux, intake.decoder.is_respb());
                if self.channels[channel].backlog.is_some()
                    || !self.channels[channel].can_join(round.sequence)
                {
                    round.args.truncate(base);
                    self.set_aside(channel, frame);
                    return None;
                }
                channel
            }
        };
        let framing = self.channels[channel].framing;
        if framing.mux() != mux {
            // Another channel's close frame, which has waited here for the frames before it.
            self.close_channel(channel);
            return None;
        }
        self.join(channel, round);
        let answer = match request {
            Request::CloseChannel(target) if target == mux => {
                self.close_channel(channel);
                Ok(())
            }
            // Closing works even from a channel that is refused, as it may be the way to make room.
            _ if let Err(refusal) = self.open_channel(channel)
                && !matches!(request, Request::CloseChannel(_)) =>
            {
                Err(refusal)
            }
            Request::Command(opcode) => return self.first_command(channel, opcode, base, round),
            Request::Escaped => return self.take_escaped(channel, frame, round),
            Request::OpenChannel(target) => self.open_other(intake.connection, target),
            Request::CloseChannel(target) => {
                if !self.close_other(channel, target, frame) {
                    return None;
                }
                Ok(())
            }
            Request::Refused(reason) => Err(reason),
            Request::Empty | Request::Handshake => Ok(()),
        };
        round.args.truncate(base);
        match answer {
            Ok(()) => round.answer_now(framing, |reply| reply.ok()),
            Err(reason) => self.answer_error(framing, reason.as_bytes(), round),
        }
        None
    }

    #[inline(never)]
    fn first_command(
        &mut self,
        id: ChannelId,
        opcode: Option<Opcode>,
        base: usize,
        round: &mut Round,
    ) -> Option<(ChannelId, Routed)> {
        let skipping = self.channels[id].shift_reply_mode(SkipNext, Skipping);
        let routed = self.route(id, opcode, base, round);
        let next_mode = if routed == Routed::Deferred { SkipNext } else { On };
        self.channels[id].shift_reply_mode(Skipping, next_mode);
        Some((id, if skipping && routed == Routed::Plain { Routed::Changed } else { routed }))
    }

    /// An inline command with escapes has no slices to hand out, so it is rewritten as an array.
    #[cold]
    fn take_escaped(
        &mut self,
        channel: ChannelId,
        line: &[u8],
        round: &mut Round,
    ) -> Option<(ChannelId, Routed)> {
        let mut array = Vec::new();
        encode_resp(&split_line(line)?, &mut array);
        round.with_lease(&Chunk::new(array), |round, array| {
            let base = round.args.len();
            let decoded = RequestDecoder::resp().decode(array, &self.limits, &mut round.args);
            let whole = decoded.is_ok() && round.args.len() > base;
            (true, whole.then(|| self.first_command(channel, None, base, round)).flatten())
        })
    }

    #[cold]
    fn refuse_connection(&mut self, id: ConnectionId, error: ProtocolError) {
        self.stats().count_error(b"ERR");
        let connection = &mut self.connections[id];
        tracing::debug!("closing {}: {error}", connection.endpoints.peer);
        let respb = connection.input.decoder.is_respb();
        let framing =
            Framing::new(if respb { Protocol::Respb } else { Protocol::Resp2 }, error.mux());
        Reply::new(&mut connection.farewell, framing).error(format!("ERR {error}").as_bytes());
        connection.phase = connection.phase.max(Phase::Closing);
        self.abandon_waits(id);
    }
}
