//! A server process under test, which is stopped when its handle is dropped.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Child;
use std::thread;
use std::time::{Duration, Instant};

use pinion_protocol::client::{Channel, Options};
use pinion_protocol::{Protocol, Value};
use tempfile::TempDir;

use super::process;
use super::product::{self, Kind};
use crate::generator::Endpoint;
use crate::{Result, interrupt};

const START_TIMEOUT: Duration = Duration::from_secs(20);
const START_POLL: Duration = Duration::from_millis(10);
const POLL_SETTING: &str = "shard-poll-usec";
const LOG: &str = "server.log";
const LOG_LINES_SHOWN: usize = 10;

pub struct Server {
    pub name: String,
    pub address: SocketAddr,
    pub kind: Kind,
    /// What [`Server::stop_polling`] has replaced.
    own_poll_setting: Option<Vec<u8>>,
    child: Child,
    directory: TempDir,
}

impl Server {
    /// Returns once the server accepts connections.
    pub fn start(name: &str, program: &Path, options: &[String], cpus: &[usize]) -> Result<Self> {
        let mut server = Self::spawn(name, program, options, cpus)
            .map_err(|error| format!("cannot start {name} ({}): {error}", program.display()))?;
        server.await_listening().map_err(|problem| server.blame(&problem))?;
        Ok(server)
    }

    fn spawn(name: &str, program: &Path, options: &[String], cpus: &[usize]) -> io::Result<Self> {
        let kind = Kind::of(&product::version(program)?);
        let directory = TempDir::with_prefix("pinion-bench-")?;
        let log = File::create(directory.path().join(LOG))?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = process::command(program, directory.path(), log)?;
        command
            .args(["--port", &address.port().to_string(), "--bind", &address.ip().to_string()])
            .args(kind.basic_options(cpus.len()))
            .args(options);
        let child = process::spawn_confined(&mut command, cpus)?;
        Ok(Self { name: name.to_owned(), address, kind, own_poll_setting: None, child, directory })
    }

