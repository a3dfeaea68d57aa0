//! The arguments of these commands: options, then `FIELDS`, a count and the fields.

use std::borrow::Cow;

use pinion_protocol::Arg;

use crate::commands::expiry::{Time, invalid_time};
use crate::keyspace::Keyspace;
use crate::spec::{Args, Error, Result};

pub(super) const MISCOUNTED: Error =
    Error::new("ERR numfields should be greater than 0 and match the provided number of fields");

/// The fields of `key FIELDS numfields field ...`. Like Valkey, it does not look at the keyword.
pub(super) fn listed_fields<'a>(args: Args<'a>, miscounted: Error) -> Result<&'a [Arg<'a>]> {
    let names = args.rest(4);
    if args.integer(3)? == names.len() as i64 { Ok(names) } else { Err(miscounted) }
}

/// A call, cut at `FIELDS`.
pub(super) struct Parts<'a> {
    pub(super) options: Cow<'a, [Arg<'a>]>,
    count: Option<i64>,
    /// How many arguments a field takes.
    width: usize,
    fields: &'a [Arg<'a>],
}

impl<'a> Parts<'a> {
    /// The options start at argument `first`.
    pub(super) fn split(
        keys: &Keyspace,
        args: Args<'a>,
        first: usize,
        width: usize,
    ) -> Result<Self> {
        let rest = args.rest(first);
        let keyword = rest[..rest.len() - 1].iter().position(|arg| arg.is("fields"));
        let (before, after) = rest.split_at(keyword.ok_or(MISCOUNTED)?);
        let (mut options, count, mut fields) = (Cow::from(before), after[1].to_i64(), &after[2..]);
        // From 8.4 on, Redis also takes options after the fields, and its files keep them there.
        if keys.is_replay()
            && let Some(len) = count.and_then(|it| usize::try_from(it).ok()?.checked_mul(width))
            && let Some((listed, trailing @ [_, ..])) = fields.split_at_checked(len)
        {
            options.to_mut().extend_from_slice(trailing);
            fields = listed;
        }
        Ok(Self { options, count, width, fields })
    }

    pub(super) fn fields(&self) -> Result<&'a [Arg<'a>]> {
        let len = self.count.ok_or(Error::NOT_AN_INTEGER)?.checked_mul(self.width as i64);
        let matches = !self.fields.is_empty() && len == Some(self.fields.len() as i64);
        if matches { Ok(self.fields) } else { Err(MISCOUNTED) }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Lifetime<'a> {
    Until(Time, Arg<'a>),
    Keep,
    Persist,
}

/// The options of `HGETEX` and `HSETEX`. Each may be repeated, but not contradicted.
#[derive(Default)]
pub(super) struct Options<'a> {
    pub(super) lifetime: Option<Lifetime<'a>>,
    /// `XX` or `NX`.
    pub(super) key_exists: Option<bool>,
    /// `FXX` or `FNX`.
    pub(super) fields_exist: Option<bool>,
}

impl<'a> Options<'a> {
    pub(super) fn of_hgetex(words: &[Arg<'a>]) -> Result<Self> {
        match Self::parse(words)? {
            Self { lifetime: Some(Lifetime::Keep), .. } => Err(Error::SYNTAX),
            options @ Self { key_exists: None, fields_exist: None, .. } => Ok(options),
            _ => Err(Error::SYNTAX),
        }
    }

    pub(super) fn of_hsetex(words: &[Arg<'a>]) -> Result<Self> {
        match Self::parse(words)? {
            Self { lifetime: Some(Lifetime::Persist), .. } => Err(Error::SYNTAX),
            options => Ok(options),
        }
    }

    fn parse(words: &[Arg<'a>]) -> Result<Self> {
        let (mut options, mut words) = (Self::default(), words.iter().copied());
        let demand = |place: &mut Option<bool>, wanted| place.replace(wanted) != Some(!wanted);
        while let Some(word) = words.next() {
            let agrees = match word {
                _ if word.is("nx") || word.is("xx") => {
                    demand(&mut options.key_exists, word.is("xx"))
                }
                _ if word.is("fnx") || word.is("fxx") => {
                    demand(&mut options.fields_exist, word.is("fxx"))
                }
                _ if word.is("keepttl") => options.choose(Lifetime::Keep),
                _ if word.is("persist") => options.choose(Lifetime::Persist),
                _ => Time::of_option(word)
                    .zip(words.next())
                    .is_some_and(|(time, amount)| options.choose(Lifetime::Until(time, amount))),
            };
            if !agrees {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    /// Returns whether it agrees with any earlier choice.
    fn choose(&mut self, lifetime: Lifetime<'a>) -> bool {
        match (self.lifetime.replace(lifetime), lifetime) {
            (Some(Lifetime::Until(earlier, _)), Lifetime::Until(time, _)) => earlier == time,
            (None, _)
            | (Some(Lifetime::Keep), Lifetime::Keep)
            | (Some(Lifetime::Persist), Lifetime::Persist) => true,
            _ => false,
        }
    }
}

/// In Unix milliseconds. A lifetime counts from `start`, but one of 0 is over `now`.
pub(super) fn deadline_of(
    time: Time,
    amount: Arg,
    command: &str,
    now: i64,
    start: i64,
) -> Result<i64> {
    let amount = amount.to_i64().ok_or(Error::NOT_AN_INTEGER)?;
    let deadline = time.deadline(amount, if amount > 0 { start } else { now });
    deadline.filter(|_| amount >= 0).ok_or_else(|| invalid_time(command))
}
