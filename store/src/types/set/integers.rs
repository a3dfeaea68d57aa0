//! A small set of integers: an ascending array, all as wide as the widest, and a byte with that width.

use std::cmp::Ordering;

use crate::types::integer;
use crate::types::packed::Full;
use crate::types::value::Value;

/// Added to the width in the block's last byte, to tell this form from packed rows, whose last byte
/// is always lower.
const MARK: u8 = 128;

#[derive(Clone, Copy)]
pub(super) struct Integers<'a> {
    array: &'a [u8],
    width: usize,
}

impl<'a> Integers<'a> {
    /// Reads a block as integers, or gives `None` if it holds packed rows. An empty set counts as
    /// integers.
    #[inline(always)]
    pub(super) fn new(block: &'a [u8]) -> Option<Self> {
        let (last, array) = block.split_last().unwrap_or((&(MARK + 1), &[]));
        Some(Self { array, width: last.checked_sub(MARK)?.into() })
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        // A 32-bit division is several times faster on some processors.
        (self.array.len() as u32 / self.width as u32) as usize
    }

    #[inline(always)]
    pub(super) fn get(self, index: usize) -> i64 {
        integer::read(&self.array[index * self.width..][..self.width])
    }

    pub(super) fn iter(self) -> impl Iterator<Item = i64> {
        self.array.chunks_exact(self.width).map(integer::read)
    }

    /// The number's index, or the one at which it belongs.
    #[inline]
    pub(super) fn search(self, number: i64) -> Result<usize, usize> {
        let (mut low, mut left) = (0, self.len());
        if left == 0 {
            return Err(0);
        }
        while left > 1 {
            let middle = low + left / 2;
            low = std::hint::select_unpredictable(self.get(middle) > number, low, middle);
            left -= left / 2;
        }
        match self.get(low).cmp(&number) {
            Ordering::Equal => Ok(low),
            Ordering::Less => Err(low + 1),
            Ordering::Greater => Err(low),
        }
    }

    /// The count and the width of a value in this form.
    fn shape(value: &mut Value) -> (usize, usize) {
        let integers = Integers::new(value.0.bytes_mut()).expect("the set holds integers");
        (integers.len(), integers.width)
    }

    pub(super) fn insert(
        value: &mut Value,
        index: usize,
        number: i64,
        most: u16,
    ) -> Result<(), Full> {
        let (len, old_width) = Self::shape(value);
        if len >= most.into() {
            return Err(Full);
        }
        let width = old_width.max(integer::width(number));
        if len == 0 || width > old_width {
            let end = value.0.bytes_mut().len();
            value.0.splice(end..end, len * width + 1 - end);
            let block = value.0.bytes_mut();
            for index in (0..len).rev() {
                let member = integer::read(&block[index * old_width..][..old_width]);
                integer::write(member, &mut block[index * width..][..width]);
            }
            block[len * width] = MARK + width as u8;
        }
        integer::write(number, value.0.splice(index * width..index * width, width));
        Ok(())
    }

    pub(super) fn remove(value: &mut Value, index: usize) {
        let (len, width) = Self::shape(value);
        let mark = usize::from(len == 1);
        value.0.splice(index * width..(index + 1) * width + mark, 0);
    }
}
