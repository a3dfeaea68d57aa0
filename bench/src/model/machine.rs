//! The modelled machine: a core for each shard, which is charged for all that its engine reports.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pinion_server::bench_api::{Event, Mailbox, Observer};

use super::caches::{Caches, Moves, STATISTICS};
use super::clients::Class;
use super::costs::{Cost, Costs, Counts, itemize};
use super::time::{MICROSECOND, Nanos, Time};

/// Empty turns are not all run. A shard that polls takes one when mail or a request comes, and
/// otherwise this often.
const POLL_STEP: Nanos = 2 * MICROSECOND;

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Working,
    Polling,
    Asleep,
}

#[derive(Default)]
struct Core {
    state: Cell<State>,
    since: Cell<Nanos>,
    /// Whether it was woken before it had gone to sleep.
    is_rung: Cell<bool>,
    /// Whether its turn has done more than look for mail.
    has_acted: Cell<bool>,
    /// Whether it has stores at hand for an op that has yet to end.
    is_borrowing: Cell<bool>,
    /// Whether it has entered a partition since its last swap. A second one is then borrowed.
    has_entered: Cell<bool>,
    idle: Cell<Nanos>,
    asleep: Cell<Nanos>,
}

/// Totals since the start.
#[derive(Clone, Default)]
pub struct Reading {
    pub time: Nanos,
    pub counts: Counts,
    pub messages: u64,
    /// By shard: the time asleep, or in turns that found nothing to do.
    pub idle: Vec<Nanos>,
    /// Of all shards together.
    pub asleep: Nanos,
}

pub struct Machine {
    pub time: Rc<Time>,
    pub costs: Costs,
    op: Cost,
    cores: Vec<Core>,
    caches: RefCell<Caches>,
    counts: RefCell<Counts>,
    messages: Cell<u64>,
    /// Whether an INFO has arrived that nobody has paid for yet.
    owes_info: Cell<bool>,
}

impl Machine {
    /// Events do not say which commands have run, so all ops are priced as those of `class`.
    pub fn new(shards: usize, costs: Costs, class: Class) -> Rc<Self> {
        Rc::new(Self {
            time: Time::new(shards),
            costs,
            op: class.op_cost(),
            cores: (0..shards).map(|_| Core::default()).collect(),
            caches: RefCell::new(Caches::new(shards, class.wire_bytes())),
            counts: RefCell::default(),
            messages: Cell::new(0),
            owes_info: Cell::new(false),
        })
    }

    /// Counts a cost, and returns the time that the caller has to spend on it.
    pub fn incur(&self, cost: Cost, count: usize) -> Nanos {
        self.counts.borrow_mut()[cost] += count as u64;
        self.costs.price(cost, count as u64)
    }

    fn incur_moves(&self, moves: Moves) -> Nanos {
        self.incur(Cost::LineMove, moves.awaited) + self.incur(Cost::BulkLineMove, moves.bulk)
    }

    /// The engine reports INFO as an op like any other. The next op that borrows stores is taken
    /// to be it, and pays while it has them. If none does, its origin pays before replying.
    pub fn expect_info(&self) {
        self.owes_info.set(true);
    }

    pub fn incur_owed_info(&self) -> Nanos {
        if !self.owes_info.take() {
            return 0;
        }
        let shards = self.cores.len();
        let moves: Nanos = (1..shards).map(|_| self.incur_moves(STATISTICS)).sum();
        self.incur(Cost::Info, 1) + self.incur(Cost::InfoShard, shards) + moves
    }

    /// Ends a turn that served nothing and took so long.
    pub fn count_as_idle(&self, shard: usize, nanos: Nanos) {
        self.cores[shard].idle.update(|idle| idle + nanos);
    }

    /// Whether the shard has done more than look for mail since the last call.
    pub fn take_has_acted(&self, shard: usize) -> bool {
        self.cores[shard].has_acted.take()
    }

    /// Stands for empty turns up to `limit`.
    pub fn poll(&self, shard: usize, limit: Nanos) {
        self.rest(shard, State::Polling, limit.min(self.time.now() + POLL_STEP));
    }

