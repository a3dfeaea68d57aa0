//! Requests and replies that are encoded once, and then only have a key's digits written into them.

use std::ops::Range;

use pinion_protocol::{Framing, Protocol, Reply, encode_resp, encode_respb};

use crate::collections::{ELEMENTS, field, member, ranking, score};
use crate::workload::{Answer, Argument, Command, Dataset, Digits, MGET_KEYS, decade, last};

/// Where a RESPB frame names its channel.
pub const MUX: Range<usize> = 2..4;

pub struct Template {
    bytes: Vec<u8>,
    slots: Vec<Range<usize>>,
}

impl Template {
    /// Finds the slots by encoding for two keys and seeing what differs, which needs no knowledge
    /// of the protocol.
    fn new(encode: impl Fn(&Digits, &mut Vec<u8>)) -> Self {
        let [bytes, other] = [b'0', b'1'].map(|digit| {
            let mut bytes = Vec::new();
            encode(&[digit; _], &mut bytes);
            bytes
        });
        let mut slots: Vec<Range<usize>> = Vec::new();
        for at in (0..bytes.len()).filter(|&at| bytes[at] != other[at]) {
            match slots.last_mut() {
                Some(slot) if slot.end == at => slot.end += 1,
                _ => slots.push(at..at + 1),
            }
        }
        Self { bytes, slots }
    }

    pub fn append(&self, digits: &Digits, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        fill(&self.slots, digits, &mut out[start..]);
    }

    pub fn for_key(&mut self, digits: &Digits) -> &[u8] {
        fill(&self.slots, digits, &mut self.bytes);
        &self.bytes
    }
}

fn fill(slots: &[Range<usize>], digits: &Digits, bytes: &mut [u8]) {
    for slot in slots {
        let slot = &mut bytes[slot.clone()];
        // The usual slot takes every digit, and a copy of known size needs no call.
        match <&mut Digits>::try_from(&mut *slot) {
            Ok(whole) => *whole = *digits,
            Err(_) => slot.copy_from_slice(last(digits, slot.len())),
        }
    }
}

/// One command's request and its right replies, in one protocol.
pub struct Exchange {
    pub command: &'static Command,
    pub request: Template,
    pub reply: Template,
    /// The reply for an absent key, if the command looks one up.
    pub miss: Option<Vec<u8>>,
}

impl Exchange {
    pub fn new(
        command: &'static Command,
        element: usize,
        dataset: &Dataset,
        protocol: Protocol,
    ) -> Self {
        let request = Template::new(|digits, out| {
            let mut arguments = vec![command.name.as_bytes().to_vec()];
            arguments.extend(command.arguments.iter().flat_map(|argument| match argument {
                Argument::Key => vec![dataset.key(digits)],
                Argument::Sibling(prefix) => vec![[prefix.as_bytes(), digits].concat()],
                Argument::Decade => decade(digits).map(|each| dataset.key(&each)).into(),
                Argument::Value => vec![dataset.value(digits)],
                Argument::Word(word) => vec![word.as_bytes().to_vec()],
                Argument::Number(number) => vec![number.to_string().into()],
                Argument::KeyNumber => vec![digits.to_vec()],
                Argument::Field => vec![field(element)],
                Argument::Member => vec![member(element, digits)],
                Argument::Score => vec![score(element).to_string().into()],
                Argument::Fields => {
                    (0..ELEMENTS).flat_map(|each| [field(each), dataset.value(digits)]).collect()
                }
            }));
            match protocol {
                Protocol::Resp2 | Protocol::Resp3 => encode_resp(&arguments, out),
                Protocol::Respb => encode_respb(&arguments, 0, out),
            }
        });
        let framing = Framing::new(protocol, 0);
        let reply = Template::new(|digits, out| {
            let mut reply = Reply::new(out, framing);
            match command.answer {
                Answer::Ok => reply.ok(),
                Answer::ValueOrNull => reply.bulk(&dataset.value(digits)),
                Answer::Decade => {
                    reply.array(MGET_KEYS);
                    decade(digits).iter().for_each(|each| reply.bulk(&dataset.value(each)));
                }
                Answer::Filler => reply.bulk(&dataset.filler()),
                Answer::Count(count) => reply.integer(count as i64),
                Answer::Text(text) => reply.bulk(text.as_bytes()),
                Answer::Status(text) => reply.status(text),
                // These three are only for the message about a wrong reply.
                Answer::Counter => reply.integer(1),
                Answer::CounterInArray => {
                    reply.array(1);
                    reply.integer(1);
                }
                Answer::EntryId => reply.bulk(b"<time>-<sequence>"),
                Answer::Length => reply.integer(element as i64 + 1),
                Answer::Member => reply.bulk(&member(element, digits)),
                Answer::Ranking => {
                    reply.array(ELEMENTS);
                    ranking().into_iter().for_each(|each| reply.bulk(&member(each, digits)));
                }
            }
        });
        let miss = (command.answer == Answer::ValueOrNull).then(|| {
            let mut null = Vec::new();
            Reply::new(&mut null, framing).null();
            null
        });
        Self { command, request, reply, miss }
    }

    /// Moves a RESPB exchange to another channel.
    pub fn set_channel(&mut self, mux: u16) {
        for frame in
            [&mut self.request.bytes, &mut self.reply.bytes].into_iter().chain(&mut self.miss)
        {
            frame[MUX].copy_from_slice(&mux.to_be_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::{SET, digits};

    #[test]
    fn a_filled_template_equals_a_fresh_encoding() {
        let digits = digits(98_765_432_101);
        for (key_size, value_size) in [(1, 0), (6, 1), (11, 11), (15, 8), (40, 256)] {
            let dataset = Dataset::new(1, key_size, value_size).unwrap();
            let arguments = [b"SET".to_vec(), dataset.key(&digits), dataset.value(&digits)];
            let (mut filled, mut fresh) = (Vec::new(), Vec::new());
            for protocol in [Protocol::Resp2, Protocol::Respb] {
                Exchange::new(&SET, 0, &dataset, protocol).request.append(&digits, &mut filled);
            }
            encode_resp(&arguments, &mut fresh);
            encode_respb(&arguments, 0, &mut fresh);
            assert_eq!(filled, fresh);
        }
    }
}
