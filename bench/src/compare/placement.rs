//! Divides the CPUs between the servers and the load.

use std::collections::BTreeMap;
use std::fs;

use rustix::thread::{CpuSet, sched_getaffinity};
use serde::Serialize;

use super::cases::CONNECTIONS;
use crate::Result;

/// The hardware threads of one physical core.
pub type Core = Vec<usize>;

#[derive(Serialize)]
pub struct Placement {
    pub server_cpus: Vec<usize>,
    /// One for each load thread.
    pub load_cpus: Vec<usize>,
    /// Of each Pinion that is started in this placement.
    #[serde(skip)]
    pub shards: usize,
}

impl Placement {
    pub fn choose(shards: usize) -> Result<Self> {
        Ok(Self::divide(&cores()?, shards).with_load_threads(shards.min(CONNECTIONS)))
    }

    /// Two hardware threads of one core slow each other, so server and load never share a core
    /// while there are two. The load gets every core that the server leaves.
    pub fn divide(cores: &[Core], shards: usize) -> Self {
        let (mut server_cpus, load_cpus) = if let [only] = cores {
            (vec![only[0]], vec![only[only.len() - 1]])
        } else {
            let holds_all = |&count: &usize| cores[..count].concat().len() >= shards;
            let count = if shards < cores.len() {
                shards
            } else {
                (1..cores.len()).find(holds_all).unwrap_or(cores.len() - 1)
            };
            (spread(&cores[..count]), spread(&cores[count..]))
        };
        server_cpus.truncate(shards);
        Self { server_cpus, load_cpus, shards }
    }

    /// All shards on one CPU, and the load on another where there is one.
    pub fn on_one_core(shards: usize) -> Result<Self> {
        Ok(Self { shards, ..Self::choose(1)? })
    }

    /// A core for each shard as far as there are any, with a load thread beside each.
    pub fn beside_load(shards: usize) -> Result<Self> {
        let cpus = Vec::from_iter(cores()?.iter().take(shards).map(|core| core[0]));
        Ok(Self { server_cpus: cpus.clone(), load_cpus: cpus, shards })
    }

    pub fn with_load_threads(mut self, most: usize) -> Self {
        self.load_cpus.truncate(most);
        self
    }

    /// Fewer shards under the same load.
    pub fn narrowed(&self, shards: usize) -> Self {
        let server_cpus = self.server_cpus.iter().copied().take(shards).collect();
        Self { server_cpus, load_cpus: self.load_cpus.clone(), shards }
    }

    /// For a time without load, when shards that had to share a CPU can have the load's.
    pub fn without_load(&self) -> Self {
        let spare = self.load_cpus.iter().filter(|cpu| !self.server_cpus.contains(cpu));
        let server_cpus = self.server_cpus.iter().chain(spare).copied().take(self.shards).collect();
        Self { server_cpus, load_cpus: self.load_cpus.clone(), shards: self.shards }
    }

    pub fn is_shared(&self) -> bool {
        self.server_cpus == self.load_cpus
    }
}

/// The cores that this process may use.
pub fn cores() -> Result<Vec<Core>> {
    let allowed = sched_getaffinity(None)
        .map_err(|error| format!("cannot read the CPU affinity: {error}"))?;
    let mut cores = BTreeMap::<usize, Core>::new();
    for cpu in (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)) {
        cores.entry(first_sibling(cpu).unwrap_or(cpu)).or_default().push(cpu);
    }
    Ok(cores.into_values().collect())
}

/// The first thread of every core, then the second of every core, and so on.
fn spread(cores: &[Core]) -> Vec<usize> {
    let widest = cores.iter().map(Vec::len).max().unwrap_or(0);
    (0..widest)
        .flat_map(|rank| cores.iter().filter_map(move |core| core.get(rank)))
        .copied()
        .collect()
}

fn first_sibling(cpu: usize) -> Option<usize> {
    let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
    fs::read_to_string(path).ok()?.trim().split([',', '-']).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_load_keeps_a_cpu_of_its_own_where_there_is_one() {
        let divide = |cpus: &[usize], shards| {
            let cores = Vec::from_iter(cpus.iter().map(|&cpu| vec![cpu]));
            let placement = Placement::divide(&cores, shards).with_load_threads(shards);
            (placement.server_cpus, placement.load_cpus)
        };
        assert_eq!(divide(&[2, 3, 4, 5], 1), (vec![2], vec![3]));
        assert_eq!(divide(&[0, 1, 2, 3, 4], 2), (vec![0, 1], vec![2, 3]));
        assert_eq!(divide(&[0, 1], 7), (vec![0], vec![1]));
        assert_eq!(Placement::divide(&[vec![0], vec![1]], 7).without_load().server_cpus, [0, 1]);
        assert_eq!(divide(&[6], 1), (vec![6], vec![6]));
    }

    #[test]
    fn server_and_load_share_none_of_64_cores_with_two_threads_each() {
        let cores = Vec::from_iter((0..64).map(|core| vec![core, core + 64]));
        for shards in 1..=130 {
            let Placement { server_cpus, load_cpus, .. } = Placement::divide(&cores, shards);
            assert_eq!(server_cpus.len(), shards.min(126));
            assert!(!load_cpus.is_empty());
            assert!(server_cpus.iter().all(|own| load_cpus.iter().all(|cpu| cpu % 64 != own % 64)));
        }
        let half = Placement::divide(&cores, 32);
        assert_eq!(half.server_cpus, Vec::from_iter(0..32));
        assert_eq!(half.load_cpus, Vec::from_iter((32..64).chain(96..128)));
        assert_eq!(half.narrowed(4).server_cpus, [0, 1, 2, 3]);
        assert_eq!(Placement::divide(&cores, 64).load_cpus, half.load_cpus);
    }
}
