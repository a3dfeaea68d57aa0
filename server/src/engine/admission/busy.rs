//! What other clients get while a script is overdue.
//!
//! The shard that runs it goes on serving its sockets from inside the script's hook. No command
//! reaches a store meanwhile: each is answered at its origin, or held.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use pinion_protocol::Reply;

use crate::base::ShardSet;
use crate::client::ChannelId;
use crate::engine::{COMMANDS_PER_TURN, Engine};
use crate::partition::answer;
use crate::round::{Attachment, Op, Part, Task};

const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// A shard's sockets.
pub(crate) trait Pump {
    /// Gives the engine what has arrived, and sends what it has answered, without waiting.
    fn pump(&mut self, engine: &mut Engine);
}

impl Engine {
    /// Gives the engine its sockets. The caller must not have them borrowed during a turn.
    pub(crate) fn attach(&mut self, sockets: Rc<RefCell<dyn Pump>>) {
        self.scripting.sockets = Some(sockets);
    }

    pub(crate) fn detach_sockets(&mut self) {
        self.scripting.sockets = None;
    }

    /// Ends the process once the log holds all that came before the script. It holds only whole
    /// rounds, so nothing of the script is kept.
    pub(in crate::engine) fn abandon_script(&mut self, id: ChannelId) {
        tracing::warn!("stopping in the middle of a script");
        let stamp = self.shared.scripts.stragglers.earliest_stamp().unwrap_or(self.now);
        let flushed = self.shared.disk.flush_log(stamp - 1);
        let stop = move || {
            // A shard that never answers the log writer must not keep the server from stopping.
            let _ = flushed.recv_timeout(FLUSH_PATIENCE);
            std::process::exit(0)
        };
        if std::thread::Builder::new().name("stop".into()).spawn(stop).is_err() {
            std::process::exit(0);
        }
        self.clients.hold(id);
    }

    /// Lets other threads have what was finished before the running script began, and the work that
    /// this one will not get to.
    pub(in crate::engine) fn hand_over_during_script(&mut self) {
        self.park_lenders();
        self.hand_over_effects(self.scripting.running_stamp);
        let running = self.partition.shard;
        self.resume_visits();
        let launched = std::mem::take(&mut self.visits.launched);
        *self.outbound.work.unvisited() = self.outbound.work.unvisited().union(launched);
        if running != self.shard {
            self.do_chores_during_script(running);
        }
        let unvisited = *self.outbound.work.unvisited();
        let kept = unvisited.intersection(ShardSet::from_iter([running, self.shard]));
        *self.outbound.work.unvisited() = kept;
        self.outbound.work.call_owners(unvisited.without(running).without(self.shard));
        self.durability.log_waits.tell_log_writer();
        self.invalidations.courier.send(&self.shared, &mut self.outbound.work);
        self.outbound.wake_sleepers();
    }

    /// A turn from inside the script's hook, in which nothing runs on a store.
    pub(in crate::engine) fn serve_while_busy(&mut self) {
        let Some(sockets) = self.scripting.sockets.clone() else { return };
        let timing = self.meter.timing();
        // The script may be in a transaction, whose follow-ups no other client's command may carry out.
        let follow_ups = std::mem::take(&mut self.clients.follow_ups);
        self.now = self.host.now();
        self.follow_config();
        self.follow_gate();
        self.admission.paused.end_if_due(self.now, &mut self.gate, &mut self.clients);
        if self.shard_count() > 1 {
            self.retry_full_queues();
            self.drain_held(self.now);
            self.read_mail();
            self.refuse_waiting_parts();
            self.answer_late_rounds(self.now);
        }
        if let Some(round) = self.decode_round(COMMANDS_PER_TURN) {
            assert!(
                round.involved.is_empty() && !round.uses_lane,
                "no command reaches a store while a script is overdue"
            );
            self.launch(round);
        }
        self.deliver_invalidations();
        self.hand_over_during_script();
        self.durability.log_waits.release_parked(&mut self.clients);
        sockets.borrow_mut().pump(self);
        self.clients.follow_ups = follow_ups;
        self.meter.restore(timing);
    }

    /// Answers the parts that wait behind the script, unless some other shard depends on them.
    #[cold]
    pub(in crate::engine) fn refuse_waiting_parts(&mut self) {
        for mut part in self.partition.sequencer.take_due_if(is_refusable) {
            let error = self.shared.scripts.stragglers.busy_error();
            for op in &part.ops {
                let refuse = |_: &mut Reply| Err(error.clone());
                let verdict = answer(op, &mut part.results.replies, usize::MAX, refuse);
                part.results.push(verdict);
            }
            part.is_refused = true;
            self.send_home(part);
        }
    }
}

/// Whether the part can be dropped without leaving half of an atomic step done on other shards.
fn is_refusable(part: &Part) -> bool {
    let stands_alone = |op: &Op| match op.task {
        Task::Whole => true,
        Task::Piece(_) => !op.command.counts_as_write(),
        Task::Borrow(loan) => {
            let loan = &part.loans[loan as usize];
            loan.lenders.is_empty() && matches!(loan.attachment, Attachment::Script(_))
        }
        Task::ServeWaiters | Task::Lend(_) => false,
    };
    part.results.outcomes.is_empty()
        && part.ops.iter().all(|op| !op.in_transaction && stands_alone(op))
}
