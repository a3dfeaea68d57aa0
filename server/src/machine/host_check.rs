//! `--check-host`: how the kernel's settings suit a configuration. It only reads.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::config::{Config, format_cpus};
use crate::machine::placement::{PlacementError, parse_list, plan};

/// The report, with one finding a line.
pub fn check_host(config: &Config) -> Result<String, PlacementError> {
    Ok(Kernel(Path::new("/")).report(config, &plan(config)?.cpus))
}

/// The directory that holds `proc` and `sys`.
struct Kernel<'a>(&'a Path);

impl Kernel<'_> {
    fn report(&self, config: &Config, shards: &[usize]) -> String {
        let huge_pages = |file: &str, good: &[&str], advice| {
            let modes = self.read(format!("sys/kernel/mm/transparent_hugepage/{file}"));
            let mode = modes.as_deref().and_then(|modes| modes.split(['[', ']']).nth(1));
            let state = mode.map(|mode| (mode.to_owned(), good.contains(&mode)));
            finding(&format!("transparent_hugepage/{file}"), state, advice)
        };
        let sysctl = |name: &str, good: &dyn Fn(u32) -> bool, advice: &str| {
            let value = self.read(format!("proc/sys/{}", name.replace('.', "/")));
            let value = value.and_then(|value| value.parse().ok());
            finding(name, value.map(|value: u32| (value.to_string(), good(value))), advice)
        };
        let backlog = config.tcp_backlog;
        let raise = format!("raise it to tcp-backlog, {backlog}");
        let mut lines = vec![
            finding("shards", Some((format!("{} on {}", shards.len(), cpus(shards)), true)), ""),
            sysctl("kernel.io_uring_disabled", &|level| level == 0, "0 allows io_uring to all"),
            huge_pages("enabled", &["madvise", "always"], "madvise gives tables huge pages"),
            huge_pages("defrag", &["defer", "never"], "defer keeps compaction off the shards"),
            sysctl("net.core.somaxconn", &|limit| limit >= backlog, &raise),
            sysctl("net.ipv4.tcp_max_syn_backlog", &|limit| limit >= backlog, &raise),
        ];
        let cards = entries(&self.0.join("sys/class/net"));
        let cards = cards.iter().filter(|card| card.join("device").exists());
        lines.extend(cards.map(|card| self.interrupts(card, shards)));
        lines.concat()
    }

    /// A shard whose CPU handles more interrupts than the others' holds up their rounds.
    fn interrupts(&self, card: &Path, shards: &[usize]) -> String {
        // A virtio card's interrupts belong to its parent.
        let irqs = ["device/msi_irqs", "device/../msi_irqs"].map(|path| entries(&card.join(path)));
        let targets = |irq: &PathBuf| {
            let irq = Path::new("proc/irq").join(irq.file_name()?);
            let files = ["effective_affinity_list", "smp_affinity_list"];
            files.iter().find_map(|file| self.read(irq.join(file))).map(|list| parse_list(&list))
        };
        let irqs = irqs.iter().find(|irqs| !irqs.is_empty()).into_iter().flatten();
        let handlers = Vec::from_iter(irqs.filter_map(targets).flatten());
        let burdened = shards.iter().filter(|cpu| handlers.contains(cpu)).count();
        let even = burdened == 0 || burdened == shards.len();
        finding(
            &format!("interrupts of {}", card.file_name().unwrap_or_default().display()),
            (!handlers.is_empty()).then(|| (cpus(&handlers), even)),
            "only some shards bear them: spread them over all, or move them to other CPUs",
        )
    }

    fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_to_string(self.0.join(path)).ok()?.trim().to_owned())
    }
}

fn entries(directory: &Path) -> BTreeSet<PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn cpus(cpus: &[usize]) -> String {
    let ordered = BTreeSet::from_iter(cpus.iter().copied());
    format!("CPUs {}", format_cpus(&Vec::from_iter(ordered)))
}

/// `state` is the value, if it can be read, and whether it is a good one.
fn finding(name: &str, state: Option<(String, bool)>, advice: &str) -> String {
    match state {
        Some((value, true)) => format!("ok      {name}: {value}\n"),
        Some((value, false)) => format!("tune    {name}: {value}; {advice}\n"),
        None => format!("unknown {name}: the kernel does not show it\n"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_finding_follows_its_file() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("sys/kernel/mm/transparent_hugepage/enabled", "always madvise [never]\n"),
            ("sys/kernel/mm/transparent_hugepage/defrag", "always [defer] never\n"),
            ("proc/sys/net/core/somaxconn", "128\n"),
            ("proc/sys/net/ipv4/tcp_max_syn_backlog", "511\n"),
            ("sys/class/net/lo/mtu", ""),
            ("sys/class/net/eth0/device/msi_irqs/40", ""),
            ("proc/irq/40/smp_affinity_list", "0-1\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        for (shards, interrupts) in [([0, 1], "ok"), ([1, 2], "tune"), ([2, 3], "ok")] {
            let report = Kernel(root.path()).report(&Config::default(), &shards);
            let verdicts = Vec::from_iter(report.lines().filter_map(|line| line.split(' ').next()));
            assert_eq!(verdicts, ["ok", "unknown", "tune", "ok", "tune", "ok", interrupts]);
            assert!(report.contains("net.core.somaxconn: 128; raise it to tcp-backlog, 511\n"));
        }
    }
}
