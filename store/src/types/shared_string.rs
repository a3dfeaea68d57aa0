//! A long string that keys, replies and requests can hold at once, without a copy.

use std::ops::{Deref, Range};
use std::sync::Arc;

/// Bytes that nobody changes while they have several owners.
pub type SharedBuffer = Arc<Vec<u8>>;

/// A string in a [`SharedBuffer`]. A write first copies it if anything else holds the buffer.
#[derive(Clone)]
pub struct SharedString {
    buffer: SharedBuffer,
    range: Range<usize>,
}

impl SharedString {
    pub(crate) fn new(bytes: Vec<u8>) -> Self {
        Self { range: 0..bytes.len(), buffer: Arc::new(bytes) }
    }

    /// Shares the buffer in which `bytes` lie, if it is among `buffers` and they fill seven eighths
    /// of it.
    pub(crate) fn within(buffers: &[SharedBuffer], bytes: &[u8]) -> Option<Self> {
        buffers.iter().find_map(|buffer| {
            let start = bytes.as_ptr().addr().checked_sub(buffer.as_ptr().addr())?;
            let range = start..start + bytes.len();
            (range.end <= buffer.len() && bytes.len() >= buffer.capacity() / 8 * 7)
                .then(|| Self { buffer: buffer.clone(), range })
        })
    }

    pub(crate) fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    /// Becomes `bytes`, in the memory that it has if that is its own and about the right size.
    pub(crate) fn overwrite(&mut self, bytes: &[u8]) {
        match Arc::get_mut(&mut self.buffer) {
            Some(own) if (bytes.len()..bytes.len() * 2).contains(&own.capacity()) => {
                own.clear();
                own.extend_from_slice(bytes);
                self.range = 0..bytes.len();
            }
            _ => *self = Self::new(bytes.to_vec()),
        }
    }

    /// Its bytes, padded with zeros to at least `min_len`.
    pub(crate) fn bytes_mut(&mut self, min_len: usize) -> &mut [u8] {
        let own = Arc::make_mut(&mut self.buffer);
        own.truncate(self.range.end);
        self.range.end = self.range.end.max(self.range.start + min_len);
        if self.range.end > own.capacity() {
            own.reserve_exact(self.range.end + min_len / 4 - own.len());
        }
        own.resize(self.range.end, 0);
        &mut own[self.range.start..]
    }
}

impl Deref for SharedString {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_buffer_that_the_bytes_nearly_fill_is_shared() {
        let buffers = [vec![1; 80], vec![2; 80]].map(Arc::new);
        let string = SharedString::within(&buffers, &buffers[1][5..75]).unwrap();
        assert_eq!((string.as_ptr(), string.len()), (buffers[1][5..].as_ptr(), 70));
        assert!(SharedString::within(&buffers, &buffers[1][6..75]).is_none());
        assert!(SharedString::within(&buffers, &[2; 80]).is_none());
    }

    #[test]
    fn a_write_neither_shows_nor_changes_the_rest_of_the_buffer() {
        for is_sole_owner in [false, true] {
            let buffer = Arc::new(b"<fourteen bytes>".to_vec());
            let mut string =
                SharedString::within(std::slice::from_ref(&buffer), &buffer[1..15]).unwrap();
            let other = Some(buffer).filter(|_| !is_sole_owner);
            string.bytes_mut(16)[0] = b'F';
            assert_eq!(&*string, b"Fourteen bytes\0\0");
            assert!(other.is_none_or(|buffer| *buffer == b"<fourteen bytes>"));
        }
    }
}
