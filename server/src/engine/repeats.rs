//! A pipeline mostly repeats one command. Its repeats need no lookup and no check of the client.

use pinion_protocol::{Decoded, Request};
use pinion_store::KeyHash;
use pinion_store::memory::prefetch_near;

use super::Engine;
use super::intake::{Intake, READ_AHEAD};
use crate::client::ChannelId;
use crate::round::{Op, Round};

impl Engine {
    /// Takes the frames that call the channel's last command again, if that just goes to its one
    /// key. They begin at `offset` of the open chunk, which has these `bytes`. Returns where they end.
    /// The frame after them is decoded twice.
    #[inline(never)]
    pub(super) fn decode_repeats(
        &mut self,
        intake: &mut Intake,
        id: ChannelId,
        bytes: &[u8],
        mut offset: usize,
        round: &mut Round,
    ) -> usize {
        let (table, shards) = (self.table, self.shard_count());
        // A subcommand's key comes later.
        let Some(op) = usize::from(self.clients.channels[id].last_command)
            .checked_sub(1)
            .and_then(|index| self.plain_op(id, &table.all[index]))
            .filter(|op| op.hashed == 1)
        else {
            return offset;
        };
        let (mut count, mut base) = (0, round.args.len());
        while count < intake.budget
            && offset < bytes.len()
            && let Ok(Decoded::Frame { len, mux, request: Request::Command(opcode) }) =
                round.args.decode(&mut intake.decoder, offset, &intake.limits)
            && mux == op.framing.mux()
            && table.is_name_of(op.command, opcode, round.args.all()[base])
            && op.command.spec.accepts(round.args.len() - base)
        {
            (offset, count) = (offset + len, count + 1);
            prefetch_near(bytes.as_ptr().wrapping_add(offset + READ_AHEAD));
            let op = Op { hash: KeyHash::of(round.args.all()[base + 1].bytes()), ..op };
            let args = std::mem::replace(&mut base, round.args.len())..base;
            // With one shard, the processor need not wait for the hash to know where the op goes.
            match shards {
                1 => self.push_whole(0, op, args, round),
                _ => self.push_whole(op.hash.shard(shards), op, args, round),
            }
        }
        round.args.truncate(base);
        self.stats().by_command.of(op.command).calls.add(count);
        intake.budget -= count;
        offset
    }
}
