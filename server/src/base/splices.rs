//! Large values that belong in a buffer of replies, and are sent from where they lie.

use pinion_store::SharedString;

#[derive(Default)]
pub(crate) struct Splices {
    /// In order, each with the offset in the buffer at which it goes.
    values: Vec<(usize, SharedString)>,
    len: usize,
}

impl Splices {
    /// The bytes of all the values.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn has_room(&self) -> bool {
        self.values.capacity() > 0
    }

    /// `buffer` ends with a RESP string that lacks only these bytes.
    pub(crate) fn push(&mut self, buffer: &[u8], value: SharedString) {
        self.len += value.len();
        self.values.push((buffer.len() - b"\r\n".len(), value));
    }

    /// Drops the values that go after the first `len` bytes of the buffer.
    pub(crate) fn truncate(&mut self, len: usize) {
        while let Some((_, value)) = self.values.pop_if(|(offset, _)| *offset >= len) {
            self.len -= value.len();
        }
    }

    /// All the bytes to send, in order.
    pub(crate) fn pieces<'a>(&'a self, buffer: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let starts = [0].into_iter().chain(self.values.iter().map(|(offset, _)| *offset));
        let pairs = starts
            .zip(&self.values)
            .flat_map(|(start, (end, value))| [&buffer[start..*end], value]);
        pairs.chain([&buffer[self.values.last().map_or(0, |(offset, _)| *offset)..]])
    }
}
