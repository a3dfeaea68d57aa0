//! What the simulator needs to see of an engine.

use super::Engine;
use super::rounds::Rounds;
use crate::base::host::Nanos;
use crate::round::Round;
use crate::simulator::Traced;

impl Engine {
    pub(crate) fn ignore_stamps(&mut self, ignore: bool) {
        self.partition.sequencer.ignore_stamps = ignore;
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
        let (time, origin, sequence) = (stamp.unwrap_or(round.began), round.origin, round.sequence);
        for (index, run) in round.runs.iter().enumerate() {
            let (connection, commands) = (run.connection, round.commands_of(index));
            self.trace.push(Traced { time, origin, sequence, connection, commands });
        }
    }
}
