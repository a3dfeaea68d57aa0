//! Latency under a load that keeps to its schedule, however the server answers.

use std::fmt;

use serde::Serialize;

use crate::Result;
use crate::compare::cases::{Case, Suite};
use crate::compare::contender::Contender;
use crate::compare::summary::{Figure, ServerSummary};
use crate::compare::turns::Plan;
use crate::report::{Null, grouped};
use crate::workload::GET;

/// The scheduled rate, as a share of the first peer's top rate.
const LOAD: f64 = 0.5;

#[derive(Serialize)]
pub struct LatencySummary {
    /// The first peer's top rate, for `GET` at depth 1.
    top_requests_per_second: f64,
    scheduled_requests_per_second: f64,
    target: Null,
    servers: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    p50_us: Figure,
    p99_us: Figure,
    p999_us: Figure,
    #[serde(flatten)]
    server: ServerSummary,
}

/// `contenders` are Pinion and at least one peer, filled as for the strings suite.
pub fn run(plan: &Plan, contenders: &mut [Contender]) -> Result<LatencySummary> {
    for contender in contenders.iter_mut() {
        contender.attempt(|contender| contender.server.resume_polling())?;
    }
    let top = plan.sample(&mut contenders[1], &Case::load(&GET, 1))?.requests_per_second;
    let rate = top * LOAD;
    let names = Vec::from_iter(contenders.iter().map(|contender| contender.server.name.clone()));
    let servers = plan.take_turns(Suite::Latency.name(), &names, |index| {
        contenders[index].attempt(|contender| contender.sample_scheduled(rate, plan.duration))
    })?;
    let rows = servers.into_iter().map(|server| Row {
        p50_us: server.figure(|sample| sample.latency_us.p50),
        p99_us: server.figure(|sample| sample.latency_us.p99),
        p999_us: server.figure(|sample| sample.latency_us.p999),
        server,
    });
    Ok(LatencySummary {
        top_requests_per_second: top,
        scheduled_requests_per_second: rate,
        target: Null,
        servers: rows.collect(),
    })
}

impl fmt::Display for LatencySummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (own, peer) = (&self.servers[0], &self.servers[1]);
        let (rate, name) = (grouped(self.scheduled_requests_per_second), &peer.server.name);
        writeln!(f, "Suite latency: {rate} GETs a second, half of {name}'s top rate at depth 1.")?;
        writeln!(f, "Microseconds from the scheduled time to the reply; medians of the samples.")?;
        writeln!(f, "\n{:16}  requests/s       p50       p99     p99.9", "")?;
        for row in &self.servers {
            let [p50, p99, p999] = [&row.p50_us, &row.p99_us, &row.p999_us].map(|us| us.median);
            let (name, rate) = (&row.server.name, grouped(row.server.requests_per_second.median));
            writeln!(f, "  {name:14}  {rate:>10}  {p50:>8.1}  {p99:>8.1}  {p999:>8.1}")?;
        }
        for (quantile, own, theirs) in
            [("p99", &own.p99_us, &peer.p99_us), ("p99.9", &own.p999_us, &peer.p999_us)]
        {
            let ratio = own.median / theirs.median;
            writeln!(f, "  Pinion's {quantile}: {ratio:.2} times {name}'s")?;
        }
        Ok(())
    }
}
