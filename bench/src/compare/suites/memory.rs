//! The report on a memory case.

use std::fmt;

use serde::Serialize;

use crate::report::{Null, grouped};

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
    target: Null,
    ceiling: Null,
    servers: Vec<Growth>,
}

impl MemorySummary {
    /// `servers` starts with Pinion.
    pub fn new(name: &'static str, items: &'static str, count: u64, servers: Vec<Growth>) -> Self {
        let best = servers[1..].iter().min_by_key(|peer| peer.resident_bytes);
        let own = servers[0].resident_bytes as f64;
        Self {
            name,
            items,
            count,
            best_peer: best.map(|peer| peer.name.clone()),
            multiple: best.map(|peer| own / peer.resident_bytes.max(1) as f64),
            target: Null,
            ceiling: Null,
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
        if let (Some(peer), Some(multiple)) = (&self.best_peer, self.multiple) {
            writeln!(f, "  Pinion's growth: {multiple:.2} times {peer}'s")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_is_compared_with_the_smallest_peer() {
        let servers = [("pinion", 300), ("large", 400), ("small", 200)]
            .map(|(name, resident_bytes)| Growth { name: name.into(), resident_bytes });
        let table = MemorySummary::new("case", "items", 10, servers.into()).to_string();
        assert!(table.ends_with("1.50 times small's\n"), "{table}");
    }
}
