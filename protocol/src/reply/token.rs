//! Splits reply bytes into scalars and the headers of aggregates, without allocating.

use super::kind::{Kind, LONG_COUNT};
use crate::Protocol;
use crate::cursor::{Cursor, Stop};
use crate::error::Fault;
use crate::number::parse_i64;
use crate::resp::CRLF;

pub(super) enum Token<'a> {
    Null,
    Integer(i64),
    Boolean(bool),
    Double(f64),
    Text(Kind, &'a [u8]),
    /// An aggregate and how many values belong to it. An attribute's count leaves out the value
    /// that it describes.
    Aggregate(Kind, u64),
    /// The start of a RESP3 string or aggregate of unknown length.
    Streamed(Kind),
    /// A piece of a streamed string. The empty piece ends it.
    Chunk(&'a [u8]),
    /// The end of a streamed aggregate.
    End,
}

impl Token<'_> {
    fn aggregate(kind: Kind, count: u64) -> Self {
        Token::Aggregate(kind, if kind.holds_pairs() { count * 2 } else { count })
    }
}

/// Reads a RESP2 or RESP3 token. `searched` counts the leading bytes known to hold no line feed, and
/// is kept by the caller between attempts at the same token.
pub(super) fn resp<'a>(cursor: &mut Cursor<'a>, searched: &mut usize) -> Result<Token<'a>, Stop> {
    let prefix = cursor.clone().u8()?;
    let kind = Kind::from_prefix(prefix);
    if kind.is_none() && !b"!;.".contains(&prefix) {
        return Err(Fault::ReplyType.into());
    }
    let unsearched = cursor.0.get(*searched..).unwrap_or_default();
    *searched += memchr::memchr(b'\n', unsearched).unwrap_or(unsearched.len());
    let line = cursor.take(*searched + 1)?[1..].strip_suffix(CRLF).ok_or(Fault::ReplyValue)?;

    let Some(kind) = kind else {
        return Ok(match (prefix, line) {
            (b'!', _) => Token::Text(Kind::Error, resp_string(cursor, line)?),
            (b';', b"0") => Token::Chunk(&[]),
            (b';', _) => Token::Chunk(resp_string(cursor, line)?),
            (_, b"") => Token::End,
            _ => return Err(Fault::ReplyValue.into()),
        });
    };
    Ok(match (kind, line) {
        (Kind::Status | Kind::Error | Kind::BigNumber, _) => Token::Text(kind, line),
        (Kind::Null, b"") | (Kind::Bulk | Kind::Array, b"-1") => Token::Null,
        (Kind::Boolean, b"t" | b"f") => Token::Boolean(line == b"t"),
        (Kind::Null | Kind::Boolean, _) => return Err(Fault::ReplyValue.into()),
        (Kind::Integer, _) => Token::Integer(parse_i64(line).map_or_else(|| parse(line), Ok)?),
        (Kind::Double, _) => Token::Double(parse(line)?),
        (Kind::Bulk | Kind::Array | Kind::Map | Kind::Set, b"?") => Token::Streamed(kind),
        (Kind::Bulk | Kind::Verbatim, _) => Token::Text(kind, resp_string(cursor, line)?),
        (Kind::Array | Kind::Map | Kind::Set | Kind::Push | Kind::Attribute, _) => {
            Token::aggregate(kind, length(line).ok_or(Fault::MultibulkLength)? as u64)
        }
    })
}

/// Replies may spell numbers more freely than requests: `+1` and `nan` are both valid.
fn parse<T: std::str::FromStr>(line: &[u8]) -> Result<T, Fault> {
    str::from_utf8(line).ok().and_then(|text| text.parse().ok()).ok_or(Fault::ReplyValue)
}

fn length(line: &[u8]) -> Option<usize> {
    parse_i64(line)?.try_into().ok()
}

fn resp_string<'a>(cursor: &mut Cursor<'a>, header: &[u8]) -> Result<&'a [u8], Stop> {
    let string = cursor.take(length(header).ok_or(Fault::BulkLength)?)?;
    if cursor.array()? == *CRLF { Ok(string) } else { Err(Fault::ReplyValue.into()) }
}

/// Reads a RESPB token that starts a frame, and stores the frame's channel in `mux`.
pub(super) fn respb_frame<'a>(cursor: &mut Cursor<'a>, mux: &mut u16) -> Result<Token<'a>, Stop> {
    let [high, low] = cursor.array()?;
    *mux = cursor.u16()?;
    respb_body(Kind::from_opcode(high, low).ok_or(Fault::ReplyType)?, cursor)
}

/// Reads a RESPB token inside an aggregate.
pub(super) fn respb_element<'a>(cursor: &mut Cursor<'a>) -> Result<Token<'a>, Stop> {
    respb_body(Kind::from_tag(cursor.u8()?).ok_or(Fault::ReplyType)?, cursor)
}

fn respb_body<'a>(kind: Kind, cursor: &mut Cursor<'a>) -> Result<Token<'a>, Stop> {
    Ok(match kind {
        Kind::Null => Token::Null,
        Kind::Integer => Token::Integer(cursor.i64()?),
        Kind::Boolean => Token::Boolean(cursor.u8()? != 0),
        Kind::Double => Token::Double(cursor.f64()?),
        Kind::Status | Kind::Error => Token::Text(kind, cursor.short_string()?),
        Kind::Bulk | Kind::BigNumber | Kind::Verbatim => match cursor.u32()? {
            u32::MAX => Token::Null,
            len => Token::Text(kind, cursor.take(len as usize)?),
        },
        Kind::Array | Kind::Map | Kind::Set | Kind::Push | Kind::Attribute => match cursor.u16()? {
            u16::MAX => Token::Null,
            LONG_COUNT => Token::aggregate(kind, cursor.u32()?.into()),
            count => Token::aggregate(kind, count.into()),
        },
    })
}

/// Whether `bytes`, which start with an attribute's header, hold all of its pairs.
pub(super) fn attribute_is_whole(protocol: Protocol, bytes: &[u8]) -> bool {
    let mut cursor = Cursor(bytes);
    let mut owed = 0;
    loop {
        let token = match protocol {
            Protocol::Respb if owed == 0 => respb_frame(&mut cursor, &mut 0),
            Protocol::Respb => respb_element(&mut cursor),
            _ => resp(&mut cursor, &mut 0),
        };
        owed = match token {
            Ok(Token::Aggregate(Kind::Attribute, count)) => owed + count,
            Ok(Token::Aggregate(_, count)) => owed + count - 1,
            Ok(_) => owed - 1,
            Err(_) => return false,
        };
        if owed == 0 {
            return true;
        }
    }
}

/// The length of the RESPB reply frame that `bytes` start with, if it is whole and well formed.
pub fn respb_reply_len(bytes: &[u8]) -> Option<usize> {
    let mut cursor = Cursor(bytes);
    let (mut token, mut owed) = (respb_frame(&mut cursor, &mut 0).ok()?, 0);
    // An attribute that starts a frame is the whole frame; any other comes with one more element.
    let mut described = 0;
    loop {
        if let Token::Aggregate(kind, count) = token {
            owed += count + if kind == Kind::Attribute { described } else { 0 };
        }
        if owed == 0 {
            return Some(bytes.len() - cursor.0.len());
        }
        (token, owed, described) = (respb_element(&mut cursor).ok()?, owed - 1, 1);
    }
}
