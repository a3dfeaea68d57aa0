//! One load thread. It sends a batch on each channel, and the next when the batch is answered.

use std::mem;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendFlags};
use socket2::Socket;

use super::channels::Channels;
use super::check::{Judge, Request};
use super::schedule::Schedule;
use super::{Job, KeyOrder, Outcome, Setup};
use crate::workload::digits;
use crate::{Result, interrupt};

/// One buffer serves all of a thread's connections, so that it stays in the cache.
const RECEIVE_BUFFER: usize = 256 * 1024;
const EVENTS_A_TURN: usize = 256;
/// How often timeouts and requests to stop are looked for.
const WATCH_INTERVAL: Duration = Duration::from_millis(20);
/// A server that is silent for this long is not short of the CPU time that a wake-up costs it.
const LONGEST_SPIN: Duration = Duration::from_millis(200);
const READABLE: EventFlags = EventFlags::IN.union(EventFlags::RDHUP).union(EventFlags::ET);

pub struct Connection {
    /// Its position among the connections of all threads.
    number: u64,
    socket: Socket,
    channels: Channels,
    /// Batches that the socket did not take whole, and how much of them has gone.
    blocked: Option<(Vec<u8>, usize)>,
    bytes_sent: u64,
}

impl Connection {
    pub fn new(number: usize, socket: Socket, setup: &Setup) -> Self {
        let channels = Channels::new(setup.protocol, setup.channels);
        Self { number: number as u64, socket, channels, blocked: None, bytes_sent: 0 }
    }

    /// Returns how many bytes the socket took.
    fn send(&mut self, bytes: &[u8]) -> Result<usize> {
        let sent = match net::send(&self.socket, bytes, SendFlags::NOSIGNAL) {
            Err(Errno::AGAIN) => 0,
            sent => sent.map_err(|error| format!("cannot send to the server: {error}"))?,
        };
        self.bytes_sent += sent as u64;
        Ok(sent)
    }
}

/// One thread's part of a job.
pub struct Share {
    /// Positions in the job's sequence of requests.
    pub requests: Range<u64>,
    pub deadline: Option<Instant>,
    /// The time between batches, if they keep to a schedule.
    pub interval: Option<Duration>,
    pub random: fastrand::Rng,
}

pub struct Worker<'a> {
    setup: &'a Setup,
    job: &'a Job,
    share: Share,
    connections: &'a mut [Connection],
    /// How many channels have a batch in flight.
    active: usize,
    /// The channels to attend to, on the connection being served.
    ready: Vec<usize>,
    schedule: Option<Schedule>,
    epoll: OwnedFd,
    judge: Judge,
    send_buffer: Vec<u8>,
    receive_buffer: Vec<u8>,
    outcome: Outcome,
}

