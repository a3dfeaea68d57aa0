//! The value of `cpus`, in the kernel's list format.

use rustix::thread::CpuSet;

use super::kind::{Invalid, Kind};
use crate::base::MAX_SHARDS;

pub(super) struct CpuList;

impl Kind<Vec<usize>> for CpuList {
    const SEVERAL_WORDS: bool = true;

    fn describe(&self) -> String {
        "numbers and ranges, such as 0-3,8".to_owned()
    }

    fn set(&self, value: &mut Vec<usize>, text: &str) -> Result<(), Invalid> {
        value.clear();
        if text.eq_ignore_ascii_case("auto") {
            return Ok(());
        }
        let items = text.split(|c: char| c == ',' || c.is_whitespace());
        for item in items.filter(|item| !item.is_empty()) {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let range = match (first.parse(), last.parse()) {
                (Ok(first), Ok(last)) if first <= last && last < CpuSet::MAX_CPU => first..=last,
                _ => {
                    let highest = CpuSet::MAX_CPU - 1;
                    let reason = format!("{item:?} is not a CPU or a range within 0-{highest}");
                    return Err(Invalid::new(reason).hint(format!("expected {}", self.describe())));
                }
            };
            for cpu in range {
                if value.contains(&cpu) {
                    return Err(Invalid::new(format!("CPU {cpu} is listed twice"))
                        .hint("raise 'shards' to run several shards on a CPU"));
                }
                value.push(cpu);
            }
        }
        if value.len() > MAX_SHARDS {
            return Err(Invalid::new(format!("at most {MAX_SHARDS} CPUs can be used")));
        }
        Ok(())
    }

    fn get(&self, value: &Vec<usize>) -> String {
        format_cpus(value)
    }
}

/// Prints runs as ranges, keeping the order: `0-3,8`.
pub(crate) fn format_cpus(cpus: &[usize]) -> String {
    let runs = cpus.chunk_by(|a, b| b.checked_sub(*a) == Some(1)).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}
