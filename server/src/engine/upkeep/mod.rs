//! A shard's work that no command asks for: driving the partition's background work, and once a
//! second measuring rates, closing stale clients and letting spare memory go.

mod chores;
mod stale_clients;

use std::sync::atomic::Ordering::Release;

use chores::Chores;
use pinion_store::memory::{
    age_empty_pages, lasting_bytes, release_due_pages, release_free_memory, release_general_memory,
};

use super::Engine;
use crate::base::buffers::Buffers;
use crate::base::host::{MILLISECOND, Nanos, SECOND};
use crate::partition::TICK;
use crate::shared::stats::Stats;

/// With nothing to do, a shard wakes this rarely.
const IDLE_TICK: Nanos = SECOND;
/// Spare memory is given back in each of so many idle seconds, since other threads may still be
/// freeing blocks of this one.
const IDLE_RELEASES: u8 = 10;

pub(super) struct Upkeep {
    pub(super) chores: Chores,
    pub(super) next_tick: Nanos,
    last_tick: Nanos,
    /// Whether empty pages are being given back, a step a turn.
    pub(super) is_releasing_pages: bool,
    second_began: Nanos,
    /// Commands, input bytes and output bytes when the second began.
    totals: [u64; 3],
    busy_this_second: bool,
    releases_due: u8,
}

impl Upkeep {
    pub(super) fn new(now: Nanos) -> Self {
        Self {
            chores: Chores::default(),
            next_tick: now + IDLE_TICK,
            last_tick: now,
            is_releasing_pages: false,
            second_began: now,
            totals: [0; 3],
            busy_this_second: false,
            releases_due: 0,
        }
    }

    /// A busy shard ticks more often than an idle one.
    #[inline]
    fn note_work(&mut self) {
        self.busy_this_second = true;
        self.next_tick = self.next_tick.min(self.last_tick + TICK);
    }

    fn dozes(&self) -> bool {
        self.next_tick > self.last_tick + TICK
    }

    fn measure_rates(&mut self, time: Nanos, cpu_time: Nanos, stats: &Stats) {
        let elapsed = u128::from(time - std::mem::replace(&mut self.second_began, time));
        let per_second = |gained: u64| (u128::from(gained) * u128::from(SECOND) / elapsed) as u64;
        stats.cpu_nanos_per_second.set(per_second(cpu_time - stats.cpu_nanos.get()));
        stats.cpu_nanos.set(cpu_time);
        let pairs = [
            (&stats.commands, &stats.commands_per_second),
            (&stats.input_bytes, &stats.input_bytes_per_second),
            (&stats.output_bytes, &stats.output_bytes_per_second),
        ];
        for ((total, rate), before) in pairs.into_iter().zip(&mut self.totals) {
            let gained = total.get() - std::mem::replace(before, total.get());
            rate.set(per_second(gained));
        }
    }

    /// Ends a second. Returns whether it was an idle one in which spare memory is to be given back.
    fn is_release_due(&mut self) -> bool {
        if std::mem::take(&mut self.busy_this_second) {
            self.releases_due = IDLE_RELEASES;
            return false;
        }
        self.releases_due.checked_sub(1).map(|left| self.releases_due = left).is_some()
    }
}

impl Engine {
    /// With its own partition held, after so much `work` there, up to `horizon`.
    pub(super) fn keep_up(&mut self, horizon: Nanos, work: usize) {
        let owes_memory = self.partition.owes_memory(&self.shared, self.gate);
        if owes_memory {
            self.gauge_memory();
        }
        let (partition, mut worker, _) = self.split();
        partition.evict_after_turn(work, &mut worker);
        self.review_memory(owes_memory || horizon >= self.upkeep.next_tick);
        if horizon >= self.upkeep.next_tick {
            self.tick(horizon);
        }
        let (partition, mut worker, _) = self.split();
        partition.expire_after_turn(horizon, work, &mut worker);
        if self.partition.take_is_defragmented() {
            self.end_defragmenting();
        }
        if self.partition.take_has_worked() || work > 0 {
            self.upkeep.note_work();
        }
        self.upkeep.is_releasing_pages = self.upkeep.is_releasing_pages && release_due_pages();
    }

    #[cold]
    fn tick(&mut self, time: Nanos) {
        self.shared.budget.peak(lasting_bytes());
        let (partition, worker, _) = self.split();
        // A store that is lent will soon be back.
        let pause =
            partition.plan(time, &worker).map_or(MILLISECOND, |it| it.clamp(TICK, IDLE_TICK));
        (self.upkeep.last_tick, self.upkeep.next_tick) = (time, time + pause);
        if time - self.upkeep.second_began >= SECOND {
            let stats = &self.shared.shards[self.shard].stats;
            self.upkeep.measure_rates(time, self.host.cpu_time(), stats);
            self.partition.publish_figures(&self.shared);
            self.scripting.scripts.follow(&self.shared.scripts);
            stats.lua_bytes.set(self.scripting.scripts.used_memory() as u64);
            self.close_stale_connections(time);
            self.retract_lapsed_claims();
            self.release_spare_memory();
        }
    }

    /// The store has moved its keys, so the thread's spare blocks are all that pin the old pages.
    #[cold]
    fn end_defragmenting(&mut self) {
        self.rounds.free_spares();
        self.clients.buffers.trim(0);
        release_free_memory();
        self.shared.budget.shares[self.shard].defragmenting.store(false, Release);
    }

    fn release_spare_memory(&mut self) {
        age_empty_pages();
        self.upkeep.is_releasing_pages = true;
        if self.upkeep.is_release_due() {
            self.rounds.free_spares();
            self.clients.buffers = Buffers::default();
            release_general_memory();
            // An idle shard keeps no empty page.
            age_empty_pages();
        }
    }
}
