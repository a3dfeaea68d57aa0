//! Decoding frames from connections into a round.

use pinion_protocol::{
    Decoded, Framing, Limits, Opcode, Protocol, ProtocolError, RESPB_HANDSHAKE, Reply, Request,
    RequestDecoder, encode_resp, split_line,
};
use pinion_store::memory::{prefetch_all, prefetch_near};

use super::clients::Source;
use super::route::Routed;
use super::{COMMANDS_PER_TURN, Engine};
use crate::base::Gate;
use crate::base::buffers::{CHUNK_SIZE, Chunk};
use crate::base::events::Event;
use crate::client::ReplyMode::{On, SkipNext, Skipping};
use crate::client::{ChannelId, ConnectionId, Phase};
use crate::round::{Op, Round, Task};

/// How far ahead of the decoder its input is prefetched, since that has left the nearer caches.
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
    /// The source has to wait, and is listed again when it can go on.
    Busy,
    Malformed(ProtocolError),
}

impl Engine {
    /// Decodes until the round has about `commands` commands, giving each source at most one go.
    pub(super) fn decode_round(&mut self, commands: usize) -> Option<Box<Round>> {
        let needs_round = !self.gate.contains(Gate::BUSY) && self.take_wants_round();
        let (cuts, has_jobs) = (self.is_cut_wanted(), self.late_answers.has_due_jobs(self.gate));
        if self.clients.sources.is_empty() && !needs_round && !cuts && !has_jobs {
            return None;
        }
        self.deliver_invalidations();
        self.gauge_memory();
        let mut round = self.begin_round();
        if cuts {
            self.push_cut(self.own_op(), &mut round);
        }
        if has_jobs {
            self.push_jobs(&mut round);
        }
        if needs_round {
            round.push(self.shard, Op { task: Task::ServeWaiters, ..self.own_op() }, 0..0);
            round.is_complex = true;
        }
        for _ in 0..self.clients.sources.len() {
            // On a lone shard a script ends its round, so that later clients can get BUSY if it runs long.
            if round.answers.len() < commands
                && !(round.has_script && self.shard_count() == 1)
                && let Some(source) = self.clients.sources.pop_front()
            {
                self.decode_source(source, &mut round);
            }
        }
        if round.notifies {
            self.end_with_events(&mut round);
        }
        self.host.note(Event::Decoded { commands: round.answers.len() });
        Some(round)
    }

    #[inline]
    pub(super) fn begin_round(&mut self) -> Box<Round> {
        let mut round = self.rounds.begin(self.now);
        round.notifies = self.has_listeners() && !self.gate.contains(Gate::BUSY);
        round
    }

    #[inline]
    fn take_wants_round(&mut self) -> bool {
        match self.shard_count() {
            1 => self.partition.take_wants_round(),
            _ => std::mem::take(&mut self.upkeep.chores.wants_round),
        }
    }

    /// The starting point for an op that no client has asked for. Its command is never run.
    pub(super) fn own_op(&self) -> Op {
        Op::whole(&self.table.all[0], 0, Framing::new(Protocol::Resp2, 0), 0)
    }

    fn decode_source(&mut self, source: Source, round: &mut Round) {
        let connection = match source {
            Source::Connection(id) => id,
            Source::Backlog(channel) => self.clients.channels[channel].connection,
        };
        self.clients.connections[connection].last_active = self.now;
        let decoder = std::mem::take(&mut self.clients.input(source).0.decoder);
        let budget = if self.outbound.is_stalled(self.now) {
            1
        } else {
            self.clients.connections[connection].budget
        };
        let mut intake = Intake {
            source,
            connection,
            decoder,
            limits: self.settings.limits_of(&self.clients.connections[connection]),
            budget,
        };
        let mut stop = Stop::Exhausted;
        while intake.budget > 0
            && self.clients.may_decode(source, connection, &intake.decoder, round)
        {
            let (input, buffers) = self.clients.input(source);
            let Some((chunk, start, one_frame)) = input.front(buffers) else { break };
            let (chunk, mut offset) = (chunk.clone(), start);
            // Only gathering a frame makes a chunk this long.
            if chunk.len() - start
                > self.settings.input_allowance(&self.clients.connections[connection])
            {
                self.drop_for_input(connection);
                break;
            }
            round.args.open_input(&chunk);
            stop = self.decode_frames(&mut intake, &chunk, &mut offset, one_frame, round);
            round.args.close_input();
            let used = offset - start;
            drop(chunk);
            let (input, buffers) = self.clients.input(source);
            input.consume(used, if let Stop::Incomplete(need) = stop { need } else { 0 }, buffers);
            if let Source::Backlog(_) = source {
                self.clients.connections[connection].backlog_bytes -= used;
            }
            if matches!(stop, Stop::Busy | Stop::Malformed(_)) {
                break;
            }
        }
        self.clients.input(source).0.decoder = intake.decoder;
        if let Stop::Malformed(error) = stop {
            self.refuse_connection(connection, error);
        }
        if intake.budget == 0 {
            let earned = &mut self.clients.connections[connection].budget;
            *earned = (2 * budget).clamp(*earned, COMMANDS_PER_TURN);
        }
        self.finish_decoding(source, connection, intake.budget == 0);
    }

