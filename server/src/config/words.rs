//! Splits a line of the file into words.
//!
//! The quoting is that of inline commands. Unlike those, a line is text, may end in a comment and
//! may use any kind of space.

use std::str::Chars;

const UNCLOSED: &str = "a quote is not closed";

/// The words, and the comment that follows them.
pub(super) fn split(line: &str) -> Result<(Vec<String>, &str), &'static str> {
    let mut words = Vec::new();
    let mut rest = line.trim_start_matches(is_space);
    while !rest.is_empty() && !is_comment(rest, &words) {
        if rest.starts_with(['“', '”', '„', '‘', '’']) {
            return Err("typographic quotes do not quote a value; write \" instead");
        }
        let mut chars = rest.chars();
        words.push(word(&mut chars)?);
        if rest[..rest.len() - chars.as_str().len()].contains([char::REPLACEMENT_CHARACTER, '\0']) {
            return Err("the line is not valid UTF-8 or UTF-16; save the file as UTF-8");
        }
        rest = chars.as_str().trim_start_matches(is_space);
    }
    let splits_again = |rule: &String| rule.contains(is_space) && !rule.starts_with('(');
    if is_user_line(&words) && words.iter().any(splits_again) {
        return Err("a rule cannot hold spaces; give such a password as # and its SHA-256");
    }
    Ok((words, rest))
}

/// Spells a word so that [`split`] reads it back.
pub(super) fn quote(word: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_graphic() && !br#""'#\"#.contains(&byte);
    if !word.is_empty() && word.bytes().all(plain) {
        return word.to_owned();
    }
    format!("\"{}\"", word.as_bytes().escape_ascii())
}

fn is_user_line(words: &[String]) -> bool {
    words.first().is_some_and(|name| name.eq_ignore_ascii_case("user"))
}

/// Among a user's rules, `#` also starts a password's hash.
fn is_comment(rest: &str, before: &[String]) -> bool {
    rest.strip_prefix('#')
        .is_some_and(|text| !is_user_line(before) || text.chars().next().is_none_or(is_space))
}

fn is_space(c: char) -> bool {
    const ZERO_WIDTH_SPACE: char = '\u{200b}';
    c.is_whitespace() || c == ZERO_WIDTH_SPACE
}

fn word(chars: &mut Chars) -> Result<String, &'static str> {
    let mut word = String::new();
    while let Some(c) = chars.next().filter(|&c| !is_space(c)) {
        if c != '"' && c != '\'' {
            word.push(c);
            continue;
        }
        word.push_str(&quoted(chars, c)?);
        if chars.as_str().starts_with(|c| !is_space(c)) {
            return Err("a closing quote needs a space after it");
        }
    }
    Ok(word)
}

/// Reads up to and including the closing quote.
fn quoted(chars: &mut Chars, quote: char) -> Result<String, &'static str> {
    // `\xNN` is a byte, and several may make up one character.
    let mut bytes = Vec::new();
    loop {
        let c = match chars.next().ok_or(UNCLOSED)? {
            c if c == quote => break,
            '\\' if quote == '"' || chars.as_str().starts_with(quote) => {
                if let Some(byte) = hex_escape(chars) {
                    bytes.push(byte);
                    continue;
                }
                unescape(chars.next().ok_or(UNCLOSED)?)
            }
            c => c,
        };
        bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes());
    }
    String::from_utf8(bytes).map_err(|_| "the \\x escapes are not valid UTF-8")
}

fn hex_escape(chars: &mut Chars) -> Option<u8> {
    let (digits, rest) = chars.as_str().strip_prefix('x')?.split_at_checked(2)?;
    let byte = u8::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))?;
    *chars = rest.chars();
    Some(byte)
}

fn unescape(c: char) -> char {
    match c {
        'a' => '\x07',
        'b' => '\x08',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        other => other,
    }
}
