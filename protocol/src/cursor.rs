//! Reads RESPB's big-endian fields from a buffer that may end anywhere.

use crate::error::Fault;

/// Why a read did not finish.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stop {
    /// At least this many more bytes must arrive.
    Need(usize),
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Stop::Fault(fault)
    }
}

/// The bytes not yet read.
#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a>(pub(crate) &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8], Stop> {
        self.0.split_off(..len).ok_or_else(|| Stop::Need(len - self.0.len()))
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        let (head, rest) =
            self.0.split_first_chunk().ok_or_else(|| Stop::Need(N - self.0.len()))?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Result<u8, Stop> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub(crate) fn u16(&mut self) -> Result<u16, Stop> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Result<u32, Stop> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub(crate) fn i64(&mut self) -> Result<i64, Stop> {
        self.array().map(i64::from_be_bytes)
    }

    #[inline]
    pub(crate) fn f64(&mut self) -> Result<f64, Stop> {
        self.array().map(f64::from_be_bytes)
    }

    /// A string after a `u16` length.
    #[inline]
    pub(crate) fn short_string(&mut self) -> Result<&'a [u8], Stop> {
        let len = self.u16()?;
        self.take(len.into())
    }
}
