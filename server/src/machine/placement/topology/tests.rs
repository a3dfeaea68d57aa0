//! The hosts in `recorded` are real. The other topologies are constructed.

use super::super::place;
use super::*;
use crate::config::{Config, format_cpus};

fn sysfs(nodes: &[&str], cores: impl IntoIterator<Item = String>) -> Topology {
    numbered_sysfs(Vec::from_iter(nodes.iter().map(|cpus| cpus.to_string()).enumerate()), cores)
}

fn numbered_sysfs(
    nodes: Vec<(usize, String)>,
    cores: impl IntoIterator<Item = String>,
) -> Topology {
    let online = format_cpus(&Vec::from_iter(nodes.iter().map(|(node, _)| *node)));
    let mut files = HashMap::from([("node/online".into(), format!("{online}\n"))]);
    for (node, cpus) in nodes {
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
fn shards_are_distant_unless_they_surely_share_a_cache() {
    let distant_from_first = |flags: &str| {
        let topology = Topology::read(&[0, 1, 2, 3], &|path| match path.to_str()? {
            "/proc/cpuinfo" => Some(format!("flags\t: fpu {flags}\n")),
            path => {
                let (cpu, file) =
                    path.strip_prefix("/sys/devices/system/cpu/cpu")?.split_once('/')?;
                let cache = if cpu < "2" { "0-1" } else { "2-3" };
                Some(if file.starts_with("cache/index3") { cache } else { cpu }.into())
            }
        });
        let config = Config { shards: Some(5), ..Config::default() };
        Vec::from_iter(
            place(&config, &[0, 1, 2, 3], None, &topology).unwrap().distant_from(0).iter(),
        )
    };
    assert_eq!(distant_from_first("sse2"), [2, 3]);
    assert_eq!(distant_from_first("hypervisor sse2"), [1, 2, 3]);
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

/// The sibling threads and nodes of hosts whose sysfs the util-linux project recorded for `lscpu`.
mod recorded {
    use super::*;

    fn placed(cpus: usize, topology: &Topology) -> (Vec<usize>, Vec<usize>) {
        let placement =
            place(&Config::default(), &Vec::from_iter(0..cpus), None, topology).unwrap();
        (placement.cpus, placement.nodes.into_iter().map(Option::unwrap).collect())
    }

    #[test]
    fn two_epyc_7451_with_eight_nodes() {
        let node = |node| {
            (node, format!("{}-{},{}-{}", 6 * node, 6 * node + 5, 6 * node + 48, 6 * node + 53))
        };
        let cores = (0..48).map(|core| format!("{core},{}", core + 48));
        let (cpus, nodes) = placed(96, &numbered_sysfs((0..8).map(node).collect(), cores));
        assert_eq!(cpus[..10], [0, 6, 12, 18, 24, 30, 36, 42, 1, 7]);
        assert!(cpus[..48].iter().all(|&cpu| cpu < 48));
        assert!(nodes.iter().enumerate().all(|(shard, &node)| node == shard % 8));
    }

    /// Its CPUs are interleaved, it has no node 1, and node 0 is twice the size of the others.
    #[test]
    fn four_xeon_x7550_with_three_nodes() {
        let every = |step, first| format_cpus(&Vec::from_iter((first..64).step_by(step)));
        let nodes = vec![(0, every(2, 0)), (2, every(4, 1)), (3, every(4, 3))];
        let cores = (0..32).map(|core| format!("{core},{}", core + 32));
        let (cpus, nodes) = placed(64, &numbered_sysfs(nodes, cores));
        assert_eq!((&cpus[..6], &nodes[..6]), (&[0, 1, 3, 2, 5, 7][..], &[0, 2, 3, 0, 2, 3][..]));
        assert!(cpus[..32].iter().all(|&cpu| cpu < 32));
        assert_eq!(nodes[24..32], [0; 8]);
    }

    #[test]
    fn power7_with_four_threads_a_core_and_a_node_without_cpus() {
        let cores = (0..16).map(|core| format!("{}-{}", 4 * core, 4 * core + 3));
        let (cpus, nodes) = placed(64, &sysfs(&["0-63", ""], cores));
        assert!(cpus.iter().enumerate().all(|(shard, &cpu)| cpu == shard % 16 * 4 + shard / 16));
        assert_eq!(nodes, [0; 64]);
    }
}
