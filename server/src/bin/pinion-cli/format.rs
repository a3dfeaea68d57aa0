//! Prints replies as `redis-cli` does.

use pinion_protocol::Value;
use pinion_protocol::number::DoubleBuffer;

/// The bare values, one on each line.
pub fn raw(value: &Value) -> Vec<u8> {
    match value {
        Value::Null => Vec::new(),
        Value::Error(text) => [text, &b"\n"[..]].concat(),
        Value::Status(text)
        | Value::Bulk(text)
        | Value::BigNumber(text)
        | Value::Verbatim { text, .. } => text.clone(),
        Value::Integer(number) => number.to_string().into(),
        Value::Double(number) => DoubleBuffer::new().format(*number).into(),
        Value::Boolean(truth) => format!("({truth})").into(),
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            Vec::from_iter(items.iter().map(raw)).join(&b'\n')
        }
        Value::Map(pairs) => {
            let lines = pairs.iter().map(|(key, value)| [raw(key), raw(value)].join(&b' '));
            Vec::from_iter(lines).join(&b'\n')
        }
        Value::Attributed { value, .. } => raw(value),
        other => format!("{other:?}").into(),
    }
}

/// The values with their types, quotes and numbering. Lines after the first start at `indent`.
pub fn annotated(value: &Value, indent: usize) -> Vec<u8> {
    let typed = |name: &str| [name.as_bytes(), &raw(value)].concat();
    match value {
        Value::Null => b"(nil)".into(),
        Value::Error(text) => [b"(error) ", &text[..]].concat(),
        Value::Integer(_) => typed("(integer) "),
        Value::Double(_) => typed("(double) "),
        Value::BigNumber(_) => typed("(big number) "),
        Value::Bulk(text) => quoted(text).into(),
        Value::Array(items) => numbered(items, "array", ')', indent, annotated),
        Value::Set(items) => numbered(items, "set", '~', indent, annotated),
        Value::Push(items) => numbered(items, "push", ')', indent, annotated),
        Value::Map(pairs) => numbered(pairs, "hash", '#', indent, pair),
        Value::Attributed { attributes, value } => {
            let attributes = numbered(attributes, "attribute", '|', indent, pair);
            [attributes, new_line(indent), annotated(value, indent)].concat()
        }
        _ => raw(value),
    }
}

fn numbered<T>(
    items: &[T],
    kind: &str,
    mark: char,
    indent: usize,
    show: fn(&T, usize) -> Vec<u8>,
) -> Vec<u8> {
    if items.is_empty() {
        return format!("(empty {kind})").into();
    }
    let width = items.len().to_string().len();
    let lines = items.iter().zip(1..).map(|(item, number): (_, usize)| {
        [format!("{number:width$}{mark} ").into(), show(item, indent + width + 2)].concat()
    });
    Vec::from_iter(lines).join(&new_line(indent)[..])
}

fn pair((key, value): &(Value, Value), indent: usize) -> Vec<u8> {
    let gap = if spans_lines(value) { new_line(indent) } else { Vec::new() };
    [annotated(key, indent), b" => ".into(), gap, annotated(value, indent)].concat()
}

fn spans_lines(value: &Value) -> bool {
    match value {
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            items.len() > 1 || items.iter().any(spans_lines)
        }
        Value::Map(pairs) => pairs.len() > 1 || pairs.iter().any(|(_, value)| spans_lines(value)),
        _ => false,
    }
}

fn new_line(indent: usize) -> Vec<u8> {
    format!("\n{:indent$}", "").into()
}

/// A string in the quoting that the prompt reads back.
fn quoted(text: &[u8]) -> String {
    let mut out = String::from('"');
    for &byte in text {
        match byte {
            0x07 => out.push_str("\\a"),
            0x08 => out.push_str("\\b"),
            b'\'' => out.push('\''),
            _ => out.extend(byte.escape_ascii().map(char::from)),
        }
    }
    out + "\""
}

#[cfg(test)]
mod tests {
    use pinion_protocol::{Protocol, ReplyDecoder};

    use super::*;

    #[test]
    fn every_type_has_both_forms() {
        for (resp, with_types, bare) in [
            ("_", "(nil)", ""),
            ("#t", "(true)", "(true)"),
            (",1.5", "(double) 1.5", "1.5"),
            ("(12", "(big number) 12", "12"),
            ("=6 txt:hi", "hi", "hi"),
            ("-ERR", "(error) ERR", "ERR\n"),
            ("$4 \x07\"'\x01", r#""\a\"'\x01""#, "\x07\"'\x01"),
            ("*3 *0 ~0 %0", "1) (empty array)\n2) (empty set)\n3) (empty hash)", "\n\n"),
            (">1 ~2 +a :1", "1) 1~ a\n   2~ (integer) 1", "a\n1"),
            ("%2 +a *1 +b +c *2 +d +e", "1# a => 1) b\n2# c => \n   1) d\n   2) e", "a b\nc d\ne"),
            ("|1 +a +b +c", "1| a => b\nc", "c"),
        ] {
            let bytes = resp.replace(' ', "\r\n") + "\r\n";
            let frame = ReplyDecoder::new(Protocol::Resp3).decode(bytes.as_bytes());
            let value = frame.unwrap().unwrap().value;
            assert_eq!(String::from_utf8(annotated(&value, 0)).unwrap(), with_types);
            assert_eq!(String::from_utf8(raw(&value)).unwrap(), bare);
        }
    }
}
