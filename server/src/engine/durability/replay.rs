//! Replaying this shard's shares of the data files, as the requests of a connection that has no socket.

use std::ops::Range;
use std::sync::Arc;

use pinion_protocol::{Protocol, ReplyDecoder, Value, respb_reply_len};
use pinion_store::spec::{Action, DataCommand};

use crate::acl::Users;
use crate::base::buffers::Chunk;
use crate::base::{Gate, ShardSet, Splices};
use crate::client::{ChannelId, ConnectionId, Endpoints, Input, Phase, Standing};
use crate::engine::Engine;
use crate::engine::clients::Clients;
use crate::engine::route::Routed;
use crate::persistence::{deal, frame_end};
use crate::round::{Answer, Attachment, Op, Round};
use crate::shared::replay_queue::{Refusal, Share, Task};

/// How a RESPB reply that is an error begins.
const ERROR_FRAME: [u8; 2] = [0x80, 0x01];

#[derive(Default)]
pub(in crate::engine) struct Replay {
    /// From the shard's first frames until the files are loaded.
    connection: Option<ConnectionId>,
    running: Option<Running>,
    /// After a refusal the load fails, and nothing later matters.
    has_failed: bool,
}

/// The share that the connection has.
struct Running {
    /// Holding them keeps the shard from adding each share's buffer to its spare ones.
    frames: Chunk,
    positions: Vec<u32>,
    borrows: bool,
    answered: usize,
    refusal: Option<Refusal>,
}

impl Replay {
    #[inline]
    pub(in crate::engine) fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// The first frame without a reply is refused.
    fn fail(&mut self, error: impl Into<String>) {
        self.has_failed = true;
        if let Some(Running { frames, positions, answered, refusal: refusal @ None, .. }) =
            &mut self.running
        {
            let position = positions.get(*answered).copied();
            *refusal =
                Some((position.unwrap_or_else(|| frame_end(frames, *answered)), error.into()));
        }
    }

    fn begin(
        &mut self,
        id: ConnectionId,
        Share { frames, positions, borrows }: Share,
        clients: &mut Clients,
    ) {
        let frames = Arc::new(frames);
        clients.connections[id].input.push(frames.clone(), &mut clients.buffers);
        clients.review(id);
        self.running = Some(Running { frames, positions, borrows, answered: 0, refusal: None });
    }

    /// Takes the running share, if all its frames have run.
    fn take_finished(&mut self, clients: &mut Clients) -> Option<Running> {
        let id = self.connection.filter(|_| self.running.is_some())?;
        let connection = &clients.connections[id];
        if connection.open_runs > 0 || connection.undecoded() > 0 && !connection.input.is_starved()
        {
            return None;
        }
        self.check(clients);
        // The files hold whole frames, so what is left of one will never be completed.
        let input = &mut clients.connections[id].input;
        if input.len() > 0 {
            input.clear(&mut clients.buffers);
            self.fail("an incomplete frame");
        }
        self.running.take_if(|_| clients.connections[id].undecoded() == 0)
    }

    /// Drops the replies so far. None of them may be an error.
    pub(in crate::engine) fn check(&mut self, clients: &mut Clients) {
        let Some(id) = self.connection else { return };
        let connection = &mut clients.connections[id];
        let mut replies = connection.take_output();
        replies.append(&mut connection.farewell);
        let (mut rest, mut count) = (&replies[..], 0);
        while let Some(len) = respb_reply_len(rest).filter(|_| !rest.starts_with(&ERROR_FRAME)) {
            (rest, count) = (&rest[len..], count + 1);
        }
        self.running.iter_mut().for_each(|running| running.answered += count);
        if let Ok(Some(frame)) = ReplyDecoder::new(Protocol::Respb).decode(rest)
            && let Value::Error(text) = frame.value
        {
            self.fail(String::from_utf8_lossy(&text));
        }
        clients.buffers.release_output(replies);
        connection.splices = Splices::default();
        if connection.phase > Phase::Open || connection.open_channels == 0 {
            connection.input.clear(&mut clients.buffers);
            self.fail("a frame that is not valid");
        } else if !connection.listed && connection.open_runs == 0 && !connection.input.is_starved()
        {
            // It had paused for its replies to be taken.
            clients.review(id);
        }
    }
}

impl Engine {
    /// Whether this is the channel of a share whose commands all run here.
    #[inline]
    pub(in crate::engine) fn replays_by_borrowing(&self, id: ChannelId) -> bool {
        self.durability.replay.running.as_ref().is_some_and(|running| running.borrows)
            && self.clients.is_replay(id)
    }

    /// Has even a command on one key borrow that key's store. A whole round then shares one loan from
    /// each shard, where otherwise each command across shards would wait for one of its own.
    #[cold]
    pub(in crate::engine) fn route_replayed(
        &mut self,
        command: &DataCommand,
        op: Op,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        self.note_call(&op, round.args.get(&args));
        let needed = self.needs(op.command, round.args.get(&args), false);
        if needed.without(self.shard).is_empty() || matches!(command.action, Action::Broadcast(_)) {
            self.route_data(op, args, round);
        } else {
            let op = round.push_borrowing(self.shard, needed, op, args, Attachment::None);
            round.answers.push(Answer::Op(op));
        }
        Routed::Plain
    }

    /// Ends a turn while the files are loaded: begins the next share once the last has run, and
    /// deals at most one run. It hangs up when loading has ended.
    #[cold]
    pub(in crate::engine) fn feed_replay(&mut self) {
        if !self.gate.contains(Gate::LOADING) {
            return self.hang_up_replay();
        }
        if let Some(finished) = self.durability.replay.take_finished(&mut self.clients) {
            self.wake_for_replay(self.shared.disk.replay.finish(self.shard, finished.refusal));
        }
        while self.durability.replay.running.is_none()
            && let Some(task) = self.shared.disk.replay.next_task(self.shard)
        {
            match task {
                Task::Replay(share)
                    if share.frames.is_empty() || self.durability.replay.has_failed =>
                {
                    self.wake_for_replay(self.shared.disk.replay.finish(self.shard, None));
                }
                Task::Replay(share) => {
                    let id =
                        self.durability.replay.connection.unwrap_or_else(|| self.connect_replay());
                    self.durability.replay.begin(id, share, &mut self.clients);
                }
                Task::Deal(number, run) => {
                    let dealt = run.into_frames().map(|frames| deal(frames, self.shard_count()));
                    let waiting = self.shared.disk.replay.publish(number, dealt);
                    // It is not idle itself, so it needs another turn.
                    return self.wake_for_replay(waiting.union(ShardSet::only(self.shard)));
                }
            }
        }
    }

    fn wake_for_replay(&self, shards: ShardSet) {
        shards.iter().for_each(|shard| self.host.wake(shard));
    }

    fn hang_up_replay(&mut self) {
        let Some(id) = self.durability.replay.connection.take() else { return };
        self.disconnect(id);
        // It has no replies left to check, so it ends as any other connection does.
        self.clients.connections[id].standing = Standing::Trusted;
        self.forget(id);
    }

    fn connect_replay(&mut self) -> ConnectionId {
        let id = self.connect(Endpoints::internal("replay"));
        self.durability.replay.connection = Some(id);
        let connection = &mut self.clients.connections[id];
        (connection.input, connection.standing) = (Input::respb(), Standing::Replay);
        let channel = self.channel_of(id, 0, true);
        let channel = &mut self.clients.channels[channel];
        channel.set_user(Users::default().default_user().clone(), true);
        if let Some(info) = &channel.info {
            self.shared.unregister(info);
        }
        id
    }
}
