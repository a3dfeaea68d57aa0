//! Clients that wait for the saver: `SAVE`, `SHUTDOWN`, a reload, and the download of a snapshot.

use std::sync::Arc;
use std::sync::mpsc::TryRecvError;

use pinion_protocol::Reply;

use crate::base::lock;
use crate::client::{ChannelId, Phase};
use crate::engine::clients::Clients;
use crate::shared::Shared;
use crate::shared::disk::{Download, Job, Requester};

/// A download gets its next piece only while less than this waits to be sent.
const DOWNLOAD_PAUSE: usize = 256 << 10;

pub(in crate::engine) struct SaveWaiters {
    shard: usize,
    shared: Arc<Shared>,
    waiters: Vec<SaveWaiter>,
}

struct SaveWaiter {
    channel: ChannelId,
    job: Job,
    requester: Requester,
    /// Whether its download has been sent its length.
    has_begun: bool,
    muted: bool,
}

impl SaveWaiters {
    pub(in crate::engine) fn new(shard: usize, shared: Arc<Shared>) -> Self {
        Self { shard, shared, waiters: Vec::new() }
    }

    #[inline]
    pub(in crate::engine) fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// Holds the channel until the saver has done the job.
    pub(in crate::engine) fn add(&mut self, channel: ChannelId, job: Job, clients: &mut Clients) {
        let requester = Requester { shard: self.shard, result: Arc::default() };
        self.shared.disk.jobs.send((job, Some(requester.clone())));
        clients.hold(channel);
        let muted = clients.channels[channel].is_muted();
        self.waiters.push(SaveWaiter { channel, job, requester, has_begun: false, muted });
    }

    #[cold]
    pub(in crate::engine) fn answer(&mut self, clients: &mut Clients) {
        self.waiters.retain_mut(|waiter| {
            let is_over = waiter.answer(clients);
            if is_over {
                clients.let_go(waiter.channel);
            }
            !is_over
        });
    }
}

impl SaveWaiter {
    /// Writes as much of the answer as there is. Returns whether the wait is over.
    fn answer(&mut self, clients: &mut Clients) -> bool {
        let (id, channel) = (self.channel, &clients.channels[self.channel]);
        let connection = &clients.connections[channel.connection];
        if channel.info.is_none() || connection.phase >= Phase::Dead || connection.is_deaf {
            return true;
        }
        // The replies to its earlier commands go first.
        let error = match self.requester.result.get().filter(|_| channel.open_runs == 1) {
            None => return false,
            Some(Ok(Some(download))) => {
                return send_pieces(download, &mut self.has_begun, id, clients);
            }
            Some(_) if self.muted => return true,
            Some(Ok(None)) => None,
            Some(Err(_)) if matches!(self.job, Job::Shutdown { .. }) => {
                Some("ERR Errors trying to SHUTDOWN. Check logs.".into())
            }
            Some(Err(cause)) if matches!(self.job, Job::Reload(_)) => {
                Some(format!("ERR cannot reload the data: {cause}"))
            }
            Some(Err(cause)) => Some(format!("ERR cannot write the snapshot: {cause}")),
        };
        let framing = channel.framing;
        clients.write_to(id, |out| match error {
            Some(error) => Reply::new(out, framing).error(error.as_bytes()),
            None => Reply::new(out, framing).ok(),
        });
        true
    }
}

/// Sends what has been read of a download. Returns whether that is all.
fn send_pieces(
    download: &Download,
    has_begun: &mut bool,
    id: ChannelId,
    clients: &mut Clients,
) -> bool {
    let connection = clients.channels[id].connection;
    if !std::mem::replace(has_begun, true) {
        clients.write_to(id, |out| out.extend(format!("${}\r\n", download.len).bytes()));
    }
    while clients.connections[connection].unsent() <= DOWNLOAD_PAUSE {
        match lock(&download.pieces).try_recv() {
            Ok(piece) => clients.write_to(id, |out| out.extend(piece)),
            Err(TryRecvError::Empty) => break,
            // A download is in RESP, and the end of its connection tells the client that it is over.
            Err(TryRecvError::Disconnected) => {
                let phase = &mut clients.connections[connection].phase;
                *phase = Phase::Closing.max(*phase);
                return true;
            }
        }
        clients.flag(connection);
    }
    false
}
