//! Clients that wait for the saver: `SAVE`, `SHUTDOWN`, and the download of a snapshot.

use std::fs::File;
use std::os::unix::fs::FileExt;

use pinion_protocol::Reply;

use super::Engine;
use crate::client::{ChannelId, Phase};
use crate::shared::disk::{Job, Ticket};

const DOWNLOAD_PIECE: usize = 256 << 10;

pub(super) struct Errand {
    channel: ChannelId,
    job: Job,
    ticket: Ticket,
    /// How much of the file has been sent.
    sent: Option<u64>,
}

impl Engine {
    /// Holds the channel until the saver has done the job.
    pub(super) fn await_job(&mut self, channel: ChannelId, job: Job) {
        let ticket = Ticket(self.shard, Default::default());
        self.shared.disk.jobs.send((job, Some(ticket.clone())));
        self.hold(channel);
        self.errands.push(Errand { channel, job, ticket, sent: None });
    }

    #[cold]
    pub(super) fn answer_errands(&mut self) {
        for mut errand in std::mem::take(&mut self.errands) {
            let (id, ticket) = (errand.channel, errand.ticket.1.clone());
            let (channel, framing) = (&self.channels[id], self.channels[id].framing);
            let is_gone =
                channel.info.is_none() || self.connections[channel.connection].phase >= Phase::Dead;
            let error = |text: &str| Some(format!("ERR {text}"));
            let answer = match ticket.get().filter(|_| channel.open_runs == 1) {
                _ if is_gone => {
                    self.let_go(id);
                    continue;
                }
                Some(Ok(Some(file))) if self.send_download(id, file, &mut errand.sent) => {
                    self.let_go(id);
                    continue;
                }
                None | Some(Ok(Some(_))) => {
                    self.errands.push(errand);
                    continue;
                }
                Some(Ok(None)) => None,
                Some(Err(_)) if matches!(errand.job, Job::Shutdown { .. }) => {
                    error("Errors trying to SHUTDOWN. Check logs.")
                }
                Some(Err(cause)) => error(&format!("cannot write the snapshot: {cause}")),
            };
            self.write_to(id, |out| match answer {
                Some(error) => Reply::new(out, framing).error(error.as_bytes()),
                None => Reply::new(out, framing).ok(),
            });
            self.let_go(id);
        }
    }

    /// Sends the next piece of a file that is still in the page cache. Returns whether that is all.
    fn send_download(&mut self, id: ChannelId, file: &File, sent: &mut Option<u64>) -> bool {
        let connection = self.channels[id].connection;
        if self.connections[connection].unsent() > DOWNLOAD_PIECE {
            return false;
        }
        let len = file.metadata().map_or(0, |metadata| metadata.len());
        if sent.is_none() {
            self.write_to(id, |out| out.extend(format!("${len}\r\n").bytes()));
        }
        let (offset, mut piece) = (sent.get_or_insert(0), vec![0; DOWNLOAD_PIECE]);
        let read = file.read_at(&mut piece, *offset).unwrap_or(0);
        *offset += read as u64;
        self.write_to(id, |out| out.extend_from_slice(&piece[..read]));
        self.flag(connection);
        let is_over = read == 0 || *offset == len;
        if is_over {
            self.end_client(id);
        }
        is_over
    }
}
