//! The shard's io_uring behind a safe interface: it owns every buffer that the kernel may touch.
#![allow(unsafe_code)]

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use slab::Slab;

use super::buffer_ring::{BufferRing, GROUP};
use super::idle::IdleWatch;
use crate::base::Splices;
use crate::base::buffers::{Buffers, Chunk};

/// Rings count against `RLIMIT_MEMLOCK`. At these sizes 64 shards fit in the usual 8 MiB.
const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 1024;
const BRIEF_WAIT: Duration = Duration::from_millis(10);
/// A send of this size almost always fits the socket's buffer.
const SMALL_SEND: usize = 16 << 10;

const MAX_PIECES: usize = 64;
const MAX_TRANSFER: usize = 1 << 30;

/// The top byte of a request's user data; the rest is its token.
const RECEIVE: u64 = 1 << 56;
const SEND: u64 = 2 << 56;
const ACCEPT: u64 = 3 << 56;
const DOORBELL: u64 = 4 << 56;
const CANCEL: u64 = 5 << 56;
const FILL: u64 = 6 << 56;
const TOKEN: u64 = (1 << 56) - 1;

pub(super) enum Event {
    Received(usize, Chunk),
    /// The chunk of [`Ring::receive_into`], and how much it has gained.
    Filled(usize, Chunk, usize),
    /// Receiving has stopped, and why.
    ReceiveEnded(usize, Ending),
    Sent {
        token: usize,
        buffer: Vec<u8>,
        whole: bool,
    },
    Accepted(usize, OwnedFd),
    AcceptEnded(usize, Option<io::Error>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// Nothing is wrong with the socket.
    Paused,
    EndOfStream,
    Failed,
}

impl Ending {
    /// After a receive's last completion.
    fn of(result: i32) -> Self {
        match -result {
            0 => Self::EndOfStream,
            ..0 | libc::ECANCELED | libc::EINTR | libc::EAGAIN | libc::ENOBUFS => Self::Paused,
            _ => Self::Failed,
        }
    }
}

struct Sending {
    token: usize,
    socket: RawFd,
    buffer: Vec<u8>,
    splices: Splices,
    /// Only with splices.
    scatter: Option<Box<Scatter>>,
    sent: usize,
}

/// What the kernel reads to send several pieces at once.
struct Scatter {
    header: libc::msghdr,
    pieces: [libc::iovec; MAX_PIECES],
}

impl Scatter {
    fn new() -> Box<Self> {
        // SAFETY: it holds only numbers and raw pointers.
        Box::new(unsafe { std::mem::zeroed() })
    }

    fn describe<'a>(
        &mut self,
        all: impl Iterator<Item = &'a [u8]>,
        mut skipped: usize,
    ) -> &libc::msghdr {
        let unsent = all.filter_map(|piece| {
            let done = skipped.min(piece.len());
            skipped -= done;
            Some(&piece[done..]).filter(|rest| !rest.is_empty())
        });
        let place = |(place, piece): (&mut libc::iovec, &[u8])| {
            *place =
                libc::iovec { iov_base: piece.as_ptr().cast_mut().cast(), iov_len: piece.len() };
        };
        self.header.msg_iovlen = self.pieces.iter_mut().zip(unsent).map(place).count() as _;
        self.header.msg_iov = self.pieces.as_mut_ptr();
        &self.header
    }
}

pub(crate) struct Ring {
    ring: IoUring,
    receiving: BufferRing,
    /// Never dropped: the kernel may read the buffers for a while after the ring is closed.
    sending: ManuallyDrop<Slab<Sending>>,
    /// By token: the chunks that the kernel is adding to. Never dropped either.
    filling: ManuallyDrop<Vec<Option<Chunk>>>,
    #[expect(clippy::vec_box, reason = "the kernel keeps their addresses")]
    spare_scatters: Vec<Box<Scatter>>,
    /// Queued sends that will complete during submission, and so should not end a wait.
    prompt_sends: usize,
    /// The second event of a completion that meant two.
    pending: Option<Event>,
    doorbell: RawFd,
    has_no_iowait: bool,
    /// Without that feature, waits in the ring are brief, and long sleeps are here.
    idle: Option<IdleWatch>,
    /// Whether nothing has completed since the last wait began.
    found_nothing: bool,
}

