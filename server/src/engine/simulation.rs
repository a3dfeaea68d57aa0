//! What the simulator needs to see of an engine.

use super::Engine;
use super::rounds::Rounds;
use crate::base::host::Nanos;
use crate::partition::Partition;
use crate::round::{Answer, Round};
use crate::simulator::Traced;

impl Engine {
    pub(crate) fn ignore_stamps(&mut self, ignore: bool) {
        let mut own = self.seize_own_partition();
        own.sequencer.ignore_stamps = ignore;
        let _ = self.commons.partitions[self.shard].park(own);
    }

    /// As a thread does that stalls in a visit. Give it back with [`Engine::release`].
    pub(crate) fn seize_own_partition(&mut self) -> Box<Partition> {
        self.commons.partitions[self.shard].try_take().expect("it is parked")
    }

    pub(crate) fn release(&mut self, partition: Box<Partition>) {
        self.park(partition);
    }

    pub(crate) fn messages_sent(&self) -> u64 {
        self.outbound.mail.sent + self.outbound.work.port.sent
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        self.outbound.is_backed_up()
    }

    pub(crate) fn take_trace(&mut self) -> Vec<Traced> {
        std::mem::take(&mut self.rounds.trace)
    }
}

impl Rounds {
    pub(super) fn trace_round(&mut self, round: &Round) {
        // A round without ops has no stamp, and can stand anywhere.
        let stamp = round.stamp.is_sealed().then(|| round.stamp.before(Nanos::MAX)).flatten();
        let (time, origin, sequence) = (stamp.unwrap_or(round.began), self.origin, round.sequence);
        for (index, run) in round.runs.iter().enumerate() {
            let (connection, commands) = (run.connection, round.commands_of(index));
            let is_in_lane = |answer: &Answer| matches!(answer, Answer::Op(op) if op.shard as usize == round.lane());
            let answers = round.answers_of(index);
            let rest = &answers[answers.iter().position(is_in_lane).unwrap_or(answers.len())..];
            let (mut place, commands) = ((time, origin, sequence, 0), commands - rest.len());
            self.trace.push(Traced { place, origin, sequence, connection, commands });
            // Each command in the lane has a place of its own.
            for answer in rest {
                if let Answer::Op(op) = answer {
                    place = round.part_of(op).lane_places[op.index as usize];
                }
                self.trace.push(Traced { place, origin, sequence, connection, commands: 1 });
            }
        }
    }
}
