//! Chooses how many shards to run, and the CPU and NUMA node for each.

mod memory;
mod topology;

use std::path::Path;
use std::{fs, io};

pub(crate) use memory::prefer_node;
use rustix::thread::{CpuSet, sched_getaffinity};
use topology::Topology;
pub(crate) use topology::parse_list;

use crate::base::{MAX_SHARDS, ShardSet};
use crate::config::{Config, format_cpus};

/// Where the shards run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The CPU of each shard.
    pub cpus: Vec<usize>,
    /// The NUMA node of each shard, on a host that has several.
    pub nodes: Vec<Option<usize>>,
    /// Every shard has a CPU to itself, and the cgroup quota lets all of them run all the time.
    pub dedicated: bool,
    /// Equal for the shards that share a third-level cache.
    caches: Vec<Option<usize>>,
}

impl Placement {
    /// The shards that share no cache with this one.
    pub(crate) fn distant_from(&self, shard: usize) -> ShardSet {
        (0..self.cpus.len()).filter(|&other| self.caches[other] != self.caches[shard]).collect()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum PlacementError {
    #[error("cannot read the CPU affinity mask: {0}")]
    Affinity(io::Error),
    #[error("'cpus' lists CPU {cpu}, but this process may only run on {}", format_cpus(.allowed))]
    Forbidden { cpu: usize, allowed: Vec<usize> },
}

/// Places the shards within the calling thread's affinity mask, so call it before pinning.
pub fn plan(config: &Config) -> Result<Placement, PlacementError> {
    let mask = sched_getaffinity(None).map_err(|errno| PlacementError::Affinity(errno.into()))?;
    let allowed: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&cpu| mask.is_set(cpu)).collect();
    let read = |path: &Path| Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned());
    place(config, &allowed, cgroup_quota(&read), &Topology::read(&allowed, &read))
}

/// `quota` counts whole CPUs, rounded down: a shard that is throttled holds up the others.
fn place(
    config: &Config,
    allowed: &[usize],
    quota: Option<usize>,
    topology: &Topology,
) -> Result<Placement, PlacementError> {
    if let Some(&cpu) = config.cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        return Err(PlacementError::Forbidden { cpu, allowed: allowed.to_vec() });
    }
    let pool = if config.cpus.is_empty() { &topology.best_first(allowed) } else { &config.cpus };
    let capacity = pool.len().min(quota.unwrap_or(usize::MAX));
    let automatic = if config.cpus.is_empty() { capacity } else { pool.len() };
    let shards = config.shards.unwrap_or(automatic).clamp(1, MAX_SHARDS);
    let cpus: Vec<_> = pool.iter().copied().cycle().take(shards).collect();
    let nodes = cpus.iter().map(|&cpu| topology.node(cpu)).collect();
    let caches = cpus.iter().map(|&cpu| topology.cache(cpu)).collect();
    Ok(Placement { cpus, nodes, caches, dedicated: shards <= capacity })
}

type ReadFile<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// The tightest quota of this process's cgroup and its visible ancestors, in whole CPUs.
///
/// `available_parallelism` cannot stand in: it reports half a CPU as one.
fn cgroup_quota(read: ReadFile) -> Option<usize> {
    let memberships = read(Path::new("/proc/self/cgroup"))?;
    let mounts = read(Path::new("/proc/self/mountinfo"))?;
    mounts.lines().filter_map(|mount| quota_in_mount(mount, &memberships, read)).min()
}

fn quota_in_mount(mount: &str, memberships: &str, read: ReadFile) -> Option<usize> {
    // id parent device root mount-point options... - type source options
    let (location, filesystem) = mount.split_once(" - ")?;
    let mut paths = location.split(' ').skip(3).map(unescape_mount_path);
    let (root, mount_point) = (paths.next()?, paths.next()?);
    let lists = |list: &str, name: &str| list.split(',').any(|item| item == name);
    let (controller, files): (_, &[_]) = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("", &["cpu.max"]),
        ["cgroup", _, options] if lists(options, "cpu") => {
            ("cpu", &["cpu.cfs_quota_us", "cpu.cfs_period_us"])
        }
        _ => return None,
    };
    // id:controllers:path, where v2 has no controllers.
    let group = memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        lists(controllers, controller).then_some(Path::new(path))
    })?;
    let quota_of = |group: &Path| {
        let directory = Path::new(&mount_point).join(group);
        let texts: Option<Vec<_>> = files.iter().map(|file| read(&directory.join(file))).collect();
        whole_cpus(&texts?.join(" "))
    };
    group.strip_prefix(root).ok()?.ancestors().filter_map(quota_of).min()
}