impl Ring {
    /// Checks that this process may make the kind of ring that shards need.
    pub(crate) fn probe() -> io::Result<()> {
        build(2, 4).map(drop)
    }

    /// A ring for the calling thread, whose waits end when the eventfd `doorbell` is written.
    pub(crate) fn new(doorbell: BorrowedFd, buffers: &mut Buffers) -> io::Result<Self> {
        let ring = build(SUBMISSIONS, COMPLETIONS)?;
        let has_no_iowait = ring.params().is_feature_no_iowait();
        let mut this = Self {
            receiving: BufferRing::new(&ring, buffers)?,
            has_no_iowait,
            idle: (!has_no_iowait).then(IdleWatch::new).transpose()?,
            found_nothing: true,
            ring,
            sending: ManuallyDrop::default(),
            filling: ManuallyDrop::default(),
            spare_scatters: Vec::new(),
            prompt_sends: 0,
            pending: None,
            doorbell: doorbell.as_raw_fd(),
        };
        this.watch_doorbell();
        this.wake_for(doorbell);
        Ok(this)
    }

    /// If `source` cannot end a long sleep, there are none any more.
    fn wake_for(&mut self, source: BorrowedFd) {
        self.idle.take_if(|idle| !idle.add(source));
    }

    fn watch_doorbell(&mut self) {
        let watch = opcode::PollAdd::new(Fd(self.doorbell), libc::POLLIN as u32).multi(true);
        self.push(watch.build().user_data(DOORBELL));
    }

