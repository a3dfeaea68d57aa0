//! Builds values from reply bytes as they arrive.

use std::mem;

use super::Value;
use super::kind::Kind;
use super::token::{self, Token};
use crate::cursor::{Cursor, Stop};
use crate::error::Fault;
use crate::{Protocol, ProtocolError};

/// Dropping, comparing and printing a value all recurse, so its depth must be bounded.
const MAX_DEPTH: usize = 128;

/// One whole reply or push.
#[derive(Clone, Debug, PartialEq)]
pub struct ReplyFrame {
    /// How many bytes of the input it took.
    pub len: usize,
    /// Its RESPB channel; 0 in RESP.
    pub mux: u16,
    /// What it holds.
    pub value: Value,
}

/// Reads the replies of one connection.
///
/// Memory grows with the bytes received, never with a claimed length. Aggregates nest at most 128
/// deep. RESP2 and RESP3 are read alike, so one decoder serves on both sides of `HELLO 3`.
///
/// ```
/// use pinion_protocol::{Protocol, ReplyDecoder, Value};
///
/// let mut decoder = ReplyDecoder::new(Protocol::Resp3);
/// assert_eq!(decoder.decode(b":4")?, None);
/// assert_eq!(decoder.decode(b":42\r\n")?.map(|frame| frame.value), Some(Value::Integer(42)));
/// # Ok::<(), pinion_protocol::ProtocolError>(())
/// ```
#[derive(Debug)]
pub struct ReplyDecoder {
    protocol: Protocol,
    mux: u16,
    /// Where the next token starts.
    offset: usize,
    /// How much of that token has been searched for its line end.
    searched: usize,
    /// The unfinished aggregates, outermost first.
    open: Vec<Aggregate>,
    streamed_string: Option<Vec<u8>>,
}

#[derive(Debug)]
struct Aggregate {
    kind: Kind,
    /// The values still to come; `None` when streamed.
    owed: Option<u64>,
    values: Vec<Value>,
}

impl ReplyDecoder {
    /// A decoder at the start of a frame.
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, mux: 0, offset: 0, searched: 0, open: Vec::new(), streamed_string: None }
    }

    /// Reads the frame that starts `input`.
    ///
    /// After `None`, call again with the same bytes and more. Work already done is kept, so the
    /// total time is linear however the frame is split.
    pub fn decode(&mut self, input: &[u8]) -> Result<Option<ReplyFrame>, ProtocolError> {
        match self.read_value(input) {
            Ok(value) => {
                let (len, mux) = (mem::take(&mut self.offset), mem::take(&mut self.mux));
                Ok(Some(ReplyFrame { len, mux, value }))
            }
            Err(Stop::Need(_)) => Ok(None),
            Err(Stop::Fault(fault)) => {
                Err(fault.on(mem::replace(self, Self::new(self.protocol)).mux))
            }
        }
    }

    fn read_value(&mut self, input: &[u8]) -> Result<Value, Stop> {
        loop {
            let token = self.next_token(input)?;
            if let Some(value) = self.accept(token)?.and_then(|value| self.place(value)) {
                return Ok(value);
            }
        }
    }

    fn next_token<'a>(&mut self, input: &'a [u8]) -> Result<Token<'a>, Stop> {
        let mut cursor = Cursor(input);
        cursor.take(self.offset)?;
        let token = if self.protocol != Protocol::Respb {
            token::resp(&mut cursor, &mut self.searched)?
        } else if self.open.iter().all(Aggregate::awaits_described_value) {
            token::respb_frame(&mut cursor, &mut self.mux)?
        } else {
            token::respb_element(&mut cursor)?
        };
        self.offset = input.len() - cursor.0.len();
        self.searched = 0;
        Ok(token)
    }

    /// Returns the value that this token completes, if any.
    fn accept(&mut self, token: Token<'_>) -> Result<Option<Value>, Fault> {
        if let Some(string) = &mut self.streamed_string {
            let Token::Chunk(chunk) = token else { return Err(Fault::ReplyType) };
            string.extend_from_slice(chunk);
            return Ok(self.streamed_string.take_if(|_| chunk.is_empty()).map(Value::Bulk));
        }
        Ok(Some(match token {
            Token::Null => Value::Null,
            Token::Integer(value) => Value::Integer(value),
            Token::Boolean(value) => Value::Boolean(value),
            Token::Double(value) => Value::Double(value),
            Token::Text(kind, text) => text_value(kind, text)?,
            Token::Aggregate(Kind::Attribute, count) => {
                return self.begin(Kind::Attribute, Some(count + 1));
            }
            Token::Aggregate(kind, 0) => aggregate_value(kind, Vec::new()),
            Token::Aggregate(kind, count) => return self.begin(kind, Some(count)),
            Token::Streamed(Kind::Bulk) => {
                self.streamed_string = Some(Vec::new());
                return Ok(None);
            }
            Token::Streamed(kind) => return self.begin(kind, None),
            Token::End => {
                let ended = self.open.pop_if(|open| open.may_end()).ok_or(Fault::ReplyType)?;
                aggregate_value(ended.kind, ended.values)
            }
            Token::Chunk(_) => return Err(Fault::ReplyType),
        }))
    }

    fn begin(&mut self, kind: Kind, owed: Option<u64>) -> Result<Option<Value>, Fault> {
        if self.open.len() == MAX_DEPTH {
            return Err(Fault::ReplyDepth);
        }
        self.open.push(Aggregate { kind, owed, values: Vec::new() });
        Ok(None)
    }

    /// Adds a value to its aggregate. Returns the frame's value once that is whole.
    fn place(&mut self, mut value: Value) -> Option<Value> {
        while let Some(parent) = self.open.last_mut() {
            parent.values.push(value);
            *parent.owed.as_mut()? -= 1;
            let full = self.open.pop_if(|parent| parent.owed == Some(0))?;
            value = aggregate_value(full.kind, full.values);
        }
        Some(value)
    }
}

impl Aggregate {
    /// The described value stands at the attribute's own level, not inside it.
    fn awaits_described_value(&self) -> bool {
        self.kind == Kind::Attribute && self.owed == Some(1)
    }

    fn may_end(&self) -> bool {
        self.owed.is_none() && (self.kind != Kind::Map || self.values.len().is_multiple_of(2))
    }
}

fn text_value(kind: Kind, text: &[u8]) -> Result<Value, Fault> {
    Ok(match kind {
        Kind::Status => Value::Status(text.into()),
        Kind::Error => Value::Error(text.into()),
        Kind::BigNumber => Value::BigNumber(text.into()),
        Kind::Verbatim => match text.split_first_chunk() {
            Some((&format, [b':', text @ ..])) => Value::Verbatim { format, text: text.into() },
            _ => return Err(Fault::ReplyValue),
        },
        _ => Value::Bulk(text.into()),
    })
}

fn aggregate_value(kind: Kind, mut values: Vec<Value>) -> Value {
    match kind {
        Kind::Map => Value::Map(pairs(values)),
        Kind::Set => Value::Set(values),
        Kind::Push => Value::Push(values),
        Kind::Attribute => {
            let value = Box::new(values.pop().expect("an attribute ends with its value"));
            Value::Attributed { attributes: pairs(values), value }
        }
        _ => Value::Array(values),
    }
}

fn pairs(values: Vec<Value>) -> Vec<(Value, Value)> {
    let mut values = values.into_iter();
    std::iter::from_fn(|| values.next().zip(values.next())).collect()
}
