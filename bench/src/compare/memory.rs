//! The report on a memory case.

use std::fmt;

use serde::Serialize;

use super::cases::{IdleCase, MemoryCase};
use crate::report::grouped;

#[derive(Serialize)]
pub struct Growth {
    pub name: String,
    pub resident_bytes: u64,
}

#[derive(Serialize)]
pub struct MemorySummary {
    name: &'static str,
    items: &'static str,
    count: u64,
    /// The peer that grew least.
    best_peer: Option<String>,
    /// Pinion's growth over the best peer's.
    multiple: Option<f64>,
    /// The highest multiple that meets the goal.
    target: Option<f64>,
    /// The goal for an idle client: fewer bytes than this.
    ceiling: Option<u64>,
    servers: Vec<Growth>,
}

impl MemorySummary {
    /// `servers` starts with Pinion. The target holds for the `standard` setup only.
    pub fn new(case: &MemoryCase, count: u64, standard: bool, servers: Vec<Growth>) -> Self {
        Self {
            target: standard.then_some(1.0),
            ..Self::without_goal(case.name, case.items, count, servers)
        }
    }

    pub fn idle(case: &IdleCase, count: u64, standard: bool, servers: Vec<Growth>) -> Self {
        Self {
            ceiling: standard.then_some(case.ceiling),
            ..Self::without_goal(case.name, case.items, count, servers)
        }
    }

    fn without_goal(
        name: &'static str,
        items: &'static str,
        count: u64,
        servers: Vec<Growth>,
    ) -> Self {
        let best = servers[1..].iter().min_by_key(|peer| peer.resident_bytes);
        let own = servers[0].resident_bytes as f64;
        Self {
            name,
            items,
            count,
            best_peer: best.map(|peer| peer.name.clone()),
            multiple: best.map(|peer| own / peer.resident_bytes.max(1) as f64),
            target: None,
            ceiling: None,
            servers,
        }
    }
}

impl fmt::Display for MemorySummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Resident growth for {} {}", grouped(self.count as f64), self.items)?;
        for Growth { name, resident_bytes } in &self.servers {
            let bytes = *resident_bytes as f64;
            let (mebibytes, each) = (bytes / f64::from(1 << 20), bytes / self.count as f64);
            writeln!(f, "  {name:14}  {mebibytes:>8.1} MiB  {each:>8.1} bytes each")?;
        }
        if let Some(ceiling) = self.ceiling {
            let met = self.servers[0].resident_bytes < ceiling * self.count;
            let verdict = if met { "met" } else { "missed" };
            writeln!(f, "  Pinion's target of under {ceiling} bytes each: {verdict}")?;
        }
        if let (Some(peer), Some(multiple)) = (&self.best_peer, self.multiple) {
            write!(f, "  Pinion's growth: {multiple:.2} times {peer}'s")?;
            if let Some(target) = self.target {
                let verdict = if multiple <= target { "met" } else { "missed" };
                write!(f, " (target at most {target}: {verdict})")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::cases::MEMORY_CASES;

    #[test]
    fn growth_is_compared_with_the_smallest_peer() {
        let servers = [("pinion", 300), ("large", 400), ("small", 200)]
            .map(|(name, resident_bytes)| Growth { name: name.into(), resident_bytes });
        let table = MemorySummary::new(&MEMORY_CASES[0], 10, true, servers.into()).to_string();
        assert!(table.contains("1.50 times small's (target at most 1: missed)"), "{table}");
    }
}
