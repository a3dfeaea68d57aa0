//! The report on a case that sets Pinion beside itself.

use std::fmt;

use serde::Serialize;

use super::summary::{ServerSummary, write_rows};
use crate::report::Null;

#[derive(Serialize)]
pub struct PairSummary {
    name: &'static str,
    title: &'static str,
    /// The first row's CPU time for a key over the second's.
    cost_ratio: f64,
    target: Null,
    servers: [ServerSummary; 2],
}

impl PairSummary {
    /// A request of the first row does the work of `worth` requests of the second.
    pub fn new(
        name: &'static str,
        title: &'static str,
        worth: f64,
        servers: [ServerSummary; 2],
    ) -> Self {
        let cost_ratio = servers[0].cost() / (servers[1].cost() * worth);
        Self { name, title, cost_ratio, target: Null, servers }
    }
}

impl fmt::Display for PairSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ratio = self.cost_ratio;
        write_rows(f, self.name, &self.servers.each_ref())?;
        writeln!(f, "  {}: {ratio:.2} times the CPU", self.title)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::summary::tests::server;

    #[test]
    fn costs_are_compared_for_the_same_work() {
        let servers = [server("many", &[1000.0]), server("one", &[100.0])];
        let table = PairSummary::new("case", "Ten", 10.0, servers).to_string();
        assert!(table.ends_with("Ten: 1.00 times the CPU\n"), "{table}");
    }
}
