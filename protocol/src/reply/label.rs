//! Names the fields of a reply.

use super::kind::Kind;
use super::token::{self, Token};
use crate::cursor::{Cursor, Stop};
use crate::inspect::{Labeller, excerpt};

/// A RESP value, which a request also is. Each token is one part.
pub(crate) fn text(frame: &mut Labeller<'_>) -> Result<(), Stop> {
    each_token(frame, |frame, _| {
        let mut after = frame.cursor;
        let token = token::resp(&mut after, &mut 0)?;
        let (kind, value) = describe(&token);
        frame.take(frame.cursor.0.len() - after.0.len(), format!("{kind} {value}").trim_end())?;
        Ok(token)
    })
}

pub(crate) fn binary(frame: &mut Labeller<'_>) -> Result<(), Stop> {
    each_token(frame, |frame, starts_frame| {
        let mut after = frame.cursor;
        let token = if starts_frame {
            token::respb_frame(&mut after, &mut 0)?
        } else {
            token::respb_element(&mut after)?
        };
        let (kind, value) = describe(&token);
        if starts_frame {
            frame.take(2, format!("opcode {kind}"))?;
            frame.number("mux", Cursor::u16)?;
        } else {
            frame.take(1, format!("tag {kind}"))?;
        }
        let body = frame.cursor.0.len() - after.0.len();
        match token {
            Token::Text(_, text) => {
                frame.take(body - text.len(), format!("length {}", text.len()))?;
                frame.take(text.len(), value)?;
            }
            _ if body > 0 => frame.take(body, value)?,
            _ => {}
        }
        Ok(token)
    })
}

/// Calls `read` for each token of one value, saying whether it is the first. An attribute at the
/// top stands apart from the value that it describes.
fn each_token<'a>(
    frame: &mut Labeller<'a>,
    read: fn(&mut Labeller<'a>, bool) -> Result<Token<'a>, Stop>,
) -> Result<(), Stop> {
    let (mut owed, mut first) = (1u64, true);
    while owed > 0 {
        owed = match read(frame, first)? {
            Token::Aggregate(Kind::Attribute, count) if !first => owed.saturating_add(count),
            Token::Aggregate(_, count) => (owed - 1).saturating_add(count),
            _ => owed - 1,
        };
        first = false;
    }
    Ok(())
}

/// A token's type and its value.
fn describe(token: &Token<'_>) -> (String, String) {
    let (kind, value) = match *token {
        Token::Null => (Kind::Null, String::new()),
        Token::Integer(value) => (Kind::Integer, value.to_string()),
        Token::Boolean(value) => (Kind::Boolean, value.to_string()),
        Token::Double(value) => (Kind::Double, value.to_string()),
        Token::Text(kind, text) => (kind, excerpt(text)),
        Token::Aggregate(kind, count) if kind.holds_pairs() => {
            (kind, format!("count {}", count / 2))
        }
        Token::Aggregate(kind, count) => (kind, format!("count {count}")),
        Token::Streamed(kind) => (kind, "streamed".into()),
        Token::Chunk(text) => return ("chunk".into(), excerpt(text)),
        Token::End => return ("end".into(), String::new()),
    };
    (format!("{kind:?}").to_lowercase(), value)
}
