//! The channels of one connection, and the sorting of its replies among them.

use std::mem;
use std::time::Instant;

use pinion_protocol::Protocol;

use super::check::{Awaited, Judge, excerpt};
use super::template::MUX;
use crate::Result;

/// A client that sends one batch at a time. A RESP connection has just one.
pub struct Channel {
    pub awaited: Awaited,
    /// The replies that have come since the worker last took this count.
    pub answered: usize,
    /// How many bytes the connection will have sent once the batch has gone.
    pub batch_end: u64,
    pub batch_sent: Instant,
    pub last_progress: Instant,
}

pub struct Channels {
    /// Indexed by mux ID.
    pub all: Vec<Channel>,
    /// The channel whose reply has arrived in part.
    current: Option<usize>,
    /// The start of a reply that was cut before it had named its channel.
    header: Vec<u8>,
}

impl Channels {
    pub fn new(protocol: Protocol, count: usize) -> Self {
        let now = Instant::now();
        let channel = |_| Channel {
            awaited: Awaited::new(protocol),
            answered: 0,
            batch_end: 0,
            batch_sent: now,
            last_progress: now,
        };
        Self { all: (0..count).map(channel).collect(), current: None, header: Vec::new() }
    }

    pub fn unanswered(&self) -> usize {
        self.all.iter().map(|channel| channel.awaited.len()).sum()
    }

    /// Takes the next bytes from the server, cut anywhere. Adds to `ready` each channel whose
    /// `answered` rises from zero.
    pub fn receive(
        &mut self,
        mut input: &[u8],
        judge: &mut Judge,
        ready: &mut Vec<usize>,
    ) -> Result<()> {
        while !input.is_empty() {
            if let Some(mux) = self.current.or((self.all.len() == 1).then_some(0)) {
                input = self.deliver(mux, input, judge, ready)?;
            } else if self.header.is_empty() && input.len() >= MUX.end {
                self.current = Some(self.named_by(input)?);
            } else {
                let (start, rest) = input.split_at(input.len().min(MUX.end - self.header.len()));
                self.header.extend_from_slice(start);
                input = rest;
                if self.header.len() == MUX.end {
                    let header = mem::take(&mut self.header);
                    self.deliver(self.named_by(&header)?, &header, judge, ready)?;
                }
            }
        }
        Ok(())
    }

    fn named_by(&self, reply: &[u8]) -> Result<usize> {
        let mux = u16::from_be_bytes([reply[MUX.start], reply[MUX.start + 1]]).into();
        if mux >= self.all.len() {
            return Err(format!("a reply on the unused channel {mux}: \"{}\"", excerpt(reply)));
        }
        Ok(mux)
    }

    /// Gives a channel one reply, or as much of it as there is. Returns the bytes after it.
    fn deliver<'a>(
        &mut self,
        mux: usize,
        input: &'a [u8],
        judge: &mut Judge,
        ready: &mut Vec<usize>,
    ) -> Result<&'a [u8]> {
        judge.select_channel(mux as u16);
        let channel = &mut self.all[mux];
        let Some(used) = channel.awaited.receive(input, judge)? else {
            self.current = Some(mux);
            return Ok(&[]);
        };
        self.current = None;
        if channel.answered == 0 {
            ready.push(mux);
        }
        channel.answered += 1;
        Ok(&input[used..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generator::check::Request;
    use crate::workload::{Dataset, GET, Mix, digits};

    /// Each of three channels has asked for the key of its own number, then for key 9.
    fn receive(replies: &[u8], piece_size: usize) -> Result<(Vec<usize>, u64, u64)> {
        let dataset = Dataset::new(10, 15, 1).unwrap();
        let mut judge = Judge::new(&Mix::only(&GET), dataset, Protocol::Respb, false);
        let (mut channels, mut ready) = (Channels::new(Protocol::Respb, 3), Vec::new());
        for (mux, channel) in (0..).zip(&mut channels.all) {
            for key in [mux, 9] {
                channel.awaited.push(Request { exchange: 0, digits: digits(key) });
            }
        }
        for piece in replies.chunks(piece_size) {
            channels.receive(piece, &mut judge, &mut ready)?;
        }
        Ok((ready, judge.hits, judge.misses))
    }

    fn hit(mux: u8, value: u8) -> Vec<u8> {
        vec![0x80, 3, 0, mux, 0, 0, 0, 1, value]
    }

    #[test]
    fn replies_overtake_across_channels_however_the_bytes_are_cut() {
        let null = vec![0x80, 5, 0, 1];
        let replies = [hit(2, b'2'), null, hit(0, b'0'), hit(2, b'9'), hit(1, b'9')].concat();
        for size in 1..=replies.len() {
            assert_eq!(receive(&replies, size), Ok((vec![2, 1, 0], 4, 1)));
        }
    }

    #[test]
    fn a_reply_on_the_wrong_channel_or_out_of_turn_is_named() {
        let cases = [
            (hit(1, b'2'), "wrong reply"),
            (hit(1, b'9'), "wrong reply"),
            (hit(3, b'3'), "unused channel 3"),
            ([hit(1, b'1'), hit(1, b'9'), hit(1, b'9')].concat(), "a reply to no request"),
        ];
        for (replies, message) in cases {
            for size in 1..=replies.len() {
                let error = receive(&replies, size).unwrap_err();
                assert!(error.contains(message), "{error}");
            }
        }
    }
}