    /// Sleeps for `timeout`, unless another shard or a request at `arrival` ends that.
    pub fn sleep(&self, shard: usize, timeout: Nanos, arrival: Nanos) {
        let (core, now) = (&self.cores[shard], self.time.now());
        if core.is_rung.take() || arrival <= now {
            return;
        }
        let woken = arrival.saturating_add(self.costs[Cost::WakeDelay]);
        let slept = self.rest(shard, State::Asleep, woken.min(now + timeout));
        let working = self.incur(Cost::Sleep, 1).min(slept);
        core.asleep.update(|asleep| asleep + slept - working);
    }

    fn rest(&self, shard: usize, state: State, until: Nanos) -> Nanos {
        let core = &self.cores[shard];
        core.state.set(state);
        core.since.set(self.time.now());
        self.time.wait_until(until);
        core.state.set(State::Working);
        let rested = self.time.now() - core.since.get();
        self.count_as_idle(shard, rested);
        rested
    }

    pub fn read(&self) -> Reading {
        let time = self.time.now();
        let (counts, messages) = (*self.counts.borrow(), self.messages.get());
        let mut reading = Reading { time, counts, messages, ..Reading::default() };
        for core in &self.cores {
            let so_far = time - core.since.get();
            let (idle, asleep) = match core.state.get() {
                State::Working => (0, 0),
                State::Polling => (so_far, 0),
                State::Asleep => (so_far, so_far.saturating_sub(self.costs[Cost::Sleep])),
            };
            reading.idle.push(core.idle.get() + idle);
            reading.asleep += core.asleep.get() + asleep;
        }
        reading
    }

    fn charge_work(&self, shard: usize, event: Event) {
        let (core, shards, mut nanos) = (&self.cores[shard], self.cores.len(), 0);
        itemize(event, self.op, shards, |cost, count| nanos += self.incur(cost, count));
        nanos += self.incur_moves(self.caches.borrow_mut().moves(shard, event));
        match event {
            Event::Borrowed(_) => core.is_borrowing.set(true),
            Event::Swap(_) => core.has_entered.set(false),
            Event::Entered(_) => core.is_borrowing.set(core.has_entered.replace(true)),
            Event::Ran { .. } if core.is_borrowing.take() => nanos += self.incur_owed_info(),
            _ => {}
        }
        self.time.spend(nanos);
    }

    fn charge_contention(&self, shard: usize, event: Event) {
        let (now, line_move) = (self.time.now(), self.costs[Cost::LineMove]);
        let arrival = self.caches.borrow_mut().contend(shard, event, now, line_move);
        if let Some(arrival) = arrival {
            self.incur(Cost::LineMove, 1);
            self.time.wait_until(arrival);
        }
    }
}

/// While no shard's task runs, the server is being filled, which is free.
impl Observer for Machine {
    /// No two readings are equal, as on a real clock.
    fn now(&self) -> Nanos {
        self.time.skip(if self.time.running_task().is_some() { 1 } else { MICROSECOND })
    }

    fn glance(&self) -> Nanos {
        self.time.now()
    }

    fn note(&self, event: Event) {
        let Some(shard) = self.time.running_task() else { return };
        self.cores[shard].has_acted.update(|acted| acted || !matches!(event, Event::Poll(_)));
        self.charge_work(shard, event);
        if self.cores.len() > 1 {
            self.charge_contention(shard, event);
        }
        if let Event::Send(Mailbox::Front(to) | Mailbox::Partition(to)) = event {
            self.messages.update(|messages| messages + 1);
            if let State::Polling = self.cores[to].state.get() {
                self.time.hasten(to, self.time.now());
            }
        }
    }

    fn wake(&self, shard: usize) {
        if self.time.running_task().is_none() {
            return;
        }
        match self.cores[shard].state.get() {
            State::Asleep => self.time.hasten(shard, self.time.now() + self.costs[Cost::WakeDelay]),
            _ => self.cores[shard].is_rung.set(true),
        }
        self.time.spend(self.incur(Cost::Wake, 1));
    }
}
