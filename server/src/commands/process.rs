//! What the kernel knows of this process, for `INFO`.

use rustix::param::{clock_ticks_per_second, page_size};

pub(super) struct Usage {
    pub(super) user_seconds: f64,
    pub(super) system_seconds: f64,
    pub(super) resident_bytes: u64,
}

impl Usage {
    /// None if `/proc` cannot be read.
    pub(super) fn read() -> Option<Self> {
        let stat = std::fs::read("/proc/self/stat").ok()?;
        // The second field is the program's name in brackets, and may hold any byte.
        let later = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        let field = |number: usize| later.split_whitespace().nth(number - 3)?.parse::<u64>().ok();
        let seconds = |number| Some(field(number)? as f64 / clock_ticks_per_second() as f64);
        Some(Self {
            user_seconds: seconds(14)?,
            system_seconds: seconds(15)?,
            resident_bytes: field(24)? * page_size() as u64,
        })
    }
}

pub(super) fn operating_system() -> String {
    let names = rustix::system::uname();
    [names.sysname(), names.release(), names.machine()].map(|name| name.to_string_lossy()).join(" ")
}

pub(super) fn total_memory() -> u64 {
    let system = rustix::system::sysinfo();
    system.totalram as u64 * u64::from(system.mem_unit)
}
