//! One shard's clients. Each sends its next batch as soon as the last is answered.

use pinion_protocol::encode_resp;
use pinion_server::bench_api::Shard;

pub const CONNECTIONS: usize = 50;
pub const VALUE_LEN: usize = 256;
/// A key is this with its last digits replaced.
const BLANK_KEY: &str = "key:000########";
const DIGITS: usize = 8;

#[derive(Clone, Copy)]
pub enum Command {
    Get,
    Set,
}

impl Command {
    pub const ALL: [Self; 2] = [Self::Get, Self::Set];

    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Set => "SET",
        }
    }
}

/// What one shard's clients send between them.
#[derive(Clone, Copy)]
pub struct Load {
    pub command: Command,
    pub depth: usize,
    pub batches: usize,
}

impl Load {
    /// At least this many requests, and a few batches for each connection.
    pub fn new(command: Command, depth: usize, requests: usize) -> Self {
        Self { command, depth, batches: requests.div_ceil(depth).max(3 * CONNECTIONS) }
    }

    pub fn requests(self) -> usize {
        self.batches * self.depth
    }
}

#[derive(Default)]
pub struct Clients {
    /// The digits of every key, in a random order that is gone through again and again.
    keys: Vec<[u8; DIGITS]>,
    next_key: usize,
    /// A batch with blank keys, the length of each request in it, and where its digits are.
    batch: Vec<u8>,
    request_len: usize,
    digits_at: usize,
    reply: Vec<u8>,
    depth: usize,
    unsent_batches: usize,
    idle: Vec<usize>,
    /// By connection: the bytes of replies that it waits for.
    awaited: Vec<usize>,
}

impl Clients {
    pub fn connect(shard: &mut Shard, keys: usize, seed: usize) -> Self {
        let digits =
            |key| std::array::from_fn(|at| b'0' + (key / 10usize.pow(at as u32) % 10) as u8);
        let mut keys = Vec::from_iter((0..keys).map(digits));
        fastrand::Rng::with_seed(seed as u64).shuffle(&mut keys);
        let idle = (0..CONNECTIONS).map(|_| shard.connect()).collect();
        Self { keys, idle, awaited: vec![0; CONNECTIONS], ..Self::default() }
    }

    pub fn begin(&mut self, load: Load) {
        let (value, mut request) = ("v".repeat(VALUE_LEN), Vec::new());
        let (words, reply) = match load.command {
            Command::Get => (&["GET", BLANK_KEY][..], format!("${VALUE_LEN}\r\n{value}\r\n")),
            Command::Set => (&["SET", BLANK_KEY, &value][..], "+OK\r\n".into()),
        };
        encode_resp(words, &mut request);
        self.digits_at = request.iter().position(|&byte| byte == b'#').expect("the key is blank");
        (self.batch, self.request_len) = (request.repeat(load.depth), request.len());
        (self.reply, self.depth, self.unsent_batches) = (reply.into(), load.depth, load.batches);
    }

    pub fn are_done(&self) -> bool {
        self.unsent_batches == 0 && self.idle.len() == CONNECTIONS
    }

    pub fn send(&mut self, shard: &mut Shard) {
        while self.unsent_batches > 0
            && let Some(connection) = self.idle.pop()
        {
            self.unsent_batches -= 1;
            self.awaited[connection] = self.depth * self.reply.len();
            shard.receive(connection, |buffer| {
                buffer.extend_from_slice(&self.batch);
                for request in buffer.chunks_exact_mut(self.request_len) {
                    request[self.digits_at..][..DIGITS].copy_from_slice(&self.keys[self.next_key]);
                    self.next_key += 1;
                    if self.next_key == self.keys.len() {
                        self.next_key = 0;
                    }
                }
            });
        }
    }

    /// Checks the first reply and the length of all, which costs next to nothing.
    pub fn receive(&mut self, connection: usize, replies: &[u8]) {
        assert!(
            replies.starts_with(&self.reply) && replies.len().is_multiple_of(self.reply.len()),
            "unexpected replies: {}",
            replies.escape_ascii(),
        );
        self.awaited[connection] -= replies.len();
        if self.awaited[connection] == 0 {
            self.idle.push(connection);
        }
    }
}
