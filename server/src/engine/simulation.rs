//! What the simulator needs to see of an engine.

use super::Engine;
use crate::base::host::Nanos;
use crate::round::Round;
use crate::simulator::Traced;

impl Engine {
    pub(crate) fn ignore_stamps(&mut self, ignore: bool) {
        self.sequencer.ignore_stamps = ignore;
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        self.port.is_backed_up()
    }

    pub(super) fn trace_round(&mut self, round: &Round) {
        // A round without ops has no stamp, and can stand anywhere.
        let stamp = round.stamp.is_sealed().then(|| round.stamp.before(Nanos::MAX)).flatten();
        let (time, origin, sequence) = (stamp.unwrap_or(round.began), self.shard, round.sequence);
        for (index, run) in round.runs.iter().enumerate() {
            let (connection, commands) = (run.connection, round.commands_of(index));
            self.trace.push(Traced { time, origin, sequence, connection, commands });
        }
    }
}
