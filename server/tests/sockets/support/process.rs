//! A child process that cannot outlive its test.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use tempfile::TempDir;

use super::{eventually, words};

/// The server's command line. `flags` are split as an inline command is.
pub fn pinion(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pinion"));
    command.args(words(flags).iter().map(|word| std::ffi::OsStr::from_bytes(word)));
    command
}

/// A server for which a system call always fails.
#[allow(unsafe_code)]
pub fn pinion_failing(call: i64, errno: i32, flags: &str) -> Command {
    let (deny, arch) = (SeccompAction::Errno(errno as u32), std::env::consts::ARCH);
    let rules = [(call, Vec::new())].into();
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, deny, arch.try_into().unwrap());
    let filter = BpfProgram::try_from(filter.unwrap()).unwrap();
    let install =
        move || seccompiler::apply_filter(&filter).or(Err(std::io::ErrorKind::Other.into()));
    let mut command = pinion(flags);
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(install) };
    command
}

/// Runs in a directory of its own, and is killed when dropped or when its parent thread ends.
pub struct Process {
    child: Child,
    directory: TempDir,
}

impl Process {
    #[track_caller]
    pub fn spawn(mut command: Command) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let output = File::create(directory.path().join("output")).unwrap();
        command.current_dir(&directory).stdin(Stdio::null());
        command.stdout(output.try_clone().unwrap()).stderr(output);
        die_with_parent(&mut command);
        match command.spawn() {
            Ok(child) => Self { child, directory },
            Err(error) => panic!("cannot run {:?}: {error}", command.get_program()),
        }
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// What it has written to standard output and standard error.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory().join("output")).unwrap()).into()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// A path in its directory under `/proc`.
    pub fn proc(&self, path: &str) -> PathBuf {
        format!("/proc/{}/{path}", self.pid()).into()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(self.proc("fd")).unwrap().count()
    }

    /// A field of a `status` file under `/proc`, without its unit.
    pub fn status(&self, file: &str, field: &str) -> String {
        let status = fs::read_to_string(self.proc(file)).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap().trim().trim_end_matches(" kB").into()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", || self.exit_status().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("Output of process {}:\n{}", self.pid(), self.output());
        }
    }
}

#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
}