    /// Decodes the open chunk, which has these `bytes`, from `offset` on, and moves that along.
    #[inline(always)]
    fn decode_frames(
        &mut self,
        intake: &mut Intake,
        bytes: &[u8],
        offset: &mut usize,
        one_frame: bool,
        round: &mut Round,
    ) -> Stop {
        // The channel whose run is open and can take a plain command, with its mux ID.
        let mut joined: Option<(u16, ChannelId)> = None;
        let mut last_call = None;
        if !one_frame {
            prefetch_all(&bytes[*offset..bytes.len().min(*offset + CHUNK_SIZE)]);
        }
        loop {
            let (rest, base) = (&bytes[*offset..], round.args.len());
            prefetch_near(rest.as_ptr().wrapping_add(READ_AHEAD));
            let (len, mux, request) =
                match round.args.decode(&mut intake.decoder, *offset, &intake.limits) {
                    Ok(Decoded::Frame { len, mux, request }) => (len, mux, request),
                    Ok(Decoded::Incomplete { need }) => return Stop::Incomplete(need),
                    Err(error) => return Stop::Malformed(error),
                };
            *offset += len;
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
                    _ => *offset -= len,
                }
            }
            if routed != Routed::Plain {
                self.carry_out_follow_ups(intake.connection, Some(&mut intake.decoder));
                intake.limits =
                    self.settings.limits_of(&self.clients.connections[intake.connection]);
                if !self.clients.may_decode(
                    intake.source,
                    intake.connection,
                    &intake.decoder,
                    round,
                ) {
                    return Stop::Busy;
                }
            } else if let call = (channel, self.clients.channels[channel].last_command)
                && last_call.replace(call) == Some(call)
                && !one_frame
            {
                *offset = self.decode_repeats(intake, channel, bytes, *offset, round);
            }
            if *offset == bytes.len() || intake.budget == 0 || one_frame {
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
                let output =
                    self.clients.connections[intake.connection].output(&mut self.clients.buffers);
                output.extend_from_slice(&RESPB_HANDSHAKE);
                self.clients.switch_to_respb(intake.connection, self.now);
                return None;
            }
            (_, Source::Backlog(channel)) => channel,
            (_, Source::Connection(id)) => {
                let channel = self.channel_of(id, mux, intake.decoder.is_respb());
                if self.clients.channels[channel].backlog.is_some()
                    || !self.clients.channels[channel].can_join(round.sequence)
                {
                    round.args.truncate(base);
                    self.set_aside(channel, frame);
                    return None;
                }
                channel
            }
        };
        let framing = self.clients.channels[channel].framing;
        if framing.mux() != mux {
            // Another channel's close frame, which has waited here for the frames before it.
            self.close_channel(channel);
            return None;
        }
        self.clients.join(channel, round);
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

    /// Routes a command that does not follow a plain one of its channel, and so may be one whose
    /// reply `CLIENT REPLY SKIP` drops.
    #[inline(never)]
    fn first_command(
        &mut self,
        id: ChannelId,
        opcode: Option<Opcode>,
        base: usize,
        round: &mut Round,
    ) -> Option<(ChannelId, Routed)> {
        let skipping = self.clients.channels[id].shift_reply_mode(SkipNext, Skipping);
        let routed = self.route(id, opcode, base, round);
        let next_mode = if routed == Routed::Deferred { SkipNext } else { On };
        self.clients.channels[id].shift_reply_mode(Skipping, next_mode);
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
        let base = round.args.len();
        let is_whole = round.args.decode_whole(&Chunk::new(array), &self.settings.frame_limits());
        is_whole.then(|| self.first_command(channel, None, base, round))?
    }

    #[cold]
    fn refuse_connection(&mut self, id: ConnectionId, error: ProtocolError) {
        self.stats().count_error(b"ERR");
        let connection = &mut self.clients.connections[id];
        tracing::debug!("closing {}: {error}", connection.endpoints.peer);
        let respb = connection.input.decoder.is_respb();
        let framing =
            Framing::new(if respb { Protocol::Respb } else { Protocol::Resp2 }, error.mux());
        Reply::new(&mut connection.farewell, framing).error(format!("ERR {error}").as_bytes());
        connection.phase = connection.phase.max(Phase::Closing);
        self.abandon_waits(id);
    }
}