impl<'a> Worker<'a> {
    pub fn new(
        setup: &'a Setup,
        job: &'a Job,
        share: Share,
        connections: &'a mut [Connection],
    ) -> Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC).map_err(epoll_failure)?;
        for (index, connection) in connections.iter().enumerate() {
            epoll::add(&epoll, &connection.socket, EventData::new_u64(index as u64), READABLE)
                .map_err(epoll_failure)?;
        }
        Ok(Self {
            setup,
            job,
            share,
            connections,
            active: 0,
            ready: Vec::new(),
            schedule: None,
            epoll,
            judge: Judge::new(&job.mix, setup.dataset, setup.protocol, job.require_hits),
            send_buffer: Vec::new(),
            receive_buffer: Vec::with_capacity(RECEIVE_BUFFER),
            outcome: Outcome::default(),
        })
    }

    /// Runs until the share is answered, or until another thread sets `abandoned`.
    pub fn run(mut self, abandoned: &AtomicBool) -> Result<Outcome> {
        let start = Instant::now();
        self.schedule = self.share.interval.map(|interval| Schedule::new(start, interval));
        for index in 0..self.connections.len() {
            self.ready.extend(0..self.setup.channels);
            self.proceed(index)?;
        }

        let mut events = Vec::with_capacity(EVENTS_A_TURN);
        let mut idle = Duration::ZERO;
        let mut now = Instant::now();
        let (mut last_work, mut next_watch) = (now, now);
        while self.active > 0 || self.schedule.is_some() {
            let sleep = self.keep_schedule()?;
            if self.schedule.is_some() {
                // The time spent sending was not idle.
                now = Instant::now();
            }
            let spin = self.setup.spin && now - last_work < LONGEST_SPIN;
            let patience = if spin { Duration::ZERO } else { sleep };
            let patience = Timespec { tv_sec: 0, tv_nsec: patience.subsec_nanos().into() };
            match epoll::wait(&self.epoll, spare_capacity(&mut events), Some(&patience)) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(epoll_failure(error)),
            }
            if events.is_empty() || !spin {
                let before = mem::replace(&mut now, Instant::now());
                idle += now - before;
            }
            if !events.is_empty() {
                for event in events.drain(..) {
                    self.serve(event.data.u64() as usize, event.flags)?;
                }
                now = Instant::now();
                last_work = now;
            }
            if now >= next_watch {
                next_watch = now + WATCH_INTERVAL;
                interrupt::check()?;
                self.check_timeouts(now)?;
                if abandoned.load(Ordering::Relaxed) {
                    break;
                }
            }
        }

        let elapsed = start.elapsed();
        let busy = 1.0 - idle.div_duration_f64(elapsed);
        let Judge { hits, misses, .. } = self.judge;
        Ok(Outcome { elapsed, busy, hits, misses, ..self.outcome })
    }

    fn check_timeouts(&self, now: Instant) -> Result<()> {
        let timeout = self.setup.timeout;
        let mut channels = self.connections.iter().flat_map(|connection| &connection.channels.all);
        let stalled = channels
            .find(|channel| !channel.awaited.is_empty() && now - channel.last_progress > timeout);
        stalled.map_or(Ok(()), |channel| {
            let unanswered = channel.awaited.len();
            Err(format!("no reply within {timeout:?} (unanswered requests: {unanswered})"))
        })
    }

    fn serve(&mut self, index: usize, flags: EventFlags) -> Result<()> {
        // Reading comes first: a server that hangs up may have said why.
        if flags != EventFlags::OUT {
            let closing = flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
            // A short read has drained the socket, unless the end of the stream lies behind it.
            let drained = |length| length == 0 || (length < RECEIVE_BUFFER && !closing);
            while !drained(self.receive(index)?) {}
        }
        if flags.contains(EventFlags::OUT) {
            self.resume_batch(index)?;
        }
        Ok(())
    }

    /// Reads once, checks what came, and returns its length.
    fn receive(&mut self, index: usize) -> Result<usize> {
        let connection = &mut self.connections[index];
        self.receive_buffer.clear();
        let buffer = spare_capacity(&mut self.receive_buffer);
        let length = match net::recv(&connection.socket, buffer, RecvFlags::empty()) {
            Ok((0, _)) | Err(Errno::CONNRESET) if connection.channels.unanswered() > 0 => {
                let unanswered = connection.channels.unanswered();
                return Err(format!(
                    "the server closed a connection (unanswered requests: {unanswered})"
                ));
            }
            Ok((length, _)) => length,
            Err(Errno::AGAIN) => 0,
            Err(error) => return Err(format!("cannot read from the server: {error}")),
        };
        let now = Instant::now();
        connection.channels.receive(&self.receive_buffer, &mut self.judge, &mut self.ready)?;
        self.outcome.bytes_received += length as u64;

        for &mux in &self.ready {
            let channel = &mut connection.channels.all[mux];
            channel.last_progress = now;
            self.outcome.record(now - channel.batch_sent, mem::take(&mut channel.answered) as u64);
            if channel.awaited.is_empty() {
                if channel.batch_end > connection.bytes_sent {
                    return Err("the server replied to a request that was not yet sent".to_owned());
                }
                self.active -= 1;
            }
        }
        self.proceed(index)?;
        Ok(length)
    }

    /// Gives the ready channels their next batch, or leaves them to the schedule.
    fn proceed(&mut self, index: usize) -> Result<()> {
        let Some(schedule) = &mut self.schedule else { return self.send_batches(index, None) };
        let channels = &self.connections[index].channels.all;
        schedule
            .release(index, self.ready.drain(..).filter(|&mux| channels[mux].awaited.is_empty()));
        Ok(())
    }

    /// Sends what the schedule has due, and drops the schedule after the last batch. Returns how
    /// long the thread may sleep.
    fn keep_schedule(&mut self) -> Result<Duration> {
        while let Some(schedule) = &mut self.schedule {
            let now = Instant::now();
            let Share { requests, deadline, .. } = &self.share;
            if requests.is_empty() || deadline.is_some_and(|deadline| now >= deadline) {
                (self.schedule, self.share.requests) = (None, 0..0);
            } else if let Some(((index, mux), due)) = schedule.take_due(now) {
                self.ready.push(mux);
                self.send_batches(index, Some(due))?;
            } else {
                return Ok(schedule
                    .wait(now)
                    .map_or(WATCH_INTERVAL, |wait| wait.min(WATCH_INTERVAL)));
            }
        }
        Ok(WATCH_INTERVAL)
    }

    /// Sends, in one write, the next batch of each ready channel that has had all its replies.
    fn send_batches(&mut self, index: usize, due: Option<Instant>) -> Result<()> {
        let connection = &mut self.connections[index];
        let Share { requests, deadline, random, .. } = &mut self.share;
        let unsent = connection.blocked.as_ref().map_or(0, |(batches, sent)| batches.len() - sent);
        self.send_buffer.clear();
        self.ready.retain(|&mux| {
            let channel = &mut connection.channels.all[mux];
            let expired = deadline.is_some_and(|deadline| channel.last_progress >= deadline);
            if expired || requests.is_empty() || !channel.awaited.is_empty() {
                return false;
            }
            self.judge.select_channel(mux as u16);
            for position in requests.take(self.job.depth) {
                let key = match self.job.order {
                    KeyOrder::Ascending => position,
                    KeyOrder::AscendingFrom(first) => first + position,
                    KeyOrder::RandomBelow(bound) => random.u64(..bound),
                    KeyOrder::Shuffled => {
                        shuffled(position, self.job.mix.element, self.setup.dataset.keys)
                    }
                    KeyOrder::Random => random.u64(..self.setup.dataset.keys),
                    KeyOrder::RandomOwn => {
                        let each = self.setup.dataset.keys / self.setup.connections as u64;
                        connection.number * each + random.u64(..each)
                    }
                };
                let digits = digits(key);
                for exchange in self.job.mix.draw(random) {
                    self.judge.exchanges[exchange].request.append(&digits, &mut self.send_buffer);
                    channel.awaited.push(Request { exchange, digits });
                }
            }
            channel.batch_end = connection.bytes_sent + (unsent + self.send_buffer.len()) as u64;
            true
        });
        if self.ready.is_empty() {
            return Ok(());
        }
        self.active += self.ready.len();
        self.outcome.bytes_sent += self.send_buffer.len() as u64;
        let now = Instant::now();
        for mux in self.ready.drain(..) {
            let channel = &mut connection.channels.all[mux];
            (channel.batch_sent, channel.last_progress) = (due.unwrap_or(now), now);
        }

        if let Some((batches, sent)) = &mut connection.blocked {
            // The socket may never take all there is, so what has gone must not pile up.
            if *sent > unsent {
                batches.drain(..mem::take(sent));
            }
            batches.extend_from_slice(&self.send_buffer);
            return Ok(());
        }
        let sent = connection.send(&self.send_buffer)?;
        if sent < self.send_buffer.len() {
            connection.blocked = Some((mem::take(&mut self.send_buffer), sent));
            self.listen(index, READABLE | EventFlags::OUT)?;
        }
        Ok(())
    }

    fn resume_batch(&mut self, index: usize) -> Result<()> {
        let connection = &mut self.connections[index];
        let Some((batch, mut sent)) = connection.blocked.take() else { return Ok(()) };
        sent += connection.send(&batch[sent..])?;
        if sent < batch.len() {
            connection.blocked = Some((batch, sent));
            return Ok(());
        }
        self.send_buffer = batch;
        self.listen(index, READABLE)
    }

    fn listen(&self, index: usize, flags: EventFlags) -> Result<()> {
        let socket = &self.connections[index].socket;
        epoll::modify(&self.epoll, socket, EventData::new_u64(index as u64), flags)
            .map_err(epoll_failure)
    }
}

/// Multiplying by a prime above any number of keys permutes them. With one order for all elements,
/// a server would meet its blocks in the order in which it had allocated them.
fn shuffled(position: u64, element: usize, keys: u64) -> u64 {
    const PRIMES: [u128; 5] =
        [314_159_265_359, 271_828_182_863, 161_803_398_917, 141_421_356_247, 173_205_080_803];
    (u128::from(position) * PRIMES[element % PRIMES.len()] % u128::from(keys)) as u64
}

fn epoll_failure(error: Errno) -> String {
    format!("epoll failed: {error}")
}
