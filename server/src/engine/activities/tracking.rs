//! Turning tracking on and off, and marking a tracking client's ops so that the stores note its reads.

use std::ops::Range;
use std::sync::Arc;

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Flags, Result};
use pinion_store::tracking::{Recipient, Tracker};

use crate::base::lock;
use crate::client::{Caching, ChannelId, Labels, Mode, Tracking};
use crate::commands::table::Registered;
use crate::commands::tracking::Options;
use crate::engine::Engine;
use crate::engine::admission::Admission;
use crate::engine::route::Routed;
use crate::partition::InterestChange;
use crate::round::{Op, Round};

/// Sets what `CLIENT LIST` shows of a client with this mode and redirection, or without tracking.
fn show(labels: &mut Labels, state: Option<(Mode, Option<Recipient>)>) {
    labels.redirect = state.map(|(_, redirect)| redirect.map_or(0, |to| to.client));
    labels.flags.set(b't', state.is_some());
    labels.flags.set(b'B', matches!(state, Some((Mode::Broadcast, _))));
    labels.flags.set(b'R', false);
}

impl Engine {
    /// Routes a command of a tracking client that does not have to wait.
    #[inline(never)]
    pub(in crate::engine) fn route_tracked(
        &mut self,
        op: Op,
        admission: Result<Admission>,
        args: Range<usize>,
        round: &mut Round,
    ) -> Routed {
        let (id, first_op) = (op.channel as usize, round.op_count + 1);
        let said = self.clients.channels[id].tracking().map_or(Caching::Unsaid, |it| it.caching);
        self.begin_tracked_command(id, Some(op.command));
        let adds = self.may_carry(&op, Flags::DENY_OOM);
        let routed = self.route_admitted(op, admission, args, round);
        let Some(tracking) = self.clients.channels[id].tracking_mut() else { return routed };
        if routed == Routed::Deferred {
            tracking.caching = said;
            return routed;
        }
        tracking.has_added = adds;
        if round.op_count >= first_op {
            let (ops, remembers) = (first_op..round.op_count + 1, tracking.remembers());
            round.args.tracked.add(ops, &tracking.tracker, remembers, tracking.skips_own);
            // Invalidations may have to go between its replies.
            round.is_complex = true;
        }
        routed
    }

    /// Call before each command of a client that may have tracking on. None is one that does not exist.
    #[inline]
    pub(in crate::engine) fn begin_tracked_command(
        &mut self,
        id: ChannelId,
        command: Option<&Registered>,
    ) {
        let channel = &mut self.clients.channels[id];
        if channel.transaction().is_none()
            && let Some(tracking) = channel.tracking_mut()
        {
            tracking
                .begin_command(|| command.is_some_and(|it| it.spec.name.starts_with("client|")));
        }
    }

    /// Runs `CLIENT TRACKING`. With `BCAST`, every store is at hand.
    pub(in crate::engine) fn change_tracking(
        &mut self,
        op: &Op,
        args: Args,
        reply: &mut Reply,
    ) -> Result {
        let id = op.channel as usize;
        match Options::parse(args, self.clients.channels[id].tracking(), &self.shared)? {
            Some(options) => self.start_tracking(id, options),
            None => self.stop_tracking(id),
        }
        reply.ok();
        Ok(())
    }

    fn start_tracking(&mut self, id: ChannelId, options: Options) {
        let Options { mode, skips_own, redirect, prefixes } = options;
        let channel = &mut self.clients.channels[id];
        let Some(info) = channel.info.clone() else { return };
        let (home, mut labels) =
            (Recipient { client: info.id, shard: self.shard }, lock(&info.labels));
        let tracking = channel.activity().tracking.get_or_insert_with(|| {
            let new = || Arc::new(Tracker::new(home, id));
            let tracker = match mode {
                Mode::Broadcast => new(),
                _ => labels.reader.get_or_insert_with(new).clone(),
            };
            self.shared.trackers.add(&tracker);
            Tracking {
                tracker,
                mode,
                skips_own,
                caching: Caching::Unsaid,
                has_added: false,
                prefixes: [].into(),
            }
        });
        (tracking.mode, tracking.skips_own) = (mode, skips_own);
        tracking.tracker.set_recipient(redirect.or(Some(home)));
        show(&mut labels, Some((mode, redirect)));
        for prefix in prefixes.into_iter().map(Arc::<[u8]>::from) {
            for store in self.partition.loans.keyspace(0).stores_at_hand() {
                store.track_prefix(&prefix, &tracking.tracker);
            }
            tracking.prefixes.insert(prefix);
        }
    }

    /// The stores forget the client's keys when those change, or when others read them.
    pub(in crate::engine) fn stop_tracking(&mut self, id: ChannelId) {
        let channel = &mut self.clients.channels[id];
        let tracking = channel.activity.as_mut().and_then(|activity| activity.tracking.take());
        let Some(Tracking { tracker, prefixes, .. }) = tracking else { return };
        tracker.set_recipient(None);
        self.shared.trackers.remove(&tracker);
        channel.info.iter().for_each(|info| show(&mut lock(&info.labels), None));
        if !prefixes.is_empty() {
            let prefixes = Arc::<[_]>::from_iter(prefixes);
            for shard in 0..self.shard_count() {
                let change = InterestChange::UntrackPrefixes(prefixes.clone(), tracker.clone());
                self.change_interest(shard, change);
            }
        }
    }
}
