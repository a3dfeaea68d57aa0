//! Checks of the reply decoder and the reply writer.

use pinion_protocol::{Framing, Protocol, ProtocolError, Reply, ReplyDecoder, ReplyFrame, Value};

use crate::arrivals;

/// `size` chooses the size of the pieces that `stream` arrives in.
pub fn check_replies(protocol: Protocol, size: u8, stream: &[u8]) {
    let [whole, bytes, pieces] =
        arrivals(stream.len(), size).map(|ends| read(protocol, stream, &ends));
    assert_same(&whole, &bytes);
    assert_same(&whole, &pieces);
    for ReplyFrame { mux, value, .. } in whole.into_iter().flatten() {
        for (protocol, mux) in [(Protocol::Resp3, 0), (Protocol::Respb, mux)] {
            let mut out = Vec::new();
            if write(&value, &mut Reply::new(&mut out, Framing::new(protocol, mux))).is_some() {
                let expected = ReplyFrame { len: out.len(), mux, value: value.clone() };
                assert_same(&read(protocol, &out, &[out.len()]), &[Ok(expected)]);
            }
        }
    }
}

type Outcome = Result<ReplyFrame, ProtocolError>;

/// Falls back on comparing as text, because NaN differs from itself.
#[track_caller]
fn assert_same(left: &[Outcome], right: &[Outcome]) {
    if left != right {
        assert_eq!(format!("{left:?}"), format!("{right:?}"));
    }
}

fn read(protocol: Protocol, stream: &[u8], ends: &[usize]) -> Vec<Outcome> {
    let (mut decoder, mut outcomes, mut start) = (ReplyDecoder::new(protocol), Vec::new(), 0);
    for &end in ends {
        while let Some(outcome) = decoder.decode(&stream[start..end]).transpose() {
            let len = outcome.as_ref().ok().map(|frame| frame.len);
            outcomes.push(outcome);
            let Some(len) = len else { return outcomes };
            start += len;
        }
    }
    outcomes
}

/// Returns `None` for a value that only other servers send.
fn write(value: &Value, out: &mut Reply<'_>) -> Option<()> {
    match value {
        Value::Null => out.null(),
        Value::Status(text) => {
            out.status(str::from_utf8(text).ok().filter(|text| !text.contains(['\r', '\n']))?);
        }
        Value::Error(text) => out.bulk_error(text),
        Value::Integer(number) => out.integer(*number),
        Value::Bulk(bytes) => out.bulk(bytes),
        Value::Boolean(flag) => out.boolean(*flag),
        Value::Double(number) => out.double(*number),
        Value::BigNumber(digits) if digits.iter().all(u8::is_ascii_digit) => out.big_number(digits),
        Value::Verbatim { format: [b't', b'x', b't'], text } => out.verbatim(text),
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            match value {
                Value::Array(_) => out.array(items.len()),
                Value::Set(_) => out.set(items.len()),
                _ => out.push(items.len()),
            }
            items.iter().try_for_each(|item| write(item, out))?;
        }
        Value::Map(pairs) => {
            out.map(pairs.len());
            write_pairs(pairs, out)?;
        }
        Value::Attributed { attributes, value } => {
            out.attribute(attributes.len());
            write_pairs(attributes, out)?;
            write(value, out)?;
        }
        _ => return None,
    }
    Some(())
}

fn write_pairs(pairs: &[(Value, Value)], out: &mut Reply<'_>) -> Option<()> {
    pairs.iter().flat_map(|(key, value)| [key, value]).try_for_each(|item| write(item, out))
}
