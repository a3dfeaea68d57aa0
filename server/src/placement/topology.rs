//! Cores and NUMA nodes, as sysfs describes them. Where it is silent, each CPU is a core.

use std::collections::HashMap;
use std::path::Path;

use super::ReadFile;

#[derive(Default)]
pub(super) struct Topology {
    /// By CPU: the lowest CPU of the same core.
    cores: HashMap<usize, usize>,
    /// By CPU. Empty on a host with one node.
    nodes: HashMap<usize, usize>,
}

impl Topology {
    pub(super) fn read(cpus: &[usize], read: ReadFile) -> Self {
        let list = |file: &str| {
            parse_list(&read(&Path::new("/sys/devices/system").join(file)).unwrap_or_default())
        };
        let core = |&cpu: &usize| {
            Some((cpu, *list(&format!("cpu/cpu{cpu}/topology/thread_siblings_list")).first()?))
        };
        let members = |&node: &usize| {
            list(&format!("node/node{node}/cpulist")).into_iter().map(move |cpu| (cpu, node))
        };
        let online = Some(list("node/online")).filter(|nodes| nodes.len() > 1);
        Self {
            cores: cpus.iter().filter_map(core).collect(),
            nodes: online.iter().flatten().flat_map(members).collect(),
        }
    }

    pub(super) fn node(&self, cpu: usize) -> Option<usize> {
        self.nodes.get(&cpu).copied()
    }

    /// One thread of every core before any second thread, and within that the nodes in turn.
    pub(super) fn best_first(&self, cpus: &[usize]) -> Vec<usize> {
        let (mut in_core, mut in_node) = (HashMap::new(), HashMap::new());
        let mut ranked = Vec::from_iter(cpus.iter().map(|&cpu| {
            let core = self.cores.get(&cpu).copied().unwrap_or(cpu);
            let thread = *in_core.entry(core).and_modify(|seen| *seen += 1).or_insert(0);
            let turn = in_node.entry((thread, self.node(cpu)));
            (thread, *turn.and_modify(|seen| *seen += 1).or_insert(0), cpu)
        }));
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, _, cpu)| cpu).collect()
    }
}

/// Reads a list that the kernel wrote, such as `0-3,8`.
pub(crate) fn parse_list(text: &str) -> Vec<usize> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    text.trim().split(',').filter_map(range).flatten().map(usize::from).collect()
}

/// These topologies are constructed in sysfs's format; none was recorded on a real host.
#[cfg(test)]
mod tests {
    use super::super::place;
    use super::*;
    use crate::config::Config;

    fn sysfs(nodes: &[&str], cores: impl IntoIterator<Item = String>) -> Topology {
        let mut files = HashMap::from([("node/online".into(), format!("0-{}\n", nodes.len() - 1))]);
        for (node, cpus) in nodes.iter().enumerate() {
            files.insert(format!("node/node{node}/cpulist"), format!("{cpus}\n"));
        }
        for core in cores {
            for cpu in parse_list(&core) {
                let file = format!("cpu/cpu{cpu}/topology/thread_siblings_list");
                files.insert(file, format!("{core}\n"));
            }
        }
        Topology::read(&Vec::from_iter(0..128), &|path| {
            files.get(path.to_str()?.strip_prefix("/sys/devices/system/")?).cloned()
        })
    }

    #[test]
    fn sixty_four_cores_in_four_nodes_fill_evenly_before_any_sibling() {
        let nodes = ["0-15,64-79", "16-31,80-95", "32-47,96-111", "48-63,112-127"];
        let topology = sysfs(&nodes, (0..64).map(|core| format!("{core},{}", core + 64)));
        let all = Vec::from_iter(0..128);
        let placed = |config| place(&config, &all, None, &topology).unwrap();
        let default = placed(Config::default());
        assert_eq!(default.cpus[..6], [0, 16, 32, 48, 1, 17]);
        assert_eq!(default.nodes[..6], [0, 1, 2, 3, 0, 1].map(Some));
        assert!(default.cpus[..64].iter().all(|&cpu| cpu < 64));
        let listed = placed(Config { cpus: vec![127, 63, 0], ..Config::default() });
        assert_eq!((listed.cpus, listed.nodes), (vec![127, 63, 0], [3, 3, 0].map(Some).into()));
    }

    #[test]
    fn adjacent_siblings_and_cores_without_one() {
        let topology = sysfs(&["0-5"], ["0-1", "2-3", "4", "5"].map(String::from));
        assert_eq!(topology.best_first(&[0, 1, 2, 3, 4, 5]), [0, 2, 4, 5, 1, 3]);
        // A sibling whose partner is outside the mask has the core to itself.
        assert_eq!(topology.best_first(&[1, 2, 3, 4]), [1, 2, 4, 3]);
        assert_eq!(topology.node(0), None);
    }

    #[test]
    fn uneven_nodes_and_one_without_cpus() {
        let topology = sysfs(&["0-2", "", "3"], []);
        assert_eq!(topology.best_first(&[0, 1, 2, 3]), [0, 3, 1, 2]);
        assert_eq!(topology.node(3), Some(2));
    }
}
