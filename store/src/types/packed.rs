//! Small hashes and sets: rows of `WIDTH` strings in one block, in the order of their insertion.
//!
//! ```text
//! contents of all strings | a header for each string | a tag for each row | row count (2 bytes)
//! ```
//!
//! A row's first string is its name, and its tag is a byte of that name's hash. A lookup searches
//! the tags and adds up the sizes in the headers, both with vector instructions, and so reads the
//! contents of no other row. With the index at the end, appending moves nothing else.
//!
//! | Header     | Contents                                                                |
//! |------------|-------------------------------------------------------------------------|
//! | 0 to 127   | that many bytes                                                         |
//! | 128 + 0..8 | an integer in that many bytes                                           |
//! | 128 + 9..  | that many blocks of 16 bytes; the last byte says how many are left over |

use pinion_protocol::number::parse_i64;

use super::integer;
use super::tuning::{MAX_PACKED_ELEMENTS, MAX_ROW_STRING, RowLimits};
use crate::base::hash::KeyHash;
use crate::table::compact::Cell;
use crate::types::value::{Text, Value};

const COUNT_BYTES: usize = size_of::<u16>();
const INTEGER: u8 = 128;
const PADDED: u8 = INTEGER + 9;
const BLOCK: usize = 16;

// The block's last byte stays below 128, which lets sets tell this form from their other one.
const _: () = assert!(MAX_PACKED_ELEMENTS < 128 << 8);
const _: () = assert!(MAX_ROW_STRING / BLOCK < (u8::MAX - INTEGER) as usize);

/// The error of an edit that would outgrow the packed form. Nothing was changed.
pub(super) struct Full;

#[inline(always)]
fn size(header: u8) -> u16 {
    let units = u16::from(header % INTEGER);
    if header >= PADDED { units * BLOCK as u16 } else { units }
}

#[inline(always)]
fn total_size(headers: &[u8]) -> usize {
    headers.iter().fold(0u32, |sum, &header| sum + u32::from(size(header))) as usize
}

/// A string that is ready to be written.
#[derive(Clone, Copy)]
struct Encoded<'a> {
    header: u8,
    text: &'a [u8],
    number: i64,
}

impl<'a> Encoded<'a> {
    #[inline(always)]
    fn new(text: &'a [u8]) -> Result<Self, Full> {
        let (header, number) = match parse_i64(text) {
            Some(number) => (INTEGER + integer::width(number) as u8, number),
            None if text.len() < INTEGER.into() => (text.len() as u8, 0),
            None => {
                let header = usize::from(INTEGER) + text.len() / BLOCK + 1;
                (header.try_into().map_err(|_| Full)?, 0)
            }
        };
        Ok(Self { header, text, number })
    }

    #[inline(always)]
    fn within(text: &'a [u8], limits: RowLimits) -> Result<Self, Full> {
        if text.len() > limits.string_len.into() { Err(Full) } else { Self::new(text) }
    }

    #[inline(always)]
    fn size(self) -> usize {
        size(self.header).into()
    }

    #[inline(always)]
    fn write(self, contents: &mut [u8]) {
        match self.header {
            ..INTEGER => contents.copy_from_slice(self.text),
            INTEGER..PADDED => integer::write(self.number, contents),
            PADDED.. => {
                contents[..self.text.len()].copy_from_slice(self.text);
                contents[contents.len() - 1] = (contents.len() - self.text.len()) as u8;
            }
        }
    }
}

/// Takes a string from the front of `contents`.
#[inline(always)]
fn decode<'a>(header: u8, contents: &mut &'a [u8]) -> Text<'a> {
    let own;
    (own, *contents) = contents.split_at(size(header).into());
    match header {
        ..INTEGER => Text::Borrowed(own),
        INTEGER..PADDED => Text::digits(integer::read(own)),
        PADDED.. => Text::Borrowed(&own[..own.len() - usize::from(own[own.len() - 1])]),
    }
}

/// The string at the front of `contents`, if it is an integer.
#[inline(always)]
fn decode_integer(header: u8, contents: &[u8]) -> Option<i64> {
    (INTEGER..PADDED).contains(&header).then(|| integer::read(&contents[..size(header).into()]))
}

/// Where a row lies, until the next edit.
#[derive(Clone, Copy)]
pub(super) struct Row {
    index: usize,
    offset: usize,
}

/// The contents start with `HEAD` bytes that belong to no row. A block with a head is never empty.
#[derive(Clone, Copy)]
pub(super) struct Packed<'a, const WIDTH: usize, const HEAD: usize = 0> {
    contents: &'a [u8],
    headers: &'a [u8],
    tags: &'a [u8],
}