    #[inline]
    fn push(&mut self, entry: squeue::Entry) {
        // SAFETY: the only memory that an entry of this module points to is in `self.sending` or
        // `self.filling`, which keep it until the entry has completed.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.submit();
        }
    }

    pub(super) fn accept(&mut self, token: usize, listener: BorrowedFd) {
        self.wake_for(listener);
        let accept = opcode::AcceptMulti::new(Fd(listener.as_raw_fd())).flags(libc::SOCK_CLOEXEC);
        self.push(accept.build().user_data(ACCEPT | token as u64));
    }

    pub(super) fn receive(&mut self, token: usize, socket: BorrowedFd) {
        self.wake_for(socket);
        let receive = opcode::RecvMulti::new(Fd(socket.as_raw_fd()), GROUP);
        self.push(receive.build().user_data(RECEIVE | token as u64));
    }

    /// Like [`Ring::receive`], but it ends after one buffer.
    pub(super) fn receive_once(&mut self, token: usize, socket: BorrowedFd) {
        let receive = opcode::Recv::new(Fd(socket.as_raw_fd()), std::ptr::null_mut(), 0);
        let receive = receive.buf_group(GROUP).build().flags(squeue::Flags::BUFFER_SELECT);
        self.push(receive.user_data(RECEIVE | token as u64));
    }

    /// Receives once, into the room at the end of a chunk. The token has no other receive running.
    pub(super) fn receive_into(
        &mut self,
        token: usize,
        socket: BorrowedFd,
        mut chunk: Chunk,
        most: usize,
    ) {
        let room = Arc::get_mut(&mut chunk).expect("a lent chunk is unshared").spare_capacity_mut();
        let (start, len) = (room.as_mut_ptr().cast(), room.len().min(most).min(MAX_TRANSFER));
        if self.filling.len() <= token {
            self.filling.resize(token + 1, None);
        }
        assert!(self.filling[token].replace(chunk).is_none());
        let receive = opcode::Recv::new(Fd(socket.as_raw_fd()), start, len as u32);
        self.push(receive.build().user_data(FILL | token as u64));
    }

    pub(super) fn stop_receiving(&mut self, token: usize) {
        let kind = if let Some(Some(_)) = self.filling.get(token) { FILL } else { RECEIVE };
        self.push(opcode::AsyncCancel::new(kind | token as u64).build().user_data(CANCEL));
    }

    /// Sends the whole buffer. The socket must stay open until [`Event::Sent`], which may be
    /// reported only with the next other event unless it is `awaited`.
    #[inline]
    pub(super) fn send(
        &mut self,
        token: usize,
        socket: BorrowedFd,
        buffer: Vec<u8>,
        splices: Splices,
        awaited: bool,
    ) {
        let prompt = !awaited && buffer.len() + splices.len() <= SMALL_SEND;
        let scatter =
            (splices.len() > 0).then(|| self.spare_scatters.pop().unwrap_or_else(Scatter::new));
        let key = self.sending.insert(Sending {
            token,
            socket: socket.as_raw_fd(),
            buffer,
            splices,
            scatter,
            sent: 0,
        });
        self.send_rest(key, if prompt { libc::MSG_DONTWAIT } else { 0 });
        self.prompt_sends += usize::from(prompt);
    }

    #[inline]
    fn send_rest(&mut self, key: usize, flags: i32) {
        let Sending { socket, buffer, splices, scatter, sent, .. } = &mut self.sending[key];
        let flags = flags | libc::MSG_NOSIGNAL;
        let send = match scatter {
            Some(scatter) => {
                let header = scatter.describe(splices.pieces(buffer), *sent);
                opcode::SendMsg::new(Fd(*socket), header).flags(flags as u32).build()
            }
            None => {
                let len = (buffer.len() - *sent).min(MAX_TRANSFER) as u32;
                opcode::Send::new(Fd(*socket), buffer[*sent..].as_ptr(), len).flags(flags).build()
            }
        };
        self.push(send.user_data(SEND | key as u64));
    }

    /// Call after taking events, and before the next submission.
    pub(super) fn refill(&mut self, buffers: &mut Buffers) {
        self.receiving.refill(buffers);
    }

    /// Whether entering the kernel would do anything.
    pub(super) fn is_busy(&mut self) -> bool {
        let queue = self.ring.submission();
        !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
    }

    /// Submits, and collects what is ready.
    pub(super) fn submit(&mut self) {
        self.prompt_sends = 0;
        let queued = self.ring.submission().len() as u32;
        let flags = EnterFlags::GETEVENTS.bits();
        // SAFETY: there is no argument to point to.
        check(unsafe { self.ring.submitter().enter::<libc::sigset_t>(queued, 0, flags, None) });
    }

    /// Submits, and sleeps until there is news or the time is up.
    pub(super) fn wait(&mut self, timeout: Duration) {
        if self.found_nothing
            && self.idle.is_some()
            && !self.is_busy()
            && self.ring.completion().is_empty()
        {
            // The ring may hear of the change a moment later, so the next wait is in the ring.
            self.found_nothing = !self.idle.as_ref().is_some_and(|idle| idle.wait(timeout));
            return self.submit();
        }
        let sends = std::mem::take(&mut self.prompt_sends);
        self.found_nothing = true;
        // Sleeping through the completions of prompt sends saves a system call a turn. Rarely, one
        // of them was cut short, and it must not wait long to be continued.
        let long = sends == 0 && self.has_no_iowait;
        let limit = Timespec::from(if long { timeout } else { timeout.min(BRIEF_WAIT) });
        let flags = if self.has_no_iowait { EnterFlags::NO_IOWAIT } else { EnterFlags::empty() };
        let arguments = SubmitArgs::new().timespec(&limit);
        check(self.ring.submitter().submit_with_args_and_flags(sends + 1, &arguments, flags));
    }

    pub(super) fn next_event(&mut self, buffers: &mut Buffers) -> Option<Event> {
        if self.pending.is_some() {
            return self.pending.take();
        }
        loop {
            let completion = self.ring.completion().next()?;
            let (data, result, flags) =
                (completion.user_data(), completion.result(), completion.flags());
            self.found_nothing = false;
            let (token, ended) = ((data & TOKEN) as usize, !cqueue::more(flags));
            let event = match data & !TOKEN {
                RECEIVE => self.received(token, result, flags),
                FILL => Some(self.filled(token, result)),
                SEND => self.sent(token, result, buffers),
                ACCEPT if result >= 0 => {
                    self.pending = ended.then_some(Event::AcceptEnded(token, None));
                    // SAFETY: the kernel has just made this descriptor for us.
                    Some(Event::Accepted(token, unsafe { OwnedFd::from_raw_fd(result) }))
                }
                ACCEPT => {
                    Some(Event::AcceptEnded(token, Some(io::Error::from_raw_os_error(-result))))
                }
                DOORBELL if ended => {
                    self.watch_doorbell();
                    None
                }
                _ => None,
            };
            if event.is_some() {
                return event;
            }
        }
    }

    #[inline]
    fn received(&mut self, token: usize, result: i32, flags: u32) -> Option<Event> {
        // SAFETY: this is the completion that says so.
        let chunk = cqueue::buffer_select(flags)
            .map(|id| unsafe { self.receiving.take(id, result.max(0) as usize) });
        if result == -libc::ENOBUFS {
            self.receiving.note_shortage();
        }
        let ended = (!cqueue::more(flags)).then(|| Event::ReceiveEnded(token, Ending::of(result)));
        match chunk {
            Some(chunk) if !chunk.is_empty() => {
                self.pending = ended;
                Some(Event::Received(token, chunk))
            }
            _ => ended,
        }
    }

    fn filled(&mut self, token: usize, result: i32) -> Event {
        let mut chunk = self.filling[token].take().expect("a chunk outlives its request");
        let bytes = Arc::get_mut(&mut chunk).expect("a lent chunk is unshared");
        let added = result.max(0) as usize;
        // SAFETY: the completion says that the kernel has written this much of the room.
        unsafe { bytes.set_len(bytes.len() + added) };
        self.pending = Some(Event::ReceiveEnded(token, Ending::of(result)));
        Event::Filled(token, chunk, added)
    }

    #[inline]
    fn sent(&mut self, key: usize, result: i32, buffers: &mut Buffers) -> Option<Event> {
        let sending = &mut self.sending[key];
        sending.sent += result.max(0) as usize;
        let whole = sending.sent == sending.buffer.len() + sending.splices.len();
        if !whole && (result > 0 || matches!(-result, libc::EAGAIN | libc::EINTR)) {
            self.send_rest(key, 0);
            return None;
        }
        let Sending { token, buffer, splices, scatter, .. } = self.sending.remove(key);
        if let Some(scatter) = scatter {
            self.spare_scatters.push(scatter);
            buffers.release_splices(splices);
        }
        Some(Event::Sent { token, buffer, whole })
    }
}