fn unescape_mount_path(path: &str) -> String {
    path.replace(r"\040", " ").replace(r"\134", r"\")
}

/// Reads a quota and its period. No limit is written `max` or `-1`.
fn whole_cpus(text: &str) -> Option<usize> {
    let mut numbers = text.split_whitespace().map(|word| word.parse::<usize>().ok());
    numbers.next()??.checked_div(numbers.next()??)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALLOWED: &[usize] = &[2, 3, 4, 8];

    fn placed(shards: Option<usize>, cpus: &[usize], quota: Option<usize>) -> (Vec<usize>, bool) {
        let config = Config { shards, cpus: cpus.to_vec(), ..Config::default() };
        let placement = place(&config, ALLOWED, quota, &Topology::default()).unwrap();
        (placement.cpus, placement.dedicated)
    }

    fn quota(files: &[(&str, &str)]) -> Option<usize> {
        cgroup_quota(&|path| Some(files.iter().find(|file| path == file.0)?.1.to_owned()))
    }

    #[test]
    fn the_default_is_a_shard_for_each_usable_cpu() {
        assert_eq!(placed(None, &[], None), (vec![2, 3, 4, 8], true));
        assert_eq!(placed(None, &[], Some(9)), (vec![2, 3, 4, 8], true));
        assert_eq!(placed(None, &[], Some(2)), (vec![2, 3], true));
        assert_eq!(placed(None, &[], Some(0)), (vec![2], false));
        let many: Vec<usize> = (0..384).collect();
        assert_eq!(
            place(&Config::default(), &many, None, &Topology::default()).unwrap().cpus,
            many[..256]
        );
    }

    #[test]
    fn settings_override_the_default() {
        assert_eq!(placed(None, &[8, 3], None), (vec![8, 3], true));
        assert_eq!(placed(None, &[8, 3], Some(1)), (vec![8, 3], false));
        assert_eq!(placed(Some(1), &[8, 3], Some(1)), (vec![8], true));
        assert_eq!(placed(Some(3), &[8, 3], None), (vec![8, 3, 8], false));
        assert_eq!(placed(Some(3), &[], Some(2)), (vec![2, 3, 4], false));
        assert_eq!(placed(Some(6), &[], None), (vec![2, 3, 4, 8, 2, 3], false));
    }

    #[test]
    fn a_cpu_outside_the_mask_is_named() {
        let config = Config { cpus: vec![2, 5], ..Config::default() };
        let error = place(&config, ALLOWED, None, &Topology::default()).unwrap_err().to_string();
        assert_eq!(error, "'cpus' lists CPU 5, but this process may only run on 2-4,8");
    }

    #[test]
    fn the_tightest_v2_ancestor_counts() {
        let mut files = vec![
            ("/proc/self/cgroup", "0::/a/b/c\n"),
            ("/proc/self/mountinfo", r"9 1 0:9 / /c\040g rw shared:4 - cgroup2 cgroup2 rw"),
            ("/c g/a/b/c/cpu.max", "max 100000\n"),
        ];
        assert_eq!(quota(&files), None);
        files.push(("/c g/a/b/cpu.max", "800000 100000\n"));
        files.push(("/c g/a/cpu.max", "125000 50000\n"));
        assert_eq!(quota(&files), Some(2));
        files.push(("/c g/cpu.max", "50000 100000\n"));
        assert_eq!(quota(&files), Some(0));
    }

    #[test]
    fn v1_is_read_below_the_root_of_its_mount() {
        let mounts = "7 1 0:7 /pod /cg/cpuset rw - cgroup cgroup rw,cpuset\n\
                      8 1 0:8 /pod /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct\n\
                      9 1 0:9 / /cg/unified rw - cgroup2 cgroup2 rw\n";
        let files = [
            ("/proc/self/cgroup", "5:cpuset:/other\n4:cpu,cpuacct:/pod/app\n0::/\n"),
            ("/proc/self/mountinfo", mounts),
            ("/cg/cpu/app/cpu.cfs_quota_us", "-1\n"),
            ("/cg/cpu/app/cpu.cfs_period_us", "100000\n"),
            ("/cg/cpu/cpu.cfs_quota_us", "300000\n"),
            ("/cg/cpu/cpu.cfs_period_us", "100000\n"),
        ];
        assert_eq!(quota(&files), Some(3));
        assert_eq!(quota(&[]), None);
    }

    #[test]
    fn the_plan_for_this_host_keeps_to_its_mask() {
        let mask = sched_getaffinity(None).unwrap();
        let cpus = plan(&Config { shards: Some(7), ..Config::default() }).unwrap().cpus;
        assert_eq!(cpus.iter().filter(|&&cpu| mask.is_set(cpu)).count(), 7);
    }
}
