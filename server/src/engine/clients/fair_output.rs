//! Sharing one connection's output among its channels.
//!
//! Replies normally go straight to the connection. Once a good deal is waiting there, each channel's
//! frames queue on their own, and the channels refill the connection one after the other.

use pinion_protocol::respb_reply_len;

use super::Clients;
use crate::client::{ChannelId, ConnectionId, Outbox};

/// A channel with little to receive waits behind at most about this much, and one frame.
const SHARED_OUTPUT: usize = 128 << 10;
/// A channel adds whole frames until it has added this much, and then the next one may.
const BYTES_PER_REFILL: usize = 16 << 10;

impl Clients {
    /// Appends whole frames for a channel.
    pub(in crate::engine) fn write_to(&mut self, id: ChannelId, write: impl FnOnce(&mut Vec<u8>)) {
        let output = self.connections[self.channels[id].connection].output(&mut self.buffers);
        let start = output.len();
        write(output);
        self.queue_if_crowded(id, start);
    }

    /// The connection's output from `start` on is this channel's. Queues it if it has to wait.
    #[inline]
    pub(in crate::engine) fn queue_if_crowded(&mut self, id: ChannelId, start: usize) {
        let channel = &mut self.channels[id];
        let connection = &mut self.connections[channel.connection];
        if channel.outbox.is_none() && connection.channels.len() <= 1 {
            return;
        }
        let output = connection.output(&mut self.buffers);
        if output.len() > start && (channel.outbox.is_some() || output.len() > SHARED_OUTPUT) {
            let (is_new, frames) = (channel.outbox.is_none(), output.len() - start);
            channel.outbox.get_or_insert_default().push(&output[start..]);
            output.truncate(start);
            connection.queued_output += frames;
            connection.queued_channels.extend(is_new.then_some(id));
        }
    }

    /// Moves queued frames to the connection's output, or all to nowhere if it is closing.
    pub(in crate::engine) fn refill_output(&mut self, id: ConnectionId, discard: bool) {
        loop {
            let connection = &mut self.connections[id];
            if !discard && connection.output(&mut self.buffers).len() >= SHARED_OUTPUT {
                return;
            }
            let Some(next) = connection.queued_channels.pop_front() else { return };
            let channel = &mut self.channels[next];
            let outbox: &mut Outbox = channel.outbox.get_or_insert_default();
            let (frames, mut len) = (outbox.front(), 0);
            while len < frames.len().min(BYTES_PER_REFILL) {
                len += respb_reply_len(&frames[len..]).unwrap_or(frames.len() - len);
            }
            if !discard {
                connection.output(&mut self.buffers).extend_from_slice(&frames[..len]);
            }
            outbox.consume(len);
            connection.queued_output -= len;
            if channel.outbox.take_if(|outbox| outbox.len() == 0).is_none() {
                connection.queued_channels.push_back(next);
            }
            self.resume_channel(next);
        }
    }
}
