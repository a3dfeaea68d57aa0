//! Replies as short text, and as Rust values.

use super::Value;

/// A reply as the tests spell it: `nil`, `OK`, `ERR text`, `7`, `'bulk'`, `[a b]`, `{key: value}`.
pub fn show(value: &Value) -> String {
    let list = |items: &[Value]| Vec::from_iter(items.iter().map(show)).join(" ");
    match value {
        Value::Null => "nil".into(),
        Value::Status(_) | Value::Error(_) => value.text(),
        Value::Integer(number) => number.to_string(),
        Value::Bulk(bytes) => format!("'{}'", bytes.escape_ascii()),
        Value::Array(items) => format!("[{}]", list(items)),
        Value::Set(items) => format!("~[{}]", list(items)),
        Value::Push(items) => format!(">[{}]", list(items)),
        Value::Map(pairs) => {
            let pair = |(key, value): &(Value, Value)| [show(key), show(value)].join(": ");
            format!("{{{}}}", Vec::from_iter(pairs.iter().map(pair)).join(", "))
        }
        other => format!("{other:?}"),
    }
}

/// Each method fails the test if the reply is of another type.
pub trait Inspect {
    fn integer(&self) -> i64;
    fn text(&self) -> String;
    fn items(&self) -> &[Value];
}

impl Inspect for Value {
    #[track_caller]
    fn integer(&self) -> i64 {
        let Value::Integer(number) = self else { panic!("not an integer: {}", show(self)) };
        *number
    }

    #[track_caller]
    fn text(&self) -> String {
        match self {
            Value::Status(text)
            | Value::Error(text)
            | Value::Bulk(text)
            | Value::Verbatim { text, .. } => String::from_utf8_lossy(text).into(),
            _ => panic!("not text: {}", show(self)),
        }
    }

    #[track_caller]
    fn items(&self) -> &[Value] {
        match self {
            Value::Array(items) | Value::Set(items) | Value::Push(items) => items,
            _ => panic!("not a sequence: {}", show(self)),
        }
    }
}