fn build(submissions: u32, completions: u32) -> io::Result<IoUring> {
    IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_taskrun_flag()
        .setup_submit_all()
        .setup_cqsize(completions)
        .build(submissions)
}

fn check(entered: io::Result<usize>) {
    if let Err(error) = entered {
        let passing = [libc::ETIME, libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
        assert!(passing.contains(&error.raw_os_error().unwrap_or(0)), "io_uring failed: {error}");
    }
}

/// Glommio pins buffers for file I/O in each of its rings. Shards never use them, and they would
/// take three quarters of what a shard needs of `RLIMIT_MEMLOCK`.
pub(crate) fn unpin_unused_buffers() {
    const UNREGISTER_BUFFERS: libc::c_uint = 1;
    for entry in std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten() {
        if std::fs::read_link(entry.path())
            .is_ok_and(|link| link.ends_with("anon_inode:[io_uring]"))
            && let Some(ring) = entry.file_name().to_str().and_then(|fd| fd.parse::<RawFd>().ok())
        {
            // SAFETY: the call takes no memory, and fails harmlessly on a ring without buffers.
            unsafe { libc::syscall(libc::SYS_io_uring_register, ring, UNREGISTER_BUFFERS, 0, 0) };
        }
    }
}

#[test]
fn a_kernel_without_no_iowait_still_wakes_an_idle_shard() {
    use std::os::fd::AsFd;
    let doorbell = rustix::event::eventfd(0, rustix::event::EventfdFlags::CLOEXEC).unwrap();
    let (client, socket) = std::os::unix::net::UnixStream::pair().unwrap();
    let buffers = &mut Buffers::default();
    let mut ring = Ring::new(doorbell.as_fd(), buffers).unwrap();
    (ring.has_no_iowait, ring.idle) = (false, Some(IdleWatch::new().unwrap()));
    ring.wake_for(doorbell.as_fd());
    ring.receive(0, socket.as_fd());
    let (began, forever) = (std::time::Instant::now(), Duration::from_secs(60));
    for (waker, reads) in [(client.as_fd(), 1), (doorbell.as_fd(), 0), (doorbell.as_fd(), 0)] {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(10 * BRIEF_WAIT);
                rustix::io::write(waker, &1u64.to_ne_bytes()).unwrap();
            });
            while ring.ring.completion().is_empty() {
                ring.wait(forever);
            }
        });
        assert!(began.elapsed() < forever && ring.idle.is_some());
        assert_eq!(std::iter::from_fn(|| ring.next_event(buffers)).count(), reads);
    }
}
