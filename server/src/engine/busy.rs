//! What other clients get while a script is overdue.
//!
//! The shard that runs it goes on serving its sockets from inside the script's hook. No command
//! reaches a store meanwhile: each is answered at its origin, or held.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use pinion_protocol::Arg;
use pinion_store::command::{Flags, Result};

use super::execute::answer;
use super::{COMMANDS_PER_TURN, Engine, Message};
use crate::base::Gate;
use crate::client::ChannelId;
use crate::commands::table::{Handler, Implementation};
use crate::round::{Attachment, Op, Outcome, Part, Task};

const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// A shard's sockets.
pub(crate) trait Pump {
    /// Gives the engine what has arrived, and sends what it has answered, without waiting.
    fn pump(&mut self, engine: &mut Engine);
}

impl Engine {
    /// They must not be borrowed during a turn.
    pub(crate) fn attach(&mut self, sockets: Rc<RefCell<dyn Pump>>) {
        self.sockets = Some(sockets);
    }

    pub(crate) fn detach_sockets(&mut self) {
        self.sockets = None;
    }

    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.disk.gate & Gate::BUSY != Gate::empty()
    }

    /// The command's error, or whether it has to wait.
    pub(super) fn waits_while_busy(&self, op: &Op, args: &[Arg]) -> Result<bool> {
        let spec = op.command.spec;
        match op.command.implementation {
            _ if spec.name == "shutdown" && args.iter().any(|arg| arg.is("nosave")) => Ok(false),
            Implementation::Session(Handler::Watch) => Ok(true),
            Implementation::Session(Handler::Local(_)) if spec.flags.has(Flags::ALLOW_BUSY) => {
                Ok(false)
            }
            _ => Err(self.shared.scripts.stragglers.busy_error()),
        }
    }

    /// Ends the process once the log holds all that came before the script. It holds only whole
    /// rounds, so nothing of the script is kept.
    pub(super) fn abandon_script(&mut self, id: ChannelId) {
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
        self.hold(id);
    }

    /// Lets other threads have what was finished before the running script began.
    pub(super) fn hand_over_during_script(&mut self) {
        self.send_batch(self.running_stamp);
        self.wake_sleepers();
    }

    pub(super) fn serve_while_busy(&mut self) {
        let Some(sockets) = self.sockets.clone() else { return };
        let timing = self.meter.timing();
        // Those of a transaction that the script is in, which no other client's command may carry out.
        let requests = std::mem::take(&mut self.requests);
        self.now = self.host.now();
        self.follow_config();
        self.follow_disk();
        if self.shard_count() > 1 {
            self.retry_full_queues();
            self.drain_queues();
            self.sequencer.admit(self.now);
            self.refuse_waiting_parts();
            self.answer_late_rounds(self.now);
        }
        if let Some(round) = self.decode_round(COMMANDS_PER_TURN) {
            assert!(
                round.involved.is_empty(),
                "no command reaches a store while a script is overdue"
            );
            self.launch(round);
        }
        self.hand_over_during_script();
        self.release_parked_output();
        sockets.borrow_mut().pump(self);
        self.requests = requests;
        self.meter.restore(timing);
    }

    /// Answers the parts that wait behind the script, unless some other shard depends on them.
    #[cold]
    pub(super) fn refuse_waiting_parts(&mut self) {
        for mut part in self.sequencer.take_due_if(is_refusable) {
            let error = self.shared.scripts.stragglers.busy_error();
            for op in &part.ops {
                let verdict = answer(op, &mut part.replies, usize::MAX, |_| Err(error.clone()));
                part.outcomes.push(Outcome { end: part.replies.len(), verdict });
            }
            part.is_refused = true;
            let origin = part.origin;
            self.post(origin, Message::Finished(part));
        }
    }
}

fn is_refusable(part: &Part) -> bool {
    let stands_alone = |op: &Op| match op.task {
        Task::Whole => true,
        Task::Piece(_) => !super::pause::writes(op.command),
        Task::Borrow(loan) => {
            let loan = &part.loans[loan as usize];
            loan.lenders.is_empty() && matches!(loan.attachment, Attachment::Script(_))
        }
        Task::ServeWaiters | Task::Lend(_) => false,
    };
    part.outcomes.is_empty() && part.ops.iter().all(|op| !op.in_transaction && stands_alone(op))
}
