//! The syntax of paths.
//!
//! RedisJSON's dialect predates RFC 9535, so crates that follow the standard give other answers:
//! its indexes clamp, its filters test scalars and have `=~`, and its names may hold `-`, `:` or `$`.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::Node;
use crate::base::error::{Error, Result};

const MAX_LEN: usize = u16::MAX as usize;
/// The most steps in a path, filters included. With [`MAX_NESTING`], it bounds the recursion of a
/// search.
const MAX_STEPS: usize = 256;
/// How deep filters and parentheses may nest.
const MAX_NESTING: usize = 32;

pub(crate) type Steps<'a> = SmallVec<[Step<'a>; 4]>;

pub(crate) enum Step<'a> {
    Name(Cow<'a, str>),
    Index(i64),
    Union(Vec<Step<'a>>),
    Slice {
        start: Option<i64>,
        end: Option<i64>,
        stride: usize,
    },
    Children,
    /// The value itself, and all that it holds at any depth.
    Descend,
    Filter(Box<Filter<'a>>),
}

pub(crate) enum Filter<'a> {
    Any(Vec<Filter<'a>>),
    All(Vec<Filter<'a>>),
    Exists(Term<'a>),
    Compare(Term<'a>, Operator, Term<'a>),
}

pub(crate) enum Term<'a> {
    Literal(Node),
    FromRoot(Vec<Step<'a>>),
    FromCurrent(Vec<Step<'a>>),
}

#[derive(Clone, Copy)]
pub(crate) enum Operator {
    Equal,
    Unequal,
    AtMost,
    AtLeast,
    Less,
    Greater,
    Matches,
}

const OPERATORS: [(&str, Operator); 7] = [
    ("==", Operator::Equal),
    ("!=", Operator::Unequal),
    ("<=", Operator::AtMost),
    (">=", Operator::AtLeast),
    ("<", Operator::Less),
    (">", Operator::Greater),
    ("=~", Operator::Matches),
];

/// A path as the client wrote it.
#[derive(Clone, Copy)]
pub(crate) struct Path<'a>(pub(crate) &'a [u8]);

impl<'a> Path<'a> {
    pub(crate) const DEFAULT: Self = Self(b".");

    /// Whether this is the older kind of path, which stands for one value and not for a list of
    /// matches.
    pub(crate) fn is_dotted(self) -> bool {
        !matches!(self.0, [b'$'] | [b'$', b'.' | b'[', ..])
    }

    pub(crate) fn is_root(self) -> bool {
        matches!(self.0, b"$" | b".")
    }

    pub(crate) fn steps(self) -> Result<Steps<'a>> {
        self.parse().map_err(Error::from)
    }

    /// Parses the path, for the commands that treat a malformed path as one that matches nothing.
    pub(crate) fn steps_if_well_formed(self) -> Result<Option<Steps<'a>>> {
        match self.parse() {
            Err(Fault::Syntax(_)) => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    fn parse(self) -> Parsed<Steps<'a>> {
        if self.is_root() {
            return Ok(Steps::new());
        } else if self.0.len() > MAX_LEN {
            return Err(Fault::TooComplex);
        }
        let text = str::from_utf8(self.0).map_err(|error| Fault::Syntax(error.valid_up_to()))?;
        let mut parser = Parser { text, at: usize::from(!self.is_dotted()), steps: 0, nesting: 0 };
        let steps = parser.steps(self.is_dotted())?;
        parser.require(!steps.is_empty() && parser.rest().is_empty())?;
        Ok(steps)
    }

    /// An error that quotes it as it was written.
    pub(crate) fn error(self, complaint: &str) -> Error {
        Error::quoting("ERR Path '", self.0, &format!("' {complaint}"))
    }

    /// An error that quotes a dotted path in its JSONPath form.
    pub(crate) fn error_from_root(self, complaint: &str) -> Error {
        let full = match self.0 {
            b"." => b"$".to_vec(),
            [b'.', ..] => [b"$", self.0].concat(),
            _ => [b"$.", self.0].concat(),
        };
        Path(&full).error(complaint)
    }
}

enum Fault {
    Syntax(usize),
    TooComplex,
}

type Parsed<T> = std::result::Result<T, Fault>;

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Syntax(at) => format!("ERR the path is malformed at offset {at}").into(),
            Fault::TooComplex => Error::new("ERR the path is too long or too deeply nested"),
        }
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    steps: usize,
    nesting: usize,
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn require(&self, holds: bool) -> Parsed<()> {
        if holds { Ok(()) } else { Err(Fault::Syntax(self.at)) }
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let len = rest.find(|letter| !belongs(letter)).unwrap_or(rest.len());
        self.at += len;
        &rest[..len]
    }

    fn skip_spaces(&mut self) {
        self.take_while(|letter| letter == ' ');
    }

    fn eat(&mut self, token: &str) -> bool {
        self.skip_spaces();
        let found = self.rest().starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn expect(&mut self, token: &str) -> Parsed<()> {
        let found = self.eat(token);
        self.require(found)
    }

    /// Parses a run of steps. With `bare`, the first name needs no dot.
    fn steps(&mut self, bare: bool) -> Parsed<Steps<'a>> {
        let mut steps = Steps::new();
        loop {
            let descends = self.eat("..");
            let has_dot = descends || self.eat(".");
            let step = if self.eat("[") {
                Some(self.bracketed()?)
            } else if has_dot || bare && steps.is_empty() {
                self.name_or_wildcard()
            } else {
                None
            };
            let Some(step) = step else { return self.require(!has_dot).map(|()| steps) };
            self.steps += 1;
            if self.steps > MAX_STEPS {
                return Err(Fault::TooComplex);
            }
            steps.extend(descends.then_some(Step::Descend));
            steps.push(step);
        }
    }

    fn name_or_wildcard(&mut self) -> Option<Step<'a>> {
        if self.eat("*") {
            return Some(Step::Children);
        }
        let name = self.take_while(|letter| {
            letter.is_ascii_alphanumeric() || !letter.is_ascii() || "_-:/#%+^~`$".contains(letter)
        });
        (!name.is_empty()).then(|| Step::Name(name.into()))
    }

    /// What follows a `[`, with the `]`.
    fn bracketed(&mut self) -> Parsed<Step<'a>> {
        let step = if self.eat("*") {
            Step::Children
        } else if self.eat("?") {
            Step::Filter(Box::new(self.filter()?))
        } else if let Some(name) = self.quoted()? {
            self.union(Step::Name(name), |parser| Ok(parser.quoted()?.map(Step::Name)))?
        } else {
            match (self.integer()?, self.eat(":")) {
                (start, true) => self.slice(start)?,
                (Some(index), false) => {
                    self.union(Step::Index(index), |parser| Ok(parser.integer()?.map(Step::Index)))?
                }
                (None, false) => return Err(Fault::Syntax(self.at)),
            }
        };
        self.expect("]").map(|()| step)
    }

    fn union(
        &mut self,
        first: Step<'a>,
        next: fn(&mut Self) -> Parsed<Option<Step<'a>>>,
    ) -> Parsed<Step<'a>> {
        self.separated(first, ",", |it| next(it)?.ok_or(Fault::Syntax(it.at)), Step::Union)
    }

    /// `first` alone, or joined with the items that follow it.
    fn separated<T>(
        &mut self,
        first: T,
        separator: &str,
        next: impl Fn(&mut Self) -> Parsed<T>,
        join: fn(Vec<T>) -> T,
    ) -> Parsed<T> {
        if !self.eat(separator) {
            return Ok(first);
        }
        let mut items = vec![first, next(self)?];
        while self.eat(separator) {
            items.push(next(self)?);
        }
        Ok(join(items))
    }

    fn slice(&mut self, start: Option<i64>) -> Parsed<Step<'a>> {
        let end = self.integer()?;
        let stride = if self.eat(":") { self.integer()?.unwrap_or(1) } else { 1 };
        self.require(stride > 0)?;
        Ok(Step::Slice { start, end, stride: stride as usize })
    }

    fn number(&mut self) -> &'a str {
        self.skip_spaces();
        self.take_while(|letter| matches!(letter, '0'..='9' | '-' | '.'))
    }

    fn integer(&mut self) -> Parsed<Option<i64>> {
        let digits = self.number();
        self.require(!matches!(digits.trim_start_matches('-').as_bytes(), [b'0', _, ..]))?;
        let number = (!digits.is_empty()).then(|| digits.parse());
        number.transpose().map_err(|_| Fault::Syntax(self.at))
    }

    /// Parses a quoted string, in which a backslash escapes a quote or another backslash, and
    /// nothing else.
    fn quoted(&mut self) -> Parsed<Option<Cow<'a, str>>> {
        let Some(quote) = ["'", "\""].into_iter().find(|quote| self.eat(quote)) else {
            return Ok(None);
        };
        let is_plain = |letter| letter != '\\' && !quote.contains(letter);
        let mut text = Cow::Borrowed(self.take_while(is_plain));
        while let [b'\\', escaped @ (b'\\' | b'\'' | b'"'), ..] = self.rest().as_bytes() {
            self.at += 2;
            text.to_mut().push(char::from(*escaped));
            text.to_mut().push_str(self.take_while(is_plain));
        }
        self.expect(quote).map(|()| Some(text))
    }

    fn filter(&mut self) -> Parsed<Filter<'a>> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err(Fault::TooComplex);
        }
        let first = self.conjunction()?;
        let filter = self.separated(first, "||", Self::conjunction, Filter::Any);
        self.nesting -= 1;
        filter
    }

    fn conjunction(&mut self) -> Parsed<Filter<'a>> {
        let first = self.test()?;
        self.separated(first, "&&", Self::test, Filter::All)
    }

    fn test(&mut self) -> Parsed<Filter<'a>> {
        if self.eat("(") {
            let filter = self.filter()?;
            return self.expect(")").map(|()| filter);
        }
        let left = self.term()?;
        Ok(match OPERATORS.into_iter().find(|(token, _)| self.eat(token)) {
            Some((_, operator)) => Filter::Compare(left, operator, self.term()?),
            None => Filter::Exists(left),
        })
    }

    fn term(&mut self) -> Parsed<Term<'a>> {
        if self.eat("@") {
            return Ok(Term::FromCurrent(self.steps(true)?.into_vec()));
        } else if self.eat("$") {
            return Ok(Term::FromRoot(self.steps(true)?.into_vec()));
        } else if let Some(text) = self.quoted()? {
            return Ok(Term::Literal(Node::String(text.into_owned())));
        }
        let word = ["true", "false", "null"].into_iter().find(|word| self.eat(word));
        let literal = word.unwrap_or_else(|| self.number());
        Node::parse(literal.as_bytes()).map(Term::Literal).map_err(|_| Fault::Syntax(self.at))
    }
}
