//! Closing connections that are idle, or that have stayed over their soft output limit.

use crate::base::Gate;
use crate::base::host::{Nanos, SECOND};
use crate::client::Phase;
use crate::engine::Engine;

impl Engine {
    /// Call once a second.
    pub(super) fn close_stale_connections(&mut self, time: Nanos) {
        let (timeout, limits) =
            (self.settings.config.timeout, &self.settings.config.client_output_buffer_limit);
        if timeout == 0
            && limits.normal.soft == 0
            && self.claiming.own.is_empty()
            && !self.monitors.has_own()
        {
            return;
        }
        // The replay is no client, and the others are not idle by choice.
        if self.gate.contains(Gate::LOADING) {
            return;
        }
        let seconds_since = |then: Nanos| time.saturating_sub(then) / SECOND;
        let (mut idle, mut slow) = (Vec::new(), Vec::new());
        for (id, connection) in
            self.clients.connections.iter_mut().filter(|(_, c)| c.phase < Phase::Dead)
        {
            let limit = if connection.subscriptions > 0 { limits.pubsub } else { limits.normal };
            let over = limit.soft > 0 && connection.unsent() >= limit.soft;
            let since = &mut connection.over_soft_limit_since;
            *since = over.then(|| since.unwrap_or(time));
            if since.is_some_and(|since| seconds_since(since) >= limit.soft_seconds) {
                slow.push(id);
            } else if (1..=seconds_since(connection.last_active)).contains(&timeout)
                && connection.parked.is_none()
                && connection.open_runs + connection.subscriptions == 0
            {
                tracing::debug!("closing {}: it is idle", connection.endpoints.peer);
                idle.push(id);
            }
        }
        idle.into_iter().for_each(|id| self.disconnect(id));
        slow.into_iter().for_each(|id| self.drop_for_output(id));
    }
}
