//! Cores, caches and NUMA nodes, as sysfs describes them. Where it is silent, each CPU is a core.

use std::collections::HashMap;
use std::path::Path;

use super::ReadFile;

#[derive(Default)]
pub(super) struct Topology {
    /// By CPU: the lowest CPU of the same core.
    cores: HashMap<usize, usize>,
    /// By CPU: the lowest CPU that is known to share its third-level cache.
    caches: HashMap<usize, usize>,
    /// By CPU. Empty on a host with one node.
    nodes: HashMap<usize, usize>,
}

impl Topology {
    pub(super) fn read(cpus: &[usize], read: ReadFile) -> Self {
        let list = |file: &str| {
            parse_list(&read(&Path::new("/sys/devices/system").join(file)).unwrap_or_default())
        };
        let lowest_in = |file: &str| {
            let lowest =
                |&cpu: &usize| Some((cpu, *list(&format!("cpu/cpu{cpu}/{file}")).first()?));
            cpus.iter().filter_map(lowest).collect()
        };
        // A host moves a guest's cores between its caches, whatever it tells the guest.
        let is_guest = read(Path::new("/proc/cpuinfo"))
            .is_some_and(|text| text.split_whitespace().any(|flag| flag == "hypervisor"));
        let siblings = "topology/thread_siblings_list";
        let members = |&node: &usize| {
            list(&format!("node/node{node}/cpulist")).into_iter().map(move |cpu| (cpu, node))
        };
        let online = Some(list("node/online")).filter(|nodes| nodes.len() > 1);
        Self {
            cores: lowest_in(siblings),
            caches: lowest_in(if is_guest { siblings } else { "cache/index3/shared_cpu_list" }),
            nodes: online.iter().flatten().flat_map(members).collect(),
        }
    }

    pub(super) fn node(&self, cpu: usize) -> Option<usize> {
        self.nodes.get(&cpu).copied()
    }

    pub(super) fn cache(&self, cpu: usize) -> Option<usize> {
        self.caches.get(&cpu).copied()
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

#[cfg(test)]
mod tests;
