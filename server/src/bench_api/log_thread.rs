//! The real log writer on a real file, with the caller in place of all the shards.

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tempfile::TempDir;

use crate::base::host::{Host, Nanos, System};
use crate::base::lock;
use crate::config::Config;
use crate::persistence::LogWriter;
use crate::persistence::files::Directory;
use crate::shared::Shared;
use crate::shared::disk::WRITER_PAUSE;
use crate::shared::effect_queue::{Batch, Place};

pub struct LogThread {
    shared: Arc<Shared>,
    batches: Vec<Batch>,
    /// It returns its CPU time.
    thread: JoinHandle<Nanos>,
    _directory: TempDir,
}

impl LogThread {
    /// Starts it with `appendfsync everysec`. The new thread calls `prepare` first.
    pub fn start(shards: usize, prepare: impl FnOnce() + Send + 'static) -> Self {
        let temporary = TempDir::new().expect("there is a temporary directory");
        let config = Config { dir: temporary.path().into(), appendonly: true, ..Config::default() };
        let (directory, mut log) = (Directory::open(&config).expect("it is new"), None);
        directory.start_log(&mut log).expect("it is writable");
        let system = Arc::new(System::new(shards, channel().0).expect("there are descriptors"));
        let shared = Shared::new(config, &vec![0; shards], 0);
        let writer = LogWriter::new(shared.clone(), system.clone(), Arc::new(directory), log);
        let thread = thread::spawn(move || {
            prepare();
            writer.run();
            system.cpu_time()
        });
        let batches = (0..shards).map(|_| Batch::default()).collect();
        Self { shared, batches, thread, _directory: temporary }
    }

    /// The shard has run ops whose effects are these frames.
    #[inline]
    pub fn collect(&mut self, shard: usize, place: Place, frames: &[u8]) {
        let batch = &mut self.batches[shard];
        let start = batch.frames.len();
        batch.frames.extend_from_slice(frames);
        batch.segments.push((place, start..batch.frames.len()));
    }

    /// Ends the shard's turn. Like writers, it waits while the log is far behind.
    #[inline]
    pub fn hand_over(&mut self, shard: usize, watermark: Nanos) {
        self.shared.disk.hand_over(shard, &mut self.batches[shard], watermark, 0);
        while self.shared.disk.queued() > WRITER_PAUSE {
            thread::yield_now();
        }
    }

    /// Has all written and synced. Returns the length of the log and the thread's CPU time.
    pub fn finish(mut self) -> (u64, Duration) {
        (0..self.batches.len()).for_each(|shard| self.hand_over(shard, Nanos::MAX));
        let flushed = self.shared.disk.flush_log(Nanos::MAX - 1).recv();
        flushed.expect("the thread answers").expect("the log can be written");
        self.shared.disk.exit();
        let cpu_time = self.thread.join().expect("the thread does not panic");
        let len = lock(&self.shared.disk.status).log_len;
        (len, Duration::from_nanos(cpu_time))
    }
}
