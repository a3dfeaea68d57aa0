//! A command's arguments, as its handler reads them.

use std::ops::Deref;

use pinion_protocol::Arg;

use super::{Error, Patience, Result};
use crate::base::hash::{Key, KeyHash};
use crate::base::long_double::LongDouble;

/// A call's arguments, with the command's name at index 0. The declared arity has been checked.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    all: &'a [Arg<'a>],
    /// The index of the argument that routing has hashed already.
    hashed: usize,
    hash: KeyHash,
}

impl<'a> Args<'a> {
    #[inline(always)]
    pub fn new(all: &'a [Arg<'a>]) -> Self {
        Self { all, hashed: usize::MAX, hash: KeyHash::default() }
    }

    /// Like [`Args::new`], where `hash` is already known for argument `index`.
    #[inline(always)]
    pub fn hashed(all: &'a [Arg<'a>], index: usize, hash: KeyHash) -> Self {
        Self { all, hashed: index, hash }
    }

    /// The arguments from `index` on.
    #[inline(always)]
    pub fn rest(self, index: usize) -> &'a [Arg<'a>] {
        &self.all[index..]
    }

    #[inline(always)]
    pub fn bytes(self, index: usize) -> &'a [u8] {
        self.all[index].bytes()
    }

    #[inline(always)]
    pub fn key(self, index: usize) -> Key<'a> {
        let bytes = self.bytes(index);
        if index == self.hashed { Key { bytes, hash: self.hash } } else { hash_key(bytes) }
    }

    #[inline]
    pub fn integer(self, index: usize) -> Result<i64> {
        self.all[index].to_i64().ok_or(Error::NOT_AN_INTEGER)
    }

    /// A count of `least` or more. Anything else, a number or not, gets `error`.
    #[inline]
    pub fn at_least(self, index: usize, least: usize, error: &'static str) -> Result<usize> {
        let count = self.all[index].to_i64().and_then(|count| usize::try_from(count).ok());
        count.filter(|&count| count >= least).ok_or(Error::new(error))
    }

    /// A blocking command's timeout: seconds, or RESPB's milliseconds. `now` is in Unix milliseconds.
    pub fn patience(self, index: usize, now: i64) -> Result<Patience> {
        const NO_FLOAT: Error = Error::new("ERR timeout is not a float or out of range");
        let millis = match self.all[index] {
            Arg::Millis(millis) => millis.into(),
            // A double is exact enough for any likely timeout, and far quicker to read.
            arg if let Some(seconds @ 0.0..1e9) = arg.to_f64() => (seconds * 1000.0).ceil() as i128,
            arg => LongDouble::from_arg(arg).ok_or(NO_FLOAT)?.thousandths_rounded_up(),
        };
        patience_of(millis, now)
    }

    /// Like [`Args::patience`], for a timeout in whole milliseconds.
    pub fn patience_in_millis(self, index: usize, now: i64) -> Result<Patience> {
        const NO_INTEGER: Error = Error::new("ERR timeout is not an integer or out of range");
        patience_of(self.all[index].to_i64().ok_or(NO_INTEGER)?.into(), now)
    }

    /// Reads a database's number, which must be below `count`.
    pub fn database(self, index: usize, count: usize) -> Result<usize> {
        const RANGE: Error =
            Error::new("ERR value is out of range, value must between -2147483648 and 2147483647");
        let number = i32::try_from(self.integer(index)?).map_err(|_| RANGE)?;
        usize::try_from(number).ok().filter(|&number| number < count).ok_or(Error::NO_SUCH_DATABASE)
    }
}

fn patience_of(millis: i128, now: i64) -> Result<Patience> {
    match millis {
        0 => Ok(Patience::Forever),
        ..0 => Err(Error::new("ERR timeout is negative")),
        _ if millis > (i64::MAX - now).into() => Err(Error::new("ERR timeout is out of range")),
        _ => Ok(Patience::Millis(millis as u64)),
    }
}

#[inline(never)]
fn hash_key(bytes: &[u8]) -> Key<'_> {
    Key::new(bytes)
}

impl<'a> Deref for Args<'a> {
    type Target = [Arg<'a>];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        self.all
    }
}