impl<'a, const WIDTH: usize, const HEAD: usize> Packed<'a, WIDTH, HEAD> {
    #[inline(always)]
    pub(super) fn new(block: &'a [u8]) -> Self {
        let (rest, count) = block.split_last_chunk().unwrap_or((&[], &[0; COUNT_BYTES]));
        let rows = usize::from(u16::from_le_bytes(*count));
        let (rest, tags) = rest.split_at(rest.len() - rows);
        let (contents, headers) = rest.split_at(rest.len() - rows * WIDTH);
        Self { contents, headers, tags }
    }

    pub(super) fn len(self) -> usize {
        self.tags.len()
    }

    #[inline(always)]
    pub(super) fn row(self, index: usize) -> Row {
        let (before, after) = self.headers.split_at(index * WIDTH);
        let offset = if before.len() <= after.len() {
            HEAD + total_size(before)
        } else {
            self.contents.len() - total_size(after)
        };
        Row { index, offset }
    }

    #[inline(always)]
    pub(super) fn find(self, name: &[u8], hash: KeyHash) -> Option<Row> {
        let sought = Encoded::new(name).ok()?;
        for index in memchr::memchr_iter(hash.tag(), self.tags) {
            if self.headers[index * WIDTH] == sought.header {
                let row = self.row(index);
                let contents = &self.contents[row.offset..][..sought.size()];
                let same = match sought.header {
                    INTEGER..PADDED => integer::read(contents) == sought.number,
                    header => *decode(header, &mut { contents }) == *name,
                };
                if same {
                    return Some(row);
                }
            }
        }
        None
    }

    /// The index of a string's header, and the offset of its contents.
    #[inline(always)]
    fn locate(self, row: Row, column: usize) -> (usize, usize) {
        let first = row.index * WIDTH;
        (first + column, row.offset + total_size(&self.headers[first..][..column]))
    }

