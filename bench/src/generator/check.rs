//! Checks a channel's replies against its requests.
//!
//! Bytes are compared with the expected reply as they arrive, and none are kept. Only a reply that
//! departs from it goes to the general decoder, since a protocol may spell one value in several ways.

use std::collections::VecDeque;
use std::mem;

use pinion_protocol::{Protocol, ReplyDecoder, ReplyFrame, Value};

use super::template::Exchange;
use crate::Result;
use crate::workload::{Answer, Dataset, Digits, Mix};

/// How much longer than the expected reply an unexpected one may grow before it is given up on.
const SLACK: usize = 64 * 1024;
const EXCERPT: usize = 80;

#[derive(Clone, Copy)]
pub struct Request {
    /// A position in [`Judge::exchanges`].
    pub exchange: usize,
    pub digits: Digits,
}

/// Knows the right replies and counts them, for all connections of one thread.
pub struct Judge {
    pub exchanges: Vec<Exchange>,
    pub hits: u64,
    pub misses: u64,
    dataset: Dataset,
    require_hits: bool,
    /// The channel that the exchanges are on.
    mux: u16,
}

impl Judge {
    pub fn new(mix: &Mix, dataset: Dataset, protocol: Protocol, require_hits: bool) -> Self {
        let exchanges = mix
            .commands()
            .map(|command| Exchange::new(command, mix.element, &dataset, protocol))
            .collect();
        Self { exchanges, hits: 0, misses: 0, dataset, require_hits, mux: 0 }
    }

    /// Makes the exchanges those of a channel, which in RESP is always 0.
    pub fn select_channel(&mut self, mux: u16) {
        if mem::replace(&mut self.mux, mux) != mux {
            self.exchanges.iter_mut().for_each(|exchange| exchange.set_channel(mux));
        }
    }

    fn count_match(&mut self, request: &Request) {
        self.hits += u64::from(self.exchanges[request.exchange].miss.is_some());
    }

    fn count_miss(&mut self, request: &Request) -> Result<()> {
        if self.require_hits {
            return Err(self.fault(request, "the key is missing"));
        }
        self.misses += 1;
        Ok(())
    }

    #[cold]
    fn fault(&self, request: &Request, what: &str) -> String {
        let name = self.exchanges[request.exchange].command.name;
        format!("{name} {}: {what}", excerpt(&self.dataset.key(&request.digits)))
    }
}

/// The requests of one channel that still await their replies.
pub struct Awaited {
    requests: VecDeque<Request>,
    /// How many bytes of the first request's expected reply have arrived.
    matched: usize,
    /// The start of a reply that departs from the expected bytes.
    unexpected: Vec<u8>,
    decoder: ReplyDecoder,
    protocol: Protocol,
}

impl Awaited {
    pub fn new(protocol: Protocol) -> Self {
        let decoder = ReplyDecoder::new(protocol);
        Self { requests: VecDeque::new(), matched: 0, unexpected: Vec::new(), decoder, protocol }
    }

