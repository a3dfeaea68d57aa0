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
    /// key. Returns their length. The frame after them is decoded twice.
    #[inline(never)]
    pub(super) fn decode_repeats(
        &mut self,
        intake: &mut Intake,
        id: ChannelId,
        bytes: &'static [u8],
        round: &mut Round,
    ) -> usize {
        let (table, shards) = (self.table, self.shard_count());
        // A subcommand's key comes later, and a monitor needs a line for each call.
        let Some(op) = usize::from(self.channels[id].last_command)
            .checked_sub(1)
            .and_then(|index| self.plain_op(id, &table.all[index]))
            .filter(|op| op.hashed == 1 && self.monitors.shards.is_empty())
        else {
            return 0;
        };
        let (mut rest, mut count, mut base) = (bytes, 0, round.args.len());
        while count < intake.budget
            && !rest.is_empty()
            && let Ok(Decoded::Frame { len, mux, request: Request::Command(opcode) }) =
                intake.decoder.decode(rest, &intake.limits, &mut round.args)
            && mux == op.framing.mux()
            && table.is_name_of(op.command, opcode, round.args[base])
            && op.command.spec.accepts(round.args.len() - base)
        {
            (rest, count) = (&rest[len..], count + 1);
            prefetch_near(rest.as_ptr().wrapping_add(READ_AHEAD));
            let op = Op { hash: KeyHash::of(round.args[base + 1].bytes()), ..op };
            let args = std::mem::replace(&mut base, round.args.len())..base;
            // Alone, the op's place need not wait for its hash.
            match shards {
                1 => self.push_whole(0, op, args, round),
                _ => self.push_whole(op.hash.shard(shards), op, args, round),
            }
        }
        round.args.truncate(base);
        self.stats().by_command.of(op.command).calls.add(count);
        intake.budget -= count;
        bytes.len() - rest.len()
    }
}