    #[inline(always)]
    pub(super) fn get(self, row: Row, column: usize) -> Text<'a> {
        let (header, offset) = self.locate(row, column);
        decode(self.headers[header], &mut &self.contents[offset..])
    }

    /// The string, if it is an integer.
    #[inline]
    pub(super) fn integer(self, row: Row, column: usize) -> Option<i64> {
        let (header, offset) = self.locate(row, column);
        decode_integer(self.headers[header], &self.contents[offset..])
    }

    pub(super) fn iter(self) -> impl Iterator<Item = [Text<'a>; WIDTH]> {
        let (mut contents, (rows, _)) = (&self.contents[HEAD..], self.headers.as_chunks::<WIDTH>());
        rows.iter().map(move |headers| headers.map(|header| decode(header, &mut contents)))
    }

    /// Adds a row whose name, with this hash, is not there yet.
    #[inline]
    pub(super) fn push(
        value: &mut Value,
        row: [&[u8]; WIDTH],
        hash: KeyHash,
        limits: RowLimits,
    ) -> Result<(), Full> {
        let mut strings = [Encoded { header: 0, text: &[], number: 0 }; WIDTH];
        for (string, text) in strings.iter_mut().zip(row) {
            *string = Encoded::within(text, limits)?;
        }
        let added: usize = strings.iter().map(|string| string.size()).sum();
        let block = value.0.bytes_mut();
        let (old_len, old) = (block.len(), Packed::<WIDTH, HEAD>::new(block));
        let (rows, mut offset) = (old.len(), old.contents.len());
        let (old_tags, headers) = (offset + rows * WIDTH, offset + added);
        let tags = headers + (rows + 1) * WIDTH;
        let len = tags + rows + 1 + COUNT_BYTES;
        if rows >= limits.rows.into() || len > limits.bytes as usize {
            return Err(Full);
        }
        value.0.splice(old_len..old_len, len - old_len);
        let block = value.0.bytes_mut();
        block.copy_within(old_tags..old_tags + rows, tags);
        block.copy_within(offset..old_tags, headers);
        for (column, string) in strings.into_iter().enumerate() {
            string.write(&mut block[offset..][..string.size()]);
            block[tags - WIDTH + column] = string.header;
            offset += string.size();
        }
        block[tags + rows] = hash.tag();
        block[len - COUNT_BYTES..].copy_from_slice(&(rows as u16 + 1).to_le_bytes());
        Ok(())
    }

    /// Replaces one of a row's strings, which is not its name.
    #[inline]
    pub(super) fn replace(
        value: &mut Value,
        row: Row,
        column: usize,
        text: &[u8],
        limits: RowLimits,
    ) -> Result<(), Full> {
        debug_assert!((1..WIDTH).contains(&column));
        let string = Encoded::within(text, limits)?;
        let block = value.0.bytes_mut();
        let old = Packed::<WIDTH, HEAD>::new(block);
        let (header, offset) = old.locate(row, column);
        let (old_size, contents) = (usize::from(size(old.headers[header])), old.contents.len());
        let len = block.len() - old_size + string.size();
        if old.len() > limits.rows.into() || len > limits.bytes as usize {
            return Err(Full);
        }
        block[contents + header] = string.header;
        if string.size() == old_size {
            string.write(&mut block[offset..][..old_size]);
        } else {
            string.write(value.0.splice(offset..offset + old_size, string.size()));
        }
        Ok(())
    }

    pub(super) fn remove(value: &mut Value, row: Row) {
        let block = value.0.bytes_mut();
        let (old_len, old) = (block.len(), Packed::<WIDTH, HEAD>::new(block));
        let (rows, (_, row_end)) = (old.len() - 1, old.locate(row, WIDTH));
        let header = old.contents.len() + row.index * WIDTH;
        let tag = old.contents.len() + old.headers.len() + row.index;
        let mut len = row.offset;
        for kept in [row_end..header, header + WIDTH..tag, tag + 1..old_len - COUNT_BYTES] {
            block.copy_within(kept.clone(), len);
            len += kept.len();
        }
        if rows > 0 || HEAD > 0 {
            block[len..][..COUNT_BYTES].copy_from_slice(&(rows as u16).to_le_bytes());
            len += COUNT_BYTES;
        }
        value.0.splice(len..old_len, 0);
    }

    /// Removes, in one pass, the rows whose last string is an integer that `condemn` picks. It shows
    /// `removed` their names.
    pub(super) fn remove_by_integer(
        value: &mut Value,
        mut condemn: impl FnMut(i64) -> bool,
        mut removed: impl FnMut(&[u8]),
    ) {
        const { assert!(HEAD > 0, "the count stays even if it is 0") };
        let block = value.0.bytes_mut();
        let (old_len, old) = (block.len(), Packed::<WIDTH, HEAD>::new(block));
        let (old_rows, headers, tags) =
            (old.len(), old.contents.len(), old.contents.len() + old.headers.len());
        let (mut rows, mut len, mut start) = (0, HEAD, HEAD);
        for index in 0..old_rows {
            let first = headers + index * WIDTH;
            let own: [u8; WIDTH] = std::array::from_fn(|column| block[first + column]);
            let (last, end) = (start + total_size(&own[..WIDTH - 1]), start + total_size(&own));
            if decode_integer(own[WIDTH - 1], &block[last..]).is_some_and(&mut condemn) {
                removed(&decode(own[0], &mut &block[start..]));
            } else {
                if rows < index {
                    block.copy_within(start..end, len);
                    block[headers + rows * WIDTH..][..WIDTH].copy_from_slice(&own);
                    block[tags + rows] = block[tags + index];
                }
                (rows, len) = (rows + 1, len + end - start);
            }
            start = end;
        }
        for kept in [headers..headers + rows * WIDTH, tags..tags + rows] {
            block.copy_within(kept.clone(), len);
            len += kept.len();
        }
        block[len..][..COUNT_BYTES].copy_from_slice(&(rows as u16).to_le_bytes());
        value.0.splice(len + COUNT_BYTES..old_len, 0);
    }

    /// Gives the rows another width and a head of zeros, in a block of this `kind`. The strings that
    /// are added or dropped are empty.
    pub(super) fn reshape<const NEW_WIDTH: usize, const NEW_HEAD: usize>(
        value: &mut Value,
        kind: u8,
    ) {
        let mut cell = Cell::bytes(kind, &[], value.0.deadline());
        let old = Packed::<WIDTH, HEAD>::new(value.0.bytes_mut());
        let (rows, strings) = (old.len(), &old.contents[HEAD..]);
        if rows > 0 || NEW_HEAD > 0 {
            let len = NEW_HEAD + strings.len() + rows * (NEW_WIDTH + 1) + COUNT_BYTES;
            let (contents, rest) = cell.splice(0..0, len)[NEW_HEAD..].split_at_mut(strings.len());
            let (headers, rest) = rest.split_at_mut(rows * NEW_WIDTH);
            contents.copy_from_slice(strings);
            let kept = WIDTH.min(NEW_WIDTH);
            for (new, old) in headers.chunks_mut(NEW_WIDTH).zip(old.headers.chunks(WIDTH)) {
                new[..kept].copy_from_slice(&old[..kept]);
            }
            rest[..rows].copy_from_slice(old.tags);
            rest[rows..].copy_from_slice(&(rows as u16).to_le_bytes());
        }
        value.0 = cell;
    }
}
