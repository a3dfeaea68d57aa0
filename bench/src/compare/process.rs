//! The two things about a child process that have no safe interface.
#![allow(unsafe_code)]

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Duration;

use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::{CpuSet, sched_setaffinity};

/// Starts `command` with all its threads held to `cpus`. The kernel kills it when the calling
/// thread ends, so it does not outlive even a crash.
pub fn spawn_confined(command: &mut Command, cpus: &[usize]) -> io::Result<Child> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    let confine = move || {
        sched_setaffinity(None, &set)?;
        Ok(set_parent_process_death_signal(Some(Signal::KILL))?)
    };
    // SAFETY: between fork and exec the closure makes two system calls; it neither allocates nor locks.
    unsafe { command.pre_exec(confine) }.spawn()
}

/// The user and system time of all the child's threads, those that have ended included.
pub fn cpu_time(child: &Child) -> io::Result<Duration> {
    let mut clock = 0;
    // SAFETY: `clock` is valid for the write.
    let status = unsafe { libc::clock_getcpuclockid(child.id() as libc::pid_t, &mut clock) };
    if status != 0 {
        return Err(io::Error::from_raw_os_error(status));
    }
    let mut time = MaybeUninit::uninit();
    // SAFETY: `time` is valid for the write.
    if unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the call succeeded, so it has filled `time` in.
    let time = unsafe { time.assume_init() };
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}