    pub fn push(&mut self, request: Request) {
        self.requests.push_back(request);
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Takes the next bytes of a reply, cut anywhere. Once the reply is whole, returns how much of
    /// `input` belonged to it.
    pub fn receive(&mut self, input: &[u8], judge: &mut Judge) -> Result<Option<usize>> {
        if self.requests.is_empty() {
            return Err(format!("a reply to no request: \"{}\"", excerpt(input)));
        }
        let used = if self.unexpected.is_empty() {
            self.compare(input, judge)?
        } else {
            self.decode(input, judge)?
        };
        if used.is_some() {
            self.requests.pop_front();
            self.matched = 0;
        }
        Ok(used)
    }

    /// Judges the first request's reply by its bytes.
    fn compare(&mut self, input: &[u8], judge: &mut Judge) -> Result<Option<usize>> {
        let request = &self.requests[0];
        let exchange = &mut judge.exchanges[request.exchange];
        let varying = match exchange.command.answer {
            Answer::EntryId => Some(entry_id_reply(input)),
            Answer::Counter => Some(counter_reply(b":", input)),
            Answer::CounterInArray => Some(counter_reply(b"*1\r\n:", input)),
            _ => None,
        };
        match varying {
            Some(Some(used)) => return Ok(Some(used)),
            Some(None) => return self.decode(input, judge),
            None => {}
        }
        let (arrived, due) = exchange.reply.for_key(&request.digits).split_at(self.matched);
        if input.starts_with(due) {
            let used = due.len();
            judge.count_match(request);
            Ok(Some(used))
        } else if let Some(miss) = &exchange.miss
            && arrived.is_empty()
            && input.starts_with(miss)
        {
            let used = miss.len();
            judge.count_miss(request)?;
            Ok(Some(used))
        } else if due.starts_with(input) {
            self.matched += input.len();
            Ok(None)
        } else {
            self.unexpected.extend_from_slice(arrived);
            self.decode(input, judge)
        }
    }

    /// As [`Awaited::compare`], but by the reply's value.
    #[cold]
    fn decode(&mut self, input: &[u8], judge: &mut Judge) -> Result<Option<usize>> {
        let request = self.requests[0];
        let exchange = &mut judge.exchanges[request.exchange];
        let expected = exchange.reply.for_key(&request.digits);
        let mut received = mem::take(&mut self.unexpected);
        let earlier = received.len();
        received.extend_from_slice(input);

        let is_right = |frame: &ReplyFrame| match exchange.command.answer {
            Answer::EntryId => matches!(&frame.value, Value::Bulk(id) if is_entry_id(id)),
            Answer::Counter => matches!(frame.value, Value::Integer(1..)),
            Answer::CounterInArray => {
                matches!(&frame.value, Value::Array(all) if matches!(all[..], [Value::Integer(1..)]))
            }
            _ => means(self.protocol, expected, frame),
        };
        let problem = match self.decoder.decode(&received) {
            Ok(None) if received.len() <= expected.len() + SLACK => {
                self.unexpected = received;
                return Ok(None);
            }
            Ok(None) => mismatch(expected, &received),
            Err(error) => format!("malformed reply ({error}): \"{}\"", excerpt(&received)),
            Ok(Some(frame)) if is_right(&frame) => {
                judge.count_match(&request);
                return Ok(Some(frame.len - earlier));
            }
            Ok(Some(frame))
                if exchange
                    .miss
                    .as_ref()
                    .is_some_and(|miss| means(self.protocol, miss, &frame)) =>
            {
                judge.count_miss(&request)?;
                return Ok(Some(frame.len - earlier));
            }
            Ok(Some(ReplyFrame { value: Value::Error(message), .. })) => {
                format!("error reply: {}", message.escape_ascii())
            }
            Ok(Some(frame)) => mismatch(expected, &received[..frame.len]),
        };
        Err(judge.fault(&request, &problem))
    }
}

fn means(protocol: Protocol, bytes: &[u8], frame: &ReplyFrame) -> bool {
    matches!(ReplyDecoder::new(protocol).decode(bytes),
        Ok(Some(meant)) if meant.mux == frame.mux && meant.value == frame.value)
}

/// The length of the first reply in `input`, if it is a whole RESP string with an ID of usual size.
fn entry_id_reply(input: &[u8]) -> Option<usize> {
    let [b'$', tens @ b'1'..=b'4', units @ b'0'..=b'9', b'\r', b'\n', rest @ ..] = input else {
        return None;
    };
    let (id, rest) = rest.split_at_checked(usize::from((tens - b'0') * 10 + (units - b'0')))?;
    let rest = rest.strip_prefix(b"\r\n")?;
    is_entry_id(id).then_some(input.len() - rest.len())
}

/// The length of the first reply in `input`, if it is `start` and a line with a number above zero.
fn counter_reply(start: &[u8], input: &[u8]) -> Option<usize> {
    let number @ [b'1'..=b'9', ..] = input.strip_prefix(start)? else { return None };
    let digits = number.iter().take_while(|byte| byte.is_ascii_digit()).count();
    Some(input.len() - number[digits..].strip_prefix(b"\r\n")?.len())
}

fn is_entry_id(id: &[u8]) -> bool {
    let is_number = |part: &[u8]| !part.is_empty() && part.iter().all(u8::is_ascii_digit);
    let dash = id.iter().position(|&byte| byte == b'-');
    dash.is_some_and(|dash| is_number(&id[..dash]) && is_number(&id[dash + 1..]))
}

fn mismatch(expected: &[u8], received: &[u8]) -> String {
    let at = expected.iter().zip(received).take_while(|(a, b)| a == b).count();
    let from = at.saturating_sub(EXCERPT / 2);
    let lead = if from == 0 { "" } else { "..." };
    format!(
        "wrong reply from byte {at}: expected \"{lead}{}\", received \"{lead}{}\"",
        excerpt(&expected[from..]),
        excerpt(&received[from..])
    )
}

pub fn excerpt(bytes: &[u8]) -> String {
    let more = if bytes.len() > EXCERPT { "..." } else { "" };
    format!("{}{more}", bytes[..bytes.len().min(EXCERPT)].escape_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::applications::XADD;
    use crate::generator::channels::Channels;
    use crate::units::{EXEC, INCR};
    use crate::workload::{Command, GET, digits};

    fn check(protocol: Protocol, gets: u64, replies: &[u8]) -> Result<(u64, u64)> {
        check_command(&GET, protocol, gets, replies)
    }

    /// Feeds the replies for keys 0 to `keys - 1` in pieces of every size, and returns the
    /// hits and misses or the error, which must not depend on the size.
    fn check_command(
        command: &'static Command,
        protocol: Protocol,
        keys: u64,
        replies: &[u8],
    ) -> Result<(u64, u64)> {
        let mut verdicts = (1..=replies.len()).rev().map(|size| {
            let dataset = Dataset::new(keys, 15, 4).unwrap();
            let mut judge = Judge::new(&Mix::only(command), dataset, protocol, false);
            let mut channels = Channels::new(protocol, 1);
            let awaited = &mut channels.all[0].awaited;
            (0..keys).for_each(|key| awaited.push(Request { exchange: 0, digits: digits(key) }));
            replies
                .chunks(size)
                .try_for_each(|piece| channels.receive(piece, &mut judge, &mut Vec::new()))?;
            assert_eq!(channels.unanswered(), 0);
            Ok((judge.hits, judge.misses))
        });
        let whole = verdicts.next().unwrap();
        verdicts.for_each(|verdict| assert_eq!(verdict.ok(), whole.clone().ok()));
        whole
    }

    #[test]
    fn hits_and_misses_are_counted_however_the_bytes_are_cut() {
        assert_eq!(check(Protocol::Resp2, 3, b"$4\r\n0000\r\n$-1\r\n$4\r\n0002\r\n"), Ok((2, 1)));
        assert_eq!(check(Protocol::Resp3, 3, b"_\r\n$4\r\n0001\r\n_\r\n"), Ok((1, 2)));
        let binary = b"\x80\x05\0\0\x80\x03\0\0\0\0\0\x040001\x80\x05\0\0";
        assert_eq!(check(Protocol::Respb, 3, binary), Ok((1, 2)));
    }

    #[test]
    fn another_spelling_of_the_right_value_passes() {
        let streamed = b"$?\r\n;2\r\n00\r\n;2\r\n00\r\n;0\r\n$4\r\n0001\r\n";
        assert_eq!(check(Protocol::Resp3, 2, streamed), Ok((2, 0)));
        assert_eq!(check(Protocol::Respb, 1, b"\x80\x03\0\0\xff\xff\xff\xff"), Ok((0, 1)));
    }

    #[test]
    fn any_entry_id_passes_and_nothing_else() {
        let check =
            |keys, replies: &str| check_command(&XADD, Protocol::Resp2, keys, replies.as_bytes());
        let bulk = |text: &str| format!("${}\r\n{text}\r\n", text.len());
        assert!(
            check(3, &["1700000000000-0", "5-1", "1700000000000-12"].map(bulk).concat()).is_ok()
        );
        for wrong in [
            "1700000000000",
            "1700000000000-",
            "-1700000000000",
            "17000000-0-0",
            "<time>-<sequence>",
        ] {
            assert!(check(1, &bulk(wrong)).unwrap_err().contains("wrong reply"), "{wrong}");
        }
        assert!(check(1, "$-1\r\n").unwrap_err().contains("wrong reply"));
    }

    #[test]
    fn any_counter_passes_and_nothing_else() {
        let check = |command, keys, replies: &str| {
            check_command(command, Protocol::Resp2, keys, replies.as_bytes())
        };
        assert!(check(&INCR, 2, ":1\r\n:1234\r\n").is_ok());
        assert!(check(&EXEC, 2, "*1\r\n:70\r\n*1\r\n:1\r\n").is_ok());
        for wrong in [":0\r\n", ":-1\r\n", "$1\r\n1\r\n", "*1\r\n:1\r\n"] {
            assert!(check(&INCR, 1, wrong).unwrap_err().contains("wrong reply"), "{wrong}");
        }
        for wrong in ["*-1\r\n", "*0\r\n", ":1\r\n", "*1\r\n:0\r\n", "*2\r\n:1\r\n:1\r\n"] {
            assert!(check(&EXEC, 1, wrong).unwrap_err().contains("wrong reply"), "{wrong}");
        }
    }

    #[test]
    fn a_bad_reply_is_named() {
        let cases: [(Protocol, &[u8], &str); 6] = [
            (Protocol::Resp2, b"$4\r\n0001\r\n", "GET key:00000000000: wrong reply from byte 7"),
            (Protocol::Resp2, b"+OK\r\n", "wrong reply from byte 0"),
            (Protocol::Resp2, b"-ERR no\r\n", "error reply: ERR no"),
            (Protocol::Resp2, b"HTTP/1.1 400\r\n", "malformed reply"),
            (Protocol::Resp2, b"$-1\r\n$-1\r\n", "a reply to no request"),
            (Protocol::Respb, b"\x80\x05\0\x01", "wrong reply"),
        ];
        for (protocol, replies, message) in cases {
            let error = check(protocol, 1, replies).unwrap_err();
            assert!(error.contains(message), "{error}");
        }
    }
}