    fn await_listening(&mut self) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        while Instant::now() < deadline {
            interrupt::check()?;
            let listening = TcpStream::connect_timeout(&self.address, START_POLL).is_ok();
            if !matches!(self.child.try_wait(), Ok(None)) {
                return Err("it did not start".to_owned());
            }
            if listening {
                return Ok(());
            }
            thread::sleep(START_POLL);
        }
        Err(format!("it did not listen on {} within {START_TIMEOUT:?}", self.address))
    }

    pub fn endpoint(&self) -> Endpoint {
        Endpoint::Tcp { host: self.address.ip().to_string(), port: self.address.port() }
    }

    pub fn channel(&self, timeout: Duration) -> Result<Channel> {
        let options = Options::new().protocol(Protocol::Resp2).timeout(Some(timeout));
        let channel = options.connect_tcp(self.address).and_then(|link| link.channel());
        channel.map_err(|error| error.to_string())
    }

    /// Has a Pinion sleep whenever it has no work, as its peers do. Polling fills time that would be
    /// idle, so with it, CPU time no longer tells how much more a server could do.
    pub fn stop_polling(&mut self) -> Result<()> {
        if self.kind == Kind::Pinion
            && let Value::Array(pair) = self.configure(&[b"GET", POLL_SETTING.as_bytes()])?
            && let [_, Value::Bulk(setting)] = &pair[..]
        {
            self.configure(&[b"SET", POLL_SETTING.as_bytes(), b"0"])?;
            self.own_poll_setting.get_or_insert_with(|| setting.to_vec());
        }
        Ok(())
    }

    /// Undoes [`Server::stop_polling`].
    pub fn resume_polling(&mut self) -> Result<()> {
        let Some(setting) = self.own_poll_setting.take() else { return Ok(()) };
        self.configure(&[b"SET", POLL_SETTING.as_bytes(), &setting]).map(drop)
    }

    fn configure(&self, arguments: &[&[u8]]) -> Result<Value> {
        let reply = self.channel(START_TIMEOUT)?.call(&[&[&b"CONFIG"[..]], arguments].concat());
        match reply.map_err(|error| error.to_string())? {
            Value::Error(message) => Err(format!("CONFIG: {}", message.escape_ascii())),
            value => Ok(value),
        }
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Kills the process. Its directory lasts as long as the handle.
    pub fn stop(&mut self) {
        // It holds nothing worth a clean shutdown, and these fail only if it is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        process::cpu_time(&self.child).map_err(|error| format!("cannot read its CPU time: {error}"))
    }

    pub fn main_thread_cpu_time(&self) -> Result<Duration> {
        let path = format!("/proc/{}/schedstat", self.child.id());
        let nanos = read(&path)?.split(' ').next().and_then(|field| field.parse().ok());
        nanos.map(Duration::from_nanos).ok_or(format!("{path} gives no CPU time"))
    }

    /// The CPU time of each thread, by its ID. That of a running thread may lag by a clock tick.
    pub fn cpu_time_by_thread(&self) -> Result<BTreeMap<String, Duration>> {
        let folder = format!("/proc/{}/task", self.child.id());
        let threads =
            fs::read_dir(&folder).map_err(|error| format!("cannot list {folder}: {error}"))?;
        let time = |thread: fs::DirEntry| {
            // A thread may have ended since it was listed.
            let figures = fs::read_to_string(thread.path().join("schedstat")).ok()?;
            let nanos = figures.split(' ').next()?.parse().ok()?;
            Some((thread.file_name().into_string().ok()?, Duration::from_nanos(nanos)))
        };
        Ok(threads.flatten().filter_map(time).collect())
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        // This file counts the pages, where `status` gives an estimate.
        memory_field(self.child.id(), "smaps_rollup", "Rss:")
    }

    pub fn peak_resident_bytes(&self) -> Result<u64> {
        memory_field(self.child.id(), "status", "VmHWM:")
    }

    pub fn reset_peak(&self) -> Result<()> {
        let path = format!("/proc/{}/clear_refs", self.child.id());
        fs::write(&path, "5").map_err(|error| format!("cannot write {path}: {error}"))
    }

    /// The memory of the server and its children, with shared pages counted once. There is none if
    /// it has no child, or if one ends during the count.
    pub fn bytes_with_children(&self) -> Result<Option<u64>> {
        let id = self.child.id();
        let children = read(&format!("/proc/{id}/task/{id}/children"))?;
        if children.is_empty() {
            return Ok(None);
        }
        let share = |id: u32| memory_field(id, "smaps_rollup", "Pss:");
        let own = share(id)?;
        let shares = children.split_whitespace().map(|child| share(child.parse().ok()?).ok());
        Ok(shares.sum::<Option<u64>>().map(|theirs| own + theirs))
    }

    /// Adds to `problem` the server's name, its exit status and the end of its output.
    pub fn blame(&mut self, problem: &str) -> String {
        if let Err(interrupted) = interrupt::check() {
            return interrupted;
        }
        let mut message = format!("{}: {problem}", self.name);
        if let Ok(Some(status)) = self.child.try_wait() {
            message += &format!(" ({status})");
        }
        let log = fs::read(self.directory.path().join(LOG)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        for line in log.lines().skip(log.lines().count().saturating_sub(LOG_LINES_SHOWN)) {
            message += &format!("\n  | {line}");
        }
        message
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).map_err(|error| format!("cannot read {path}: {error}"))
}

fn memory_field(process: u32, file: &str, name: &str) -> Result<u64> {
    let path = format!("/proc/{process}/{file}");
    let text = read(&path)?;
    let field = text.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
    let kibibytes = field.and_then(|field| field.trim().parse::<u64>().ok());
    Ok(kibibytes.ok_or(format!("{path} gives no resident size"))? * 1024)
}
